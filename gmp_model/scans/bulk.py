"""A solid sample that fills the field of view, as the uniform ellipse that best explains each slice.

Truncated views say little about what lies outside the field, so a reconstruction keeps its start there. Started from
zero, it ends with a cupping artefact, in which materials of low contrast are lost.
"""

from typing import Any

import numpy as np
from scipy.optimize import least_squares

from gmp_model.operators import ConeBeam, ParallelBeam
from gmp_model.scans.axis import FULL_TURN, arc_covered

# As fractions of the largest line integral: the least of any ray in a filled field, and the ellipse's largest misfit.
_FILLED, _MISFIT = 0.05, 0.05
# A shorter arc does not show the ellipse from all sides.
_LEAST_ARC_DEG = 150
_MOST_VIEWS, _MOST_COLUMNS = 45, 64


def find_bulk(operator: Any, integrals: np.ndarray) -> np.ndarray | None:
    """The ellipses on the operator's grid. It is None for a cone beam, or unless they explain every slice well."""
    if isinstance(operator, ConeBeam) or arc_covered(operator.angles_deg) < _LEAST_ARC_DEG:
        return None
    directions, distances = _rays(operator)
    half, rows = operator.shape[-1] / 2, np.reshape(integrals, (len(integrals), -1, integrals.shape[-1]))
    some = slice(None, None, -(-len(rows) // _MOST_VIEWS)), slice(None, None, -(-rows.shape[2] // _MOST_COLUMNS))
    # Lengths are in halves of the grid.
    y, x = (np.indices(operator.shape[-2:]) + 0.5) / half - 1
    slices = []
    for sinogram in rows.transpose(1, 0, 2):
        used = np.isfinite(sinogram[some])
        if (found := _ellipse(directions[some][used], distances[some][used] / half, sinogram[some][used])) is None:
            return None
        at_x, at_y, radius, along, aslant, level = found
        u, v = x - at_x, y - at_y
        reach = np.sqrt(((1 - along) * u**2 + 2 * aslant * u * v + (1 + along) * v**2) / (1 - along**2 - aslant**2))
        slices.append(level / (half * operator.voxel_size) * np.clip(0.5 + half * (radius - reach), 0, 1))
    return np.reshape(slices, operator.shape).astype(np.float32)


def field_of_view(operator: Any) -> np.ndarray:
    """Which voxels of a slice are seen from every direction."""
    ends = np.abs(_rays(operator)[1][0, [0, -1]])
    radius = ends.max() if arc_covered(operator.angles_deg) > FULL_TURN else ends.min()
    return np.hypot(*(np.indices(operator.shape[-2:]) - (operator.shape[-1] - 1) / 2)) < radius


def _rays(operator: Any) -> tuple[np.ndarray, ...]:
    """The direction of each ray's normal, and its distance from the axis in voxels, as (view, column)."""
    offsets, slant = (np.arange(operator.num_columns) - operator.center) * operator.pixel_size, 0.0
    if not isinstance(operator, ParallelBeam):
        slant = np.arctan(offsets / operator.source_detector)
        offsets = operator.source_origin * np.sin(slant)
    directions = np.deg2rad(np.asarray(operator.angles_deg, float))[:, None] - slant
    return np.broadcast_arrays(directions, offsets / operator.voxel_size)


def _ellipse(directions: np.ndarray, distances: np.ndarray, integrals: np.ndarray) -> np.ndarray | None:
    """The ellipse has a centre, a radius, stretches along the axes and the diagonal, and an attenuation."""
    if integrals.size < 100 or not np.quantile(integrals, 0.02) > _FILLED * (depth := np.quantile(integrals, 0.99)) > 0:
        return None

    def errors(ellipse: np.ndarray) -> np.ndarray:
        x, y, radius, along, aslant, level = ellipse
        widths = 1 + along * np.cos(2 * directions) + aslant * np.sin(2 * directions)
        misses = distances - x * np.cos(directions) + y * np.sin(directions)
        chords = 2 * np.sqrt((1 - along**2 - aslant**2) * np.maximum(radius**2 * widths - misses**2, 0)) / widths
        return level * chords - integrals / depth

    bounds = [-0.5, -0.5, 0, -0.6, -0.6, 0], [0.5, 0.5, 1, 0.6, 0.6, np.inf]
    found = least_squares(errors, [0, 0, 0.9, 0, 0, 0.55], bounds=bounds, loss="soft_l1", f_scale=_MISFIT)
    return found.x * [1, 1, 1, 1, 1, depth] if np.mean(np.abs(found.fun)) < _MISFIT else None
