"""Places that the classes do not explain, by matched filters of several sizes.

What is searched is the mean's departure from its classes' levels, plus the back-projected residual. That is the
back-projection of all that the segmentation leaves of the data, so it does not matter which of the two a fit chose.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.special import ndtr, ndtri

from gmp_model import Projector
from gmp_model.complex_data import in_real_terms
from gmp_model.scans.robust import spread, thinned
from inference.results.grid import positions, voxel_spacing
from inference.results.result import Result

# Each filter merges so many voxels a side, and then smooths with a Gaussian of this sd.
_FILTERS = (1, 0.6), (1, 1.2), (2, 1.1), (4, 1.1)
# The chance that noise alone gives a scan an indication.
_CHANCE = 0.005
# Of the least step between class means. A scan without noise would otherwise show its rounding.
_FAINTEST = 0.02
# Other classes are only a mist where they have less than this share of every voxel nearby. It makes no feature.
_MIST = 0.15
# In sds of the finest filter's noise: a thing this high shows its own outline.
_CLEAR = 8
# In sds of the residuals. One wild reading makes a streak and not a spot.
_CLIP = 6
# Of the median weight: lighter readings count for less in the search.
_WEAK = 0.05
# The noise's variance is averaged over about so many entries of each of so many probes.
_WINDOW, _PROBES = 900, 2
# Pure voxels leave the blur and the partial volume of an edge unexplained, by up to this share of its step, and
# over this sd in voxels.
_PURE_EDGE, _PURE_BLUR = 0.35, 0.7
# The errors of a metal's outline reach further: by up to this share of its step, within so many voxels. Set on a pin.
_METAL_HALO, _HALO_REACH = 0.015, 6
_LEAST_PEERS, _MOST_PEERS, _MOST = 40, 50_000, 200


class Indication(NamedTuple):
    """In voxels, and in the result's attenuation."""

    centre: list[float]
    volume: float
    level: float
    expected: float
    score: float
    probability: float

    @property
    def radius(self) -> float:
        ndim = len(self.centre)
        return (self.volume / (2, math.pi, 4 * math.pi / 3)[ndim - 1]) ** (1 / ndim)


def indications_of(fit: Result) -> list[Indication]:
    """As the fit of a scan recorded them, or else found now. The clearest come first."""
    if "indications" in fit.attrs:
        return [Indication(**each) for each in fit.attrs["indications"]]
    return find_indications(fit)


def find_indications(fit: Result) -> list[Indication]:
    even = np.asarray(fit.shares) @ fit.class_means.astype(np.float32)
    departure, (searched, whole, *probes) = np.asarray(fit.mean) - even, _back_projections(fit)
    means = np.sort(fit.class_means)
    ranks = np.argsort(np.argsort(fit.class_means)).astype(np.uint8)[np.asarray(fit.labels)]
    faintest = _FAINTEST * (np.diff(means).min() if len(means) > 1 else abs(means[0]))
    is_pure, rough = fit.mixed_shares is None, _roughly_outlined(fit, even)
    trials = sum(_merged(even, factor).size for factor, _ in _FILTERS)
    least, found = -ndtri(_CHANCE / trials / 2), []
    finest: tuple[Any, ...] = ()
    mist = np.broadcast_to(np.float32(0), even.shape)
    for factor, width in _FILTERS:
        if factor > 1 and max(even.shape) < 12 * factor:
            continue
        # To a fine filter, one doubtful cell would stand out.
        mist = _mist(fit, even) if factor == 2 else mist
        filtered, *noises = (
            ndimage.gaussian_filter(_merged(each, factor), width, mode="nearest", truncate=3)
            for each in (departure + searched + mist, *probes)
        )
        scores = _scores(filtered, noises, ranks, factor, width + _PURE_BLUR * is_pure / factor) * (
            np.abs(filtered) > faintest
        )
        if rough is not None:
            scores *= np.abs(filtered) > _PURE_EDGE * ndimage.morphological_gradient(_merged(rough, factor), 5) / factor
        if rough is not None and not is_pure:
            halo = ndimage.morphological_gradient(_merged(rough, factor), 2 * math.ceil(_HALO_REACH / factor) + 1)
            scores *= np.abs(filtered) > _METAL_HALO * halo
        finest = finest or (filtered, spread(thinned(noises[0])))
        for score, blurred in _peaks(scores, filtered, least, factor, even.shape):
            voxels = _sharpened(blurred, *finest)
            expected = float((even[voxels] - mist[voxels]).mean())
            excess = float((departure[voxels] + whole[voxels] + mist[voxels]).mean())
            if abs(excess) < faintest:
                continue
            # Nothing is emptier than empty, so that is a streak or a ring.
            if isinstance(fit.model.operator, Projector) and expected + excess / 2 < min(means[0], 0) and excess < 0:
                continue
            found.append(
                Indication(
                    centre=[float(each.mean()) for each in voxels],
                    volume=float(voxels[0].size),
                    level=expected + excess,
                    expected=expected,
                    score=score,
                    probability=math.exp(-2 * trials * ndtr(-score)),
                )
            )
    return _distinct(found)


def table_of(fit: Result) -> pd.DataFrame:
    found, ndim, (spacing, unit) = indications_of(fit), len(fit.shape), voxel_spacing(fit)
    table = pd.DataFrame(found, columns=list(Indication._fields)).drop(columns="centre").astype(float)
    centres = np.reshape([each.centre for each in found], (-1, ndim))
    table = table.assign(
        volume=table["volume"] * math.prod(spacing),
        **dict(zip("xyz", positions(fit, centres).T, strict=False)),
        **dict(zip(("slice", "row", "column")[-ndim:], centres.round().astype(int).T, strict=True)),
    ).rename_axis("indication")
    table.attrs["unit"] = unit
    return table


def _mist(fit: Result, even: np.ndarray) -> np.ndarray:
    """What stray cells add to `even`, the image of the classes' levels. The draws imitate a faint thing by them."""
    found, labels = np.zeros_like(even), np.asarray(fit.labels)
    if fit.mixed_shares is not None:
        is_mist = ndimage.minimum_filter(np.max(fit.shares, axis=-1), 5) > 1 - _MIST
        for k in np.unique(labels[is_mist]):
            own = is_mist & (labels == k)
            found[own] = even[own] - np.median(thinned(even[own], _MOST_PEERS))
    return found


def _roughly_outlined(fit: Result, even: np.ndarray) -> np.ndarray | None:
    """The part of the image whose edges the fit cannot follow: all of it with pure voxels, or else any metal."""
    if fit.mixed_shares is None:
        return even
    if fit.model.physics and fit.model.physics.light_floor and fit.model.num_classes > 2:
        return np.asarray(fit.shares[..., fit.class_means.argmax()]) * np.float32(fit.class_means.max())
    return None


def _back_projections(fit: Result) -> Iterator[np.ndarray]:
    """Of the residuals without their outliers; of all; and of probes that have their noise but no object."""
    model, residuals = in_real_terms(fit.model, fit.residuals)
    operator, residuals = model.operator, np.nan_to_num(np.asarray(residuals, np.float32))
    roots = np.sqrt(fit.model.linearised(np.asarray(fit.data))[1], dtype=np.float32) * np.asarray(fit.mask)
    limits = _CLIP * spread((residuals * roots)[roots > 0]) / (roots + np.float32(1e-20))
    clipped, rng = np.clip(residuals, -limits, limits), np.random.default_rng(0)
    is_scan = isinstance(operator, Projector)
    if is_scan:
        # Behind metal, the few counts' bias would be smeared into a spot.
        clipped = clipped * np.minimum(roots**2 / (_WEAK * np.median(roots[roots > 0]) ** 2), 1)

    def back(data: np.ndarray) -> np.ndarray:
        if is_scan:
            return np.asarray(operator.filtered_back_projection(data))
        # A voxel that the rays only graze would get any level.
        seen = np.asarray(operator.adjoint_squared(roots**2))
        return np.asarray(operator.adjoint(roots**2 * data)) / (np.maximum(seen, _WEAK * np.median(seen)) + 1e-20)

    yield back(clipped)
    yield back(residuals)
    # A whole view changes sign at once, which keeps any correlation that the detector gives its noise.
    shape = (len(clipped), *[1] * (clipped.ndim - 1)) if is_scan else clipped.shape
    for _ in range(_PROBES):
        yield back(clipped * rng.choice(np.array([-1, 1], np.float32), shape))


def _merged(volume: np.ndarray, factor: int, reduce: Any = np.add) -> np.ndarray:
    """Sums become means. The last block along an axis may be short."""
    for axis, size in enumerate(volume.shape if factor > 1 else ()):
        starts = np.arange(0, size, factor)
        volume = reduce.reduceat(volume, starts, axis)
        if reduce is np.add:
            volume /= np.diff(starts, append=size).reshape(-1, *[1] * (volume.ndim - axis - 1)).astype(volume.dtype)
    return volume


def _scores(filtered: np.ndarray, noises: list[np.ndarray], ranks: np.ndarray, factor: int, width: float) -> np.ndarray:
    """In sds of the noise there, or of all like places if they scatter more: inside one class, or on its edges."""
    side = round(_WINDOW ** (1 / filtered.ndim))
    variances = ndimage.uniform_filter(sum(each**2 for each in noises) / len(noises), side)
    scores = filtered / np.sqrt(np.maximum(variances, variances.mean() / 4) + 1e-30)
    reach = 2 * round(1.5 * width) + 1
    highest = ndimage.maximum_filter(_merged(ranks, factor, np.maximum), reach)
    kinds = 2 * highest.astype(np.int16) + (ndimage.minimum_filter(_merged(ranks, factor, np.minimum), reach) < highest)
    overall = max(spread(scores.flat[:: 1 + scores.size // _MOST_PEERS]), 1)
    for kind in np.flatnonzero(np.bincount(kinds.ravel())):
        own = scores[members := kinds == kind]
        peers = own[:: 1 + own.size // _MOST_PEERS]
        # The errors of edges depend on their slant, and so have heavy tails.
        scatter = np.quantile(np.abs(peers), 0.95) / 1.96 if kind % 2 else spread(peers)
        scores[members] = own / max(scatter, 1 if own.size >= _LEAST_PEERS else overall)
    return scores


def _peaks(
    scores: np.ndarray, filtered: np.ndarray, least: float, factor: int, shape: tuple[int, ...]
) -> Iterator[tuple[float, tuple[np.ndarray, ...]]]:
    """The score of each of the highest, and the voxels around it that reach half of its height."""
    for sign in (1, -1):
        if (sign * scores).max() < least:
            continue
        numbers = ndimage.label(sign * scores > least / 2)[0]
        windows, is_high = ndimage.find_objects(numbers), sign * scores >= least
        ranked = numbers[is_high][np.argsort(-sign * scores[is_high])]
        for number in pd.unique(ranked)[:_MOST]:
            own = numbers[window := windows[number - 1]] == number
            heights = sign * filtered[window] * own
            is_inside = np.kron(heights >= heights.max() / 2, np.ones((factor,) * own.ndim, bool))
            voxels = np.argwhere(is_inside) + [factor * part.start for part in window]
            yield float((sign * scores[window])[own].max()), tuple(voxels[(voxels < shape).all(axis=1)].T)


def _sharpened(voxels: tuple[np.ndarray, ...], finest: np.ndarray, noise: float) -> tuple[np.ndarray, ...]:
    """A wide filter spreads a thing. Where it is clear in the `finest` one, only its voxels above half height stay."""
    heights = finest[voxels] * np.sign(finest[voxels].sum())
    if (top := np.quantile(heights, 0.9)) < _CLEAR * noise:
        return voxels
    return tuple(each[heights >= top / 2] for each in voxels)


def _distinct(found: list[Indication]) -> list[Indication]:
    """Other filters see the same thing again, and a ramp filter rings around it."""
    kept: list[Indication] = []
    for each in sorted(found, key=lambda each: -each.score):
        if len(kept) < _MOST and all(math.dist(each.centre, one.centre) > each.radius + one.radius + 2 for one in kept):
            kept.append(each)
    return kept
