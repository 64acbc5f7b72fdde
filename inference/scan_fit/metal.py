"""A start for metal in a far lighter body, whose streaks would otherwise take the body's class.

The metal is cut out of a first volume, and the rest is started again without the rays that cross it.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy import ndimage

from gmp_model import ClassMap, GaussMarkovPotts, few_counts
from gmp_model.scans.robust import allowing_gaps, spread
from inference.core.problem import pose_declared
from inference.start import start_in_users_units

# Metal is at least so many times as dense as the body, and fills at least so many voxels. If it fills over this share
# of the body, it may be the part itself in a light holder, so its start must first beat the usual one.
_LEAST_RATIO, _LEAST_VOXELS, _MOST_SHARE = 6.0, 8, 0.15
# To beat another, a start has at most this share of its misfit.
_BETTER = 0.7
# There is no body to find unless this share of the rays miss the metal, and have this share of the mean depth.
_LEAST_CLEAR, _LEAST_BODY = 0.3, 0.1
# A masked reading beside one this deep was masked for want of counts. A voxel is opaque if this share of views is so.
_DEEP, _OPAQUE = 4.0, 0.9
# Of all readings: fewer that are so masked draw no warning.
_STARVED = 0.005
# A pixel without a count in so many views in a row is dark. With one count due, chance does that once in 400 times.
_DARK_VIEWS = 6
# In voxels: how far the metal's blur reaches.
_MARGIN = 2
# What an opaque voxel pays for being anything but the metal.
_OPAQUE_NATS = 30.0
# With fewer counts than this, the log of a count is far from Gaussian, and the model takes Poisson's likelihood.
_FEW_COUNTS = 10
# Where line integrals rise by more than the first from pixel to pixel, the model cannot say how a pixel averages its
# light. Its error grows by the second for each unit of the rise, up to the third. Set on simulated discs with pins.
_STEEP, _APERTURE_ERROR, _STEEPEST = 0.3, 0.1, 2.0


class OpaqueParts(ClassMap):
    """Readings without a count are masked. What they do show is that a voxel dark in every view is the metal."""

    @classmethod
    def of(cls, model: GaussMarkovPotts, data: np.ndarray, labels: np.ndarray) -> "OpaqueParts | None":
        """None unless there are any, and the `labels` of a start have them as the last class."""
        if not _may_have_metal(model) or (found := _opaque(model, data)) is None:
            return None
        core, is_metal = ndimage.binary_erosion(found[0]), np.arange(model.num_classes) == model.num_classes - 1
        if not (core.any() and is_metal[labels[core]].all()):
            return None
        return cls(np.exp(-_OPAQUE_NATS * (core[..., None] & ~is_metal)))


def starvation_warnings(data: np.ndarray, are_zeros_fitted: bool = False) -> list[str]:
    """If they are fitted, scattered counts of zero fix a level like any others. A wholly dark shadow cannot."""
    if not np.nanmax(data, initial=0) > _DEEP:
        return []
    dark = _starved(data)
    if are_zeros_fitted:
        dark = ndimage.binary_opening(dark, np.ones((_DARK_VIEWS, *[1] * (data.ndim - 1))))
    if (count := np.count_nonzero(dark)) < _STARVED * data.size:
        return []
    return [
        f"Something stops the beam in {count:,} readings, so the densest class's mean is only a lower bound, and "
        "what lies inside it is unseen: use a harder beam or a longer exposure."
    ]


def with_deep_readings(model: GaussMarkovPotts, data: np.ndarray) -> tuple[GaussMarkovPotts, np.ndarray]:
    """The model and the readings for counts that something all but stops. Any others are left as they are."""
    physics, weights = model.physics, model.noise_weights
    if not (physics and physics.blur and physics.transmission and np.ndim(weights)) or physics.light_floor:
        return model, data
    if len(data) < 3 or not np.nanmax(data) > _DEEP:
        return model, data
    light, count = np.where(_starved(data), 0, np.exp(-data)), _one_count(data, weights)
    if np.nanmin(light) < _FEW_COUNTS * count:
        floor = few_counts.FLOOR_COUNTS * count
        # A weight is the light times the strength of its pixel's beam.
        beams = np.divide(weights, light, out=np.ones_like(light), where=light > 0)
        weights = np.where(np.isnan(light), weights, beams * few_counts.relative_precisions(light, floor))
        model, data = model.replace(physics=dataclasses.replace(physics, light_floor=floor)), -np.log(light + floor)
    unresolved = _APERTURE_ERROR * np.clip(_steepness(data) - _STEEP, 0, _STEEPEST)
    weights = 1 / (1 / weights + unresolved**2 / count)
    return model.replace(noise_weights=weights.astype(np.float32)), data.astype(np.float32)


def has_few_counts(data: np.ndarray, weights: Any) -> bool:
    """Whether many readings have too few counts for their log to be Gaussian."""
    if not np.ndim(weights) or len(data) < 3 or not np.nanmax(data, initial=0) > _DEEP:
        return False
    return bool(np.mean(np.exp(-data) < _FEW_COUNTS * _one_count(data, weights)) >= _STARVED)


def _one_count(data: np.ndarray, weights: np.ndarray) -> float:
    """As a transmission. For Poisson counts, that is the variance of a line integral in air."""
    bends, weights = np.diff(data, 2, axis=0), weights[1:-1]
    return max(spread((bends * np.sqrt(weights))[weights >= np.quantile(weights, 0.7)]) ** 2 / 6, 1e-9)


@allowing_gaps()
def _steepness(data: np.ndarray) -> np.ndarray:
    """The most that the readings rise from pixel to pixel, at or beside each."""
    rises = [np.abs(np.gradient(data, axis=axis)) for axis in range(1, data.ndim) if data.shape[axis] > 1]
    return ndimage.maximum_filter(np.nan_to_num(np.nanmax(rises, axis=0)), (1, *[3] * (data.ndim - 1)))


def start_around_metal(
    model: GaussMarkovPotts, data: np.ndarray, volume: np.ndarray, first_labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """A volume and its labels, with the metal as the last class. None unless the first `volume` shows any."""
    if not _may_have_metal(model) or (found := _opaque(model, data) or _dense(volume)) is None:
        return None
    metal, level = found
    is_clear = np.asarray(model.operator.forward(_widened(metal).astype(np.float32))) <= 0
    if is_clear.mean() < _LEAST_CLEAR or not np.nanmean(data[is_clear]) > _LEAST_BODY * np.nanmean(data):
        return None
    others = GaussMarkovPotts(model.operator, model.num_classes - 1, noise_weights=model.noise_weights)
    rest, labels = start_in_users_units(pose_declared(others, np.where(is_clear, data, np.nan)))
    if not (body := _lighter_body(metal, level, rest)):
        return None
    labels = np.where(metal, model.num_classes - 1, labels)
    if metal.sum() > _MOST_SHARE * body and _misfit(model, data, labels) > _BETTER * _misfit(model, data, first_labels):
        return None
    return np.where(metal, level, rest).astype(rest.dtype), labels


def _misfit(model: GaussMarkovPotts, data: np.ndarray, labels: np.ndarray) -> float:
    """The median of what these classes leave of the readings, at their best levels. It passes over the metal's rim."""
    is_used = np.isfinite(data)
    roots = np.sqrt(model.relative_precisions[is_used], dtype=float)
    paths = [np.asarray(model.operator.forward((labels == k).astype(np.float32)))[is_used] for k in np.unique(labels)]
    design, aim = np.transpose(roots * paths), roots * data[is_used]
    return float(np.median(np.abs(aim - design @ np.linalg.lstsq(design, aim)[0])))


def _may_have_metal(model: GaussMarkovPotts) -> bool:
    return model.num_classes > 2 and model.class_means is None and not model.names_its_classes


def _starved(data: np.ndarray) -> np.ndarray:
    """The readings that were masked because no count came through."""
    is_deep, is_masked = data > _DEEP, np.isnan(data)
    return is_masked & ndimage.binary_propagation(is_deep, mask=is_deep | is_masked)


def _opaque(model: GaussMarkovPotts, data: np.ndarray) -> tuple[np.ndarray, float] | None:
    """What lies in the dark in nearly every view. No reconstruction shows more of it than its rim."""
    if not np.nanmax(data) > _DEEP or not (dark := _starved(data)).any():
        return None
    shadowed, seen = (np.asarray(model.operator.adjoint(each.astype(np.float32))) for each in (dark, dark | True))
    if (metal := shadowed > _OPAQUE * seen).sum() < _LEAST_VOXELS:
        return None
    shadowed = np.asarray(model.operator.adjoint((dark | (data > _DEEP)).astype(np.float32)))
    metal = ndimage.binary_propagation(metal, mask=shadowed > _OPAQUE * seen)
    lengths = np.asarray(model.operator.forward(metal.astype(np.float32)))
    return metal, float(np.nanmax(data) / np.quantile(lengths[dark], 0.1).clip(lengths.max() / 4))


def _dense(volume: np.ndarray) -> tuple[np.ndarray, float] | None:
    if volume.size < 100 * _LEAST_VOXELS:
        return None
    peak = np.partition(volume.ravel(), -_LEAST_VOXELS)[-_LEAST_VOXELS]
    metal = volume > peak / 2
    if not peak > 0 or metal.mean() > _MOST_SHARE:
        return None
    level = float(np.median(volume[metal]))
    # The first volume may have lost the body altogether.
    has_body = volume[~_widened(metal)].sum(dtype=float) > _LEAST_BODY * volume.sum(dtype=float)
    return (metal, level) if not has_body or _lighter_body(metal, level, volume) else None


def _lighter_body(metal: np.ndarray, level: float, volume: np.ndarray) -> int:
    """How many voxels the body has, or zero unless the metal stands out from it.

    The body's level is that below which half of the rest of the `volume`'s attenuation lies.
    """
    if not (rest := np.sort(volume[~_widened(metal) & (volume > 0)])).size:
        return 0
    masses = np.cumsum(rest, dtype=float)
    body = rest[np.searchsorted(masses, masses[-1] / 2)]
    return int(np.sum(rest > body / 2)) if level > _LEAST_RATIO * body else 0


def _widened(metal: np.ndarray) -> np.ndarray:
    return ndimage.binary_dilation(metal, iterations=_MARGIN)
