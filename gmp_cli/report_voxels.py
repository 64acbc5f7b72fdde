"""A result's voxels, packed for the viewer in templates/viewer.js."""

import base64
import itertools
import math
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gmp_model import Convolution, Identity, Projector
from gmp_model.lazy import slabs
from gmp_model.operators.window import unwrapped
from inference import Posterior
from inference.results.cell_draws import group_of
from inference.results.measuring.draws import cells_of, count_draws, drawn_counts
from inference.results.region import Box
from inference.results.writing import MIXTURE
from inference.scan_fit.back_projection import back_projection, can_back_project

# This keeps a page to some tens of megabytes.
MOST_VOXELS = 2**24
_FEWEST_ALONG_AN_AXIS = 16
# Values are stored in steps of this share of a narrow interval's width.
_STEP = 1 / 20
_MOST_STEPS = 2**15 - 2
# Back-projection and the draws are only looked at, so the first window holds this many of their steps.
_GREYS = 128
# The first window reaches this share beyond the fit, so that the noise of back-projection is not cut off.
_MARGIN = 0.08
# A large grid gets fewer draws, which bounds the time to pack them and the browser's memory.
_MOST_DRAWS, _MOST_DRAWN_VOXELS = 20, 2**26


class Channel(NamedTuple):
    itemsize: int
    text: str


def thinned(box: Box) -> list[range]:
    """As few voxels are skipped as will fit the page. None is averaged, so each keeps its own interval."""
    region = [range(part.start, part.stop) for part in box]
    options = (
        [part[:: min(step, max(len(part) // _FEWEST_ALONG_AN_AXIS, 1))] for part in region]
        for step in itertools.count(1)
    )
    return next(each for each in options if math.prod(map(len, each)) <= MOST_VOXELS)


def pack_voxels(
    posterior: Posterior, shown: list[range], features: np.ndarray
) -> tuple[dict[str, Any], dict[str, Channel]]:
    """What turns the channels back into values, and each channel. `features` is the map of their numbers."""
    shape = tuple(map(len, shown))
    mean, below, above, std = (np.empty(shape, np.float32) for _ in range(4))
    labels, doubt = np.empty(shape, np.uint8), np.empty(shape, np.uint8)
    shares = np.empty((0 if posterior.mixed_shares is None else posterior.model.num_classes, *shape), np.uint8)
    for slab in slabs(shape):
        window = _window([shown[0][slab], *shown[1:]])
        part = posterior.replace(**{name: getattr(posterior, name)[window] for name in MIXTURE})
        lower, upper = part.interval(0.95)
        mean[slab], below[slab], above[slab], std[slab] = part.mean, part.mean - lower, upper - part.mean, part.std
        labels[slab], doubt[slab] = part.labels, np.rint(100 * part.label_doubt)
        if len(shares):
            shares[:, slab] = np.moveaxis(np.rint(100 * posterior.shares[window]), -1, 0)

    sample = np.s_[:: 1 + mean.size // 2**20 * 2]
    least, most = float(mean.min()), float(mean.max())
    narrow = float(np.quantile(below.ravel()[sample] + above.ravel()[sample], 0.05))
    step = max(_STEP * narrow, max(most - least, below.max(), above.max()) / _MOST_STEPS) or 1.0
    widest = float(np.quantile(std.ravel()[sample], 0.9995)) or 1.0
    # A speck of metal would otherwise leave all the rest black.
    low, high = map(float, np.quantile(mean.ravel()[sample], [0.002, 0.998]))
    channels = {
        "mean": _packed(np.rint((mean - least) / step).astype("<i2")),
        "below": _packed(np.rint(below / step).astype("<i2")),
        "above": _packed(np.rint(above / step).astype("<i2")),
        "std": _packed(np.rint(255 * np.minimum(std / widest, 1)).astype(np.uint8)),
        "labels": _packed(labels),
        "doubt": _packed(doubt),
        "features": _packed(features),
    } | {f"share-{k}": _packed(share) for k, share in enumerate(shares)}
    low, high = (low, high) if high - low > 20 * step else (least, max(most, least + step))
    ends = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    coarse = max((ends[1] - ends[0]) / _GREYS, 2 * (most - least) / _MOST_STEPS)

    def coarsely(values: np.ndarray) -> Channel:
        return _packed(np.clip(np.rint((values - least) / coarse), -_MOST_STEPS, _MOST_STEPS).astype("<i2"))

    name, beside = _beside(posterior, shown)
    channels |= {} if beside is None else {"beside": coarsely(beside)}
    draws = [coarsely(each) for each in _draws(posterior, shown)]
    channels |= {f"draw-{number}": each for number, each in enumerate(draws, 1)}
    scales = {
        "least": least,
        "most": most,
        "step": float(step),
        "coarseStep": coarse,
        "widestStd": widest,
        "window": ends,
    }
    is_too_large = isinstance(unwrapped(posterior.model.operator)[0], Projector) and beside is None
    return scales | {"besideName": name, "isTooLarge": is_too_large, "numDraws": len(draws)}, channels


def _window(shown: list[range]) -> tuple[slice, ...]:
    return tuple(slice(part.start, part.stop, part.step) for part in shown)


def _beside(posterior: Posterior, shown: list[range]) -> tuple[str, np.ndarray | None]:
    """What the fit is compared with, and its name."""
    operator = posterior.model.operator
    if can_back_project(posterior, shown):
        return "Back-projection", back_projection(posterior, shown)
    if isinstance(operator, Identity | Convolution) and posterior.data.shape == posterior.shape and len(shown) > 1:
        return "Data", np.nan_to_num(posterior.data[_window(shown)])
    return "", None


def _draws(posterior: Posterior, shown: list[range]) -> Iterator[np.ndarray]:
    """Some from all along the chains, with each class at its mean."""
    count = min(count_draws(posterior), _MOST_DRAWS, _MOST_DRAWN_VOXELS // math.prod(map(len, shown)))
    if not count or len(shown) == 1 or (group := group_of(posterior)) is None:
        return
    steps = tuple(slice(None, None, part.step) for part in shown)
    stored, levels = posterior.groups[group], posterior.class_means.astype(np.float32)
    for number in np.linspace(0, count_draws(posterior) - 1, count).astype(int):
        chain, draw = divmod(number, stored.sizes["draw"])
        single = posterior.replace(groups={group: stored.isel(chain=[chain], draw=[draw])})
        values = np.full(tuple(map(len, shown)), levels[0])
        for slab in slabs(values.shape, most=2**20 // math.prod(part.step for part in shown)):
            box = tuple(slice(part[0], part[-1] + 1) for part in (shown[0][slab], *shown[1:]))
            for k in range(1, len(levels)):
                counts = next(drawn_counts(single, [k], box))[steps]
                values[slab] += counts * ((levels[k] - levels[0]) / cells_of(posterior).count)
        yield values


def _packed(values: np.ndarray) -> Channel:
    """Each value less the one before; all low bytes, then all high ones; deflated; in base 64."""
    changes = np.diff(values.ravel(), prepend=values.dtype.type(0))
    planes = changes.view(np.uint8).reshape(values.size, -1).T
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    return Channel(values.itemsize, base64.b64encode(deflater.compress(planes.tobytes()) + deflater.flush()).decode())
