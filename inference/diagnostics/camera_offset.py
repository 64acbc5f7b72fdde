"""A camera's offset that no darks took off. It bends the readings just as beam hardening does, so no fit can tell."""

from collections.abc import Iterator

import numpy as np

from inference.results.result import Result

# Of the open beam: a smaller offset lowers a usual attenuation by only a few percent.
_LEAST_OFFSET = 0.02
# It must explain this share of the misfit, and more than chance would, in squared sds.
_LEAST_GAIN, _CHANCE = 0.02, 25
_MOST_RAYS, _TRIALS = 100_000, 50


def offset_warnings(fit: Result) -> Iterator[str]:
    if not fit.attrs.get("lacks_darks") or fit.attrs.get("beam_hardening") or fit.model.num_classes < 2:
        return
    if (offset := _likeliest_offset(fit)) >= _LEAST_OFFSET:
        yield (
            f"The scan has no darks, and its readings bend as if the camera added {offset:.0%} of the open beam to "
            "each, which makes the attenuation too low: give --darks. If the camera adds nothing, it is beam hardening."
        )


def _likeliest_offset(fit: Result) -> float:
    """The one under which the readings are most nearly linear in the paths through the materials, or zero."""
    means, shares = fit.class_means, np.asarray(fit.shares)
    rays = np.flatnonzero(fit.mask)
    rays = np.random.default_rng(0).choice(rays, min(rays.size, _MOST_RAYS), replace=False)
    paths, slopes = [np.ones(rays.size)], np.zeros(rays.size)
    for k in np.argsort(means)[1:]:
        path = np.asarray(fit.model.operator.forward(shares[..., k])) * means[k]
        paths.append(path.flat[rays])
        slopes += np.gradient(path, axis=-1).flat[rays]
    # At an edge, the blur bends them too.
    is_level = np.abs(slopes) <= np.quantile(np.abs(slopes), 0.8)
    design, rays = np.stack(paths, axis=1)[is_level], rays[is_level]
    read = np.asarray(fit.data).flat[rays].astype(float)
    roots = np.sqrt(np.broadcast_to(fit.model.relative_precisions, fit.data.shape).flat[rays])
    passed = np.exp(-read)

    def misfit(offset: float) -> float:
        own = np.maximum(passed - offset, 1e-4)
        weights = roots * own / passed
        straight = design @ np.linalg.lstsq(design * weights[:, None], -np.log(own / (1 - offset)) * weights)[0]
        return float(np.sum((roots * (read + np.log(offset + (1 - offset) * np.exp(-straight)))) ** 2))

    offsets = np.linspace(0, min(np.quantile(passed, 0.001), 1), _TRIALS, endpoint=False)
    misfits = np.array([misfit(offset) for offset in offsets])
    is_clear = misfits[0] > misfits.min() * (1 + max(_LEAST_GAIN, _CHANCE / rays.size))
    return float(offsets[misfits.argmin()]) if is_clear else 0.0
