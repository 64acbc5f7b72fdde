"""From ASTRA's vectors to the numbers that the kernels take. Lengths here are in voxels."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gmp_model.operators.footprints import Beam
from gmp_model.operators.trapezoids import trapezoids

# Vectors that were stored in single precision are upright, and alike, to within this share.
_ROUNDING = 2e-6
# The share of the way to the source that the grid may reach. Nearer to it, a box is a poor shadow.
_NEAREST = 0.7


class Orbit(NamedTuple):
    """Views that a circular scan would have, if the grid and the detector's window were shifted in each."""

    beam: Beam
    views: np.ndarray
    """(view, `footprints.SHIFTED_VIEW`)."""
    tangents: tuple[np.ndarray, np.ndarray]
    """Of the angle between each ray and the detector's normal, as (view, row, 1) and (view, 1, column).

    Where all views agree, there is only one.
    """

    def secants(self, arrays: Any = jnp) -> Any:
        return arrays.sqrt(1 + self.tangents[0] ** 2 + self.tangents[1] ** 2)


def as_orbit(
    vectors: np.ndarray, is_cone: bool, grid: tuple[int, ...], detector: tuple[int, ...]
) -> tuple[Orbit | None, tuple[int, ...]]:
    """The orbit, or None if there is none; and the axes of the data that run against the orbit's."""
    # The circular projectors have row 0 on top.
    first, middle, across, up = (vectors.reshape(-1, 4, 3) * [1, -1, 1]).transpose(1, 0, 2)
    widths, heights = np.linalg.norm(across, axis=1), np.linalg.norm(up, axis=1)
    if not (_is_zero(up[:, :2] / heights[:, None]) and _is_zero(across[:, 2] / widths)):
        return None, ()
    normals, rays = np.cross([0, 0, 1], across) / widths[:, None], middle - first if is_cone else first
    distances = np.sum(rays * normals, axis=1)
    if not distances.all():
        return None, ()
    signs = {1: np.sign(up[:, 2]), 2: np.sign(distances)}
    normals, distances = normals * signs[2][:, None], np.abs(distances)
    sideways, origins = np.cross(normals, [0, 0, 1]), first if is_cone else middle
    scales, aspects = (distances if is_cone else 1) / widths, widths / heights
    radius = -np.sum(origins * normals, axis=1).mean() if is_cone else 0.0
    shifts = -origins - radius * normals
    sway = float(np.hypot(*shifts.T[:2]).max()) * is_cone
    if is_cone:
        suits = math.hypot(*grid[1:]) / 2 + sway < _NEAREST * radius
    else:
        suits = _is_zero(np.cross(rays, normals) / distances[:, None])
    if not (suits and all(_is_zero(each / each[0] - 1) for each in (scales, aspects, *signs.values()))):
        return None, ()

    divergence, scale = (1 / radius, scales.mean() / radius) if is_cone else (0.0, scales.mean())
    rows, columns = (origins - middle)[:, 2] / heights, np.sum((origins - middle) * sideways, axis=1) / widths
    beam = Beam(
        scale, divergence, detector[1] / 2, detector[0] / 2, bottom=-grid[0] / 2, aspect=aspects.mean(), sway=sway
    )
    tangents = [
        (np.arange(size) - (size - 1) / 2 - own[: 1 if np.ptp(own) < 1e-3 else None, None]) * divergence / pixels
        for size, own, pixels in zip(detector, (rows, columns), (scale * beam.aspect, scale), strict=True)
    ]
    views = np.column_stack([sideways[:, :2], shifts, columns, rows])
    orbit = Orbit(Beam(*map(float, beam)), views, (tangents[0][:, :, None], tangents[1][:, None]))
    return orbit, tuple(axis for axis, sign in signs.items() if sign[0] < 0)


def as_poses(vectors: np.ndarray, is_cone: bool, detector: tuple[int, ...]) -> np.ndarray:
    """(view, `trapezoids.POSE`). It holds NaN where the detector lies along the rays."""
    first, middle, across, up = vectors.reshape(-1, 4, 3).transpose(1, 0, 2)
    origins, ahead = (first, middle - first) if is_cone else (middle, first / np.linalg.norm(first, axis=1)[:, None])
    inverse = np.stack([np.cross(across, ahead), np.cross(ahead, up), np.cross(up, across)], axis=1)
    determinants = np.sum(inverse[:, 2] * ahead, axis=1)[:, None]
    matrices = np.concatenate([inverse, -inverse @ origins[..., None]], axis=2) / determinants[..., None]
    rays = np.column_stack([origins, np.ones(len(origins))]) if is_cone else np.array([1, 0, 0, 0])
    if not is_cone:
        matrices[:, 2] = 0, 0, 0, 1
    matrices[:, :2] += np.array(detector)[:, None] / 2 * matrices[:, 2:]
    return np.hstack([matrices.reshape(-1, 12), rays / np.abs(determinants)])


def posed_shadow(poses: np.ndarray, grid: tuple[int, ...]) -> tuple[float, float]:
    """The most columns and the most rows that a voxel spans. They are NaN if the grid reaches behind a source."""
    # Shadows are largest at a corner of the grid, or nearly so.
    z, y, x = np.meshgrid(*[np.linspace(-size / 2, size / 2, 3) for size in grid])
    down, across, weight = trapezoids(poses.T[..., None, None, None], x, y, z, 1)
    widest, tallest = (1.02 * float(np.max(np.where(weight > 0, each[1] + each[2], np.nan))) for each in (across, down))
    return widest, tallest


def _is_zero(values: np.ndarray) -> bool:
    return bool(np.abs(values).max() < _ROUNDING)
