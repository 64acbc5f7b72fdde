"""Whether each class is a material, and each material has a class."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from gmp_model import Projector
from inference.diagnostics.remedies import and_with_physics
from inference.results.result import Result

# All are set on the faults and the sound scans of `validation.faults` with seeds 0 and 1, and on the measured scans.
# Of the range of the class means: how far below zero one may lie, and of the larger of two: how near they may be.
_NEGATIVE, _ALIKE = 0.1, 0.08
# A line integral across the whole grid.
_FAINT_SHADOW = 0.2
# The share of a class that must lie between two others, or in specks, for it to be nothing else.
_MOSTLY = 0.7
_LARGEST_SPECK, _LEAST_SPECKS = 2, 12
# A level is missing if it is this far from its class, in steps to the next, over so many voxels and such a share
# of the object.
_FAR, _LEAST_VOXELS, _LEAST_SHARE = 0.3, 12, 0.004
# A block from the middle of a larger volume tells as much.
_MOST_VOXELS = 2**22
PLATEAU = "Some regions have a level near"


def class_warnings(fit: Result, judged: np.ndarray | None = None) -> Iterator[str]:
    """Only the size and the shape of the classes that are `judged` count, by default of all."""
    means, is_free = fit.class_means, np.isnan(fit.model.known_means)
    judged = np.ones(len(means), bool) if judged is None else judged
    span, sizes = np.ptp(means), fit.volume_fractions * fit.mean.size
    if len(means) < 2:
        return
    if (
        isinstance(fit.model.operator, Projector)
        and not fit.model.is_emission
        and (below := np.flatnonzero(is_free & (means < -_NEGATIVE * span))).size
    ):
        yield (
            f"Class {below[0]} has a negative attenuation, {means[below[0]]:.3g}, "
            "so check the geometry, the flats or --i0, and whether the readings need --counts."
        )
    if (empty := np.flatnonzero(judged & (sizes < 1))).size:
        yield f"Class {empty[0]} is empty, so try fewer --classes."
        return
    # Beside metal, a whole body has under a hundredth of the range. In CT it still casts a shadow.
    operator = fit.model.operator
    unseen = _FAINT_SHADOW / (operator.voxel_size * fit.shape[-1]) if isinstance(operator, Projector) else np.inf
    for a, b in itertools.pairwise(np.argsort(means)):
        is_alike = means[b] - means[a] < max(_ALIKE * np.abs(means[[a, b]]).max(), min(span / 100, unseen))
        if is_alike and is_free[[a, b]].any():
            yield f"Classes {a} and {b} have nearly the same mean, so they may be one material: try fewer --classes."
            return

    kept = max(_MOST_VOXELS * len(fit.mean) // fit.mean.size, 1)
    window = slice(max((len(fit.mean) - kept) // 2, 0), (len(fit.mean) + kept) // 2)
    labels = fit.labels[window]
    if _has_regions(fit):
        if len(labels) == len(fit.labels) and (spare := np.setdiff1d(np.flatnonzero(is_free), labels)).size:
            yield f"Class {spare[0]} fills the most of no voxel, so it may be only a skin: try fewer --classes."
        yield from _shapes(labels, means, judged, and_with_physics(fit))
        if fit.mixed_shares is not None and judged[means.argmax()]:
            yield from _specks_of_cells(np.asarray(fit.mixed_shares[window]), labels, means)
        # Nothing bounds the level of what stops the beam.
        most = means.max() if fit.model.physics and fit.model.physics.light_floor else np.inf
        # A texture has plateaus of its own.
        if not fit.model.has_texture:
            yield from missing_material(np.minimum(fit.mean[window], np.float32(most)), means, labels)
    elif fit.model.cells.count > 1:
        yield (
            f"At a granularity of {fit.model.granularity:.2g}, the classes mix freely within voxels, so their means "
            "and volumes and the table of features are unreliable: leave out --granularity."
        )


def _has_regions(fit: Result) -> bool:
    """Below about half the default granularity, the user expects single voxels."""
    return bool(fit.model.granularity >= 0.55 * fit.model.lattice.default_granularity)


def skins(labels: np.ndarray, means: np.ndarray) -> list[int]:
    """The classes that lie mostly between a lighter and a denser one."""
    if len(means) < 3:
        return []
    ranks = np.argsort(np.argsort(means)).astype(np.uint8)[labels]
    is_between = (ndimage.minimum_filter(ranks, 5) < ranks) & (ranks < ndimage.maximum_filter(ranks, 5))
    return [int(k) for k in np.unique(labels) if is_between[labels == k].mean() > _MOSTLY]


def _shapes(labels: np.ndarray, means: np.ndarray, judged: np.ndarray, remedy: str) -> Iterator[str]:
    thin = skins(labels, means)
    for k in np.intersect1d(np.unique(labels), np.flatnonzero(judged)):
        own = labels == k
        parts = np.bincount(ndimage.label(own, np.ones((3,) * own.ndim))[0].ravel())[1:]
        specks = parts[parts <= _LARGEST_SPECK]
        if k in thin:
            yield f"Class {k} is only a skin between two others, where voxels mix them, so try fewer --classes."
        elif specks.size >= _LEAST_SPECKS and specks.sum() > (1 - _MOSTLY) * parts.sum():
            yield (
                f"Much of class {k} is lone specks, which may be noise or stand in for a faint material, "
                f"so try other --classes{remedy}."
            )


def _specks_of_cells(shares: np.ndarray, labels: np.ndarray, means: np.ndarray) -> Iterator[str]:
    """Of the densest class, where there are lighter solids for which they could stand in."""
    densest = int(means.argmax())
    own, is_near = shares[..., densest], ndimage.maximum_filter(labels == densest, 3)
    if len(means) > 2 and is_near.any() and own[~is_near].sum() > max(_MOSTLY * own.sum(), _LEAST_SPECKS):
        yield (
            f"Most of class {densest} lies in specks smaller than a voxel, which may stand in for a thin or uneven "
            "wall, so believe only its features that the labels show too: a smaller --bin resolves more."
        )


def missing_material(volume: np.ndarray, means: np.ndarray, labels: np.ndarray) -> Iterator[str]:
    """A plateau far from every class mean. Smoothing finds it even where specks imitate it."""
    levels, smooth = np.sort(means), ndimage.gaussian_filter(volume, 1.0)
    distances, steps = np.abs(smooth - np.float32(levels[0])), np.full_like(smooth, levels[1] - levels[0])
    for below, level in itertools.pairwise(levels.tolist()):
        np.minimum(distances, np.abs(smooth - level), out=distances)
        np.copyto(steps, level - below, where=smooth > below)
    places = np.nonzero(ndimage.binary_erosion(distances > _FAR * steps, border_value=1))
    # Few voxels are left, so only their surroundings are looked at.
    highest, lowest = smooth[places], smooth[places]
    for offset in itertools.product((-1, 0, 1), repeat=smooth.ndim):
        beside = smooth.flat[np.ravel_multi_index(tuple(map(np.add, places, offset)), smooth.shape, "clip")]
        highest, lowest = np.maximum(highest, beside), np.minimum(lowest, beside)
    foreign = smooth[places][highest - lowest < distances[places] / 2]
    if foreign.size > max(_LEAST_VOXELS, _LEAST_SHARE * np.sum(labels != means.argmin())):
        yield (
            f"{PLATEAU} {np.median(foreign):.3g}, which is none of the classes', "
            "so a material may be missing: try more --classes."
        )
