"""The object's convex outline, extrapolated from the part that a short arc shows.

The ends of each view's shadow give two tangents. Their distance from the axis, as a function of their direction, is
the outline's support function h, and h + h'' is its radius of curvature. That radius gets a Gaussian prior: an unknown
mean, plus white noise whose size is estimated from the visible part. So a round object gets a tight outline, and an
angular one a loose outline.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators import ParallelBeam
from gmp_model.scans.preparation import PreparedScan
from gmp_model.scans.robust import allowing_gaps, bridged, noise_level

_MOST_VIEWS, _LEAST_VIEWS, _HARMONICS = 24, 5, 40
# A shadow ends where it passes this share of its depth.
_SHADOW = 0.05
# Shares of the object's radius: the sds that are tried for the radius of curvature, and for a tangent's error.
_ROUGHNESSES, _ERRORS = np.geomspace(1e-3, 1, 13), np.geomspace(5e-4, 2e-2, 5)
_MARGIN_SDS = 1.0
_DIRECTIONS = np.linspace(0, 2 * np.pi, 180, endpoint=False)


class Outline(NamedTuple):
    distances: np.ndarray
    """The distances of its tangents from the axis, in the scan's unit, with a margin for their uncertainty."""

    def support(self, operator: Any) -> np.ndarray:
        """Which voxels of this operator's grid touch it."""
        y, x = ((np.arange(size) - (size - 1) / 2) * operator.voxel_size for size in operator.shape[-2:])
        inside = np.ones(operator.shape[-2:], bool)
        for direction, distance in zip(_DIRECTIONS, self.distances, strict=True):
            inside &= x * np.cos(direction) - y[:, None] * np.sin(direction) < distance + 0.3 * operator.voxel_size
        return np.broadcast_to(inside, operator.shape)


def find_outline(prepared: PreparedScan) -> Outline | None:
    """One outline around all slices, or None unless there is air on both sides of the object."""
    if (tangents := _tangents(prepared)) is None:
        return None
    directions, distances = tangents
    radius = distances.mean()
    seen, across = _kernel(directions, directions), _kernel(_DIRECTIONS, directions)
    circle, circle_across = (1 + np.cos(each[:, None] - directions) for each in (directions, _DIRECTIONS))
    bounds, log_evidence = [], []
    for roughness, error in itertools.product(_ROUGHNESSES, _ERRORS):
        covariance, towards = (
            circle + roughness**2 * seen + error**2 * np.eye(len(seen)),
            circle_across + roughness**2 * across,
        )
        gains = np.linalg.solve(covariance, towards.T).T
        variance = 2 + roughness**2 * seen[0, 0] - np.sum(gains * towards, axis=1)
        bounds.append(gains @ distances + _MARGIN_SDS * radius * np.sqrt(np.maximum(variance, 0)))
        misfit = distances @ np.linalg.solve(covariance, distances) / radius**2
        log_evidence.append(-(misfit + np.linalg.slogdet(covariance)[1]) / 2)
    return Outline(np.average(bounds, axis=0, weights=np.exp(log_evidence - np.max(log_evidence))))


def _kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The covariance of h, apart from a circle's, for a radius of curvature with harmonics of sd one."""
    orders = np.arange(2, _HARMONICS)
    return np.cos((first[:, None] - second)[..., None] * orders) @ (1 / (orders**2 - 1.0) ** 2)


@allowing_gaps()
def _tangents(prepared: PreparedScan) -> tuple[np.ndarray, np.ndarray] | None:
    """The direction of each tangent's outward normal, and its distance from the axis."""
    operator = prepared.operator
    views = np.unique(np.linspace(0, len(operator.angles_deg) - 1, _MOST_VIEWS).astype(int))
    views = views[[np.isfinite(prepared.line_integrals[view]).any() for view in views]]
    if len(views) < _LEAST_VIEWS:
        return None
    shadows = bridged(np.array([np.nanmax(np.atleast_2d(prepared.line_integrals[view]), axis=0) for view in views]))
    level = max(_SHADOW * np.quantile(shadows, 0.99), 6 * noise_level(prepared.line_integrals[views[0]], axis=-1))
    is_dark = shadows > level
    if is_dark[:, [0, -1]].any() or not is_dark.any(axis=1).all():
        return None
    directions, distances = [], []
    for side in (-1, 1):
        lines = shadows[:, ::-side]
        first = np.argmax(lines > level, axis=1)
        before, after = (lines[np.arange(len(lines)), at] for at in (first - 1, first))
        columns = first - (after - level) / (after - before)
        offsets = (
            (columns if side < 0 else operator.num_columns - 1 - columns) - operator.center
        ) * operator.pixel_size
        slant = 0.0
        if not isinstance(operator, ParallelBeam):
            slant = np.arctan(offsets / operator.source_detector)
            offsets = operator.source_origin * np.sin(slant)
        directions.append(np.deg2rad(np.asarray(operator.angles_deg, float)[views]) - slant + np.pi * (side < 0))
        distances.append(side * offsets)
    return np.concatenate(directions), np.concatenate(distances)
