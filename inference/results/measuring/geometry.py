"""Edges and areas from partial-volume fractions, and the measures of a ball, in any number of dimensions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np


def ball_volume(diameter: Any, ndim: int) -> Any:
    return (1, math.pi / 4, math.pi / 6)[ndim - 1] * diameter**ndim


def ball_diameter(volume: Any, ndim: int) -> Any:
    return (volume / ball_volume(1, ndim)) ** (1 / ndim)


def with_halo(planes: slice, more: int, size: int) -> tuple[slice, slice]:
    """These planes with `more` on each side, and where they lie among those."""
    start = max(planes.start - more, 0)
    return slice(start, min(planes.stop + more, size)), slice(planes.start - start, planes.stop - start)


def edge_points(is_inside: np.ndarray, share: np.ndarray, own: slice) -> np.ndarray:
    """As rows of indices, where the surface passes between a voxel of the `own` planes and a neighbour not inside."""
    found = [np.empty((0, share.ndim))]
    for axis, step in enumerate(np.eye(share.ndim, dtype=int)):
        before = np.transpose(np.nonzero(np.diff(is_inside, axis=axis)))
        sign = np.where(is_inside[*before.T], 1, -1)[:, None]
        inner = before + (sign < 0) * step
        fuller, emptier = share[*inner.T], share[*(inner + sign * step).T]
        beyond = np.clip((fuller - 0.5) / np.maximum(fuller - emptier, 1e-6), 0, 1)
        found.append((inner + sign * beyond[:, None] * step)[(inner[:, 0] >= own.start) & (inner[:, 0] < own.stop)])
    return np.concatenate(found)


def corner_means(values: np.ndarray, but: int | None = None) -> np.ndarray:
    """Over the voxels that meet at each inner corner, along all axes `but` one."""
    for axis in set(range(values.ndim)) - {but}:
        values = (values[*[slice(None)] * axis, 1:] + values[*[slice(None)] * axis, :-1]) / 2
    return values


def corner_areas(share: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
    """The surface at each inner corner. By the coarea formula, the length of the gradient adds up to an area."""
    slopes = (corner_means(np.diff(share, axis=axis), axis) / float(step) for axis, step in enumerate(spacing))
    return np.sqrt(sum(each**2 for each in slopes)) * math.prod(spacing)
