"""Where a voxel's shadow falls: the one definition of a projector's matrix, for JAX and for Numba alike.

This is the distance-driven model (De Man and Basu 2004). A voxel's shadow, or footprint, is a box as wide as the
cross-section that faces the rays most directly, so neighbouring shadows tile the detector at any ratio of voxel to
pixel. An entry is the fraction of a pixel that the box covers, times the length of the ray within the voxel. Grid
positions are in voxels from the axis. Detector positions are in pixels, and pixel i covers [i, i + 1).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def _arrays(*values: Any) -> Any:
    """NumPy's own arrays stay in NumPy, which compiles nothing."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


minimum, maximum, floor, root = (
    # These are wrapped in plain functions, so that Numba can overload them.
    lambda a, b: _arrays(a, b).minimum(a, b),
    lambda a, b: _arrays(a, b).maximum(a, b),
    lambda a: _arrays(a).floor(a),
    lambda a: _arrays(a).sqrt(a),
)
SHIFTED_VIEW = 7
"""A view is its cosine and sine. Off a circle, five numbers follow: how far the grid is shifted along x, y and z, and
how many columns and rows its image is shifted by."""


class Beam(NamedTuple):
    """The numbers that place shadows. Parallel beam is a fan of divergence zero."""

    scale: Any
    """The width of a voxel at the axis, in detector pixels."""
    divergence: Any
    """One over the distance from source to axis."""
    axis_column: Any
    orbit_row: Any = 0.0
    tilt_cos: Any = 1.0
    tilt_sin: Any = 0.0
    bottom: Any = 0.0
    """The z of the lower face of slice 0."""
    depth_weighting: Any = 0.0
    """One to weigh a voxel by its magnification once more, as fan-beam filtered back-projection must."""
    aspect: Any = 1.0
    """A pixel's width over its height."""
    sway: Any = 0.0
    """The farthest that any view shifts the grid within the orbit's plane."""


class Layout(NamedTuple):
    """What is fixed when a projector compiles."""

    grid: tuple[int, int, int]
    detector: tuple[int, int]
    column_taps: int
    """The most columns that one shadow touches."""
    row_taps: int
    """The same for rows, or zero where each slice has a row of its own."""
    is_posed: bool = False
    """Whether the views are poses, which cast `trapezoids`."""


def shifted(beam: Beam, z: Any, columns: Any, rows: Any) -> Beam:
    """The beam of one view off the circle."""
    return Beam(
        beam.scale, beam.divergence, beam.axis_column + columns, beam.orbit_row + rows, beam.tilt_cos, beam.tilt_sin,
        beam.bottom + z, beam.depth_weighting, beam.aspect, beam.sway,
    )  # fmt: skip


def shadow(beam: Beam, cos: Any, sin: Any, x: Any, y: Any) -> tuple[Any, Any, Any, Any]:
    """In the orbit's plane: the shadow's middle from the axis, its width, the ray's length, pixels a voxel.

    The length is along the central ray. The rest depends on the pixel alone, and `Projector` applies it.
    """
    depth = (1 + beam.divergence * y * cos) - beam.divergence * sin * x
    steepest = maximum(abs(beam.divergence * x - sin), abs(beam.divergence * y + cos))
    # One division serves for both, as it takes as long as all the rest.
    inverse = 1 / (depth * steepest)
    nearness = inverse * steepest
    length = inverse * depth * ((1 - beam.depth_weighting) * depth + beam.depth_weighting)
    scale = beam.scale * nearness
    return scale * (x * cos + y * sin), scale * nearness * steepest, length, scale


def on_detector(beam: Beam, middle: Any, width: Any, scale: Any) -> tuple[Any, Any, Any, Any]:
    """The strip that a column of voxels casts: its left edge at the orbit's row, its width, the row at which
    slice 0 begins, and the rows a slice. On a tilted detector the strip moves by `slant` columns a row.
    """
    secant, step = 1 / beam.tilt_cos, scale * (beam.tilt_cos * beam.aspect)
    left = beam.axis_column + (middle - width * 0.5) * secant
    return left, width * secant, beam.orbit_row - middle * beam.tilt_sin + beam.bottom * step, step


def largest_shadow(beam: Beam, ny: int, nx: int) -> tuple[float, float]:
    """The most columns and the most rows that a voxel of this grid spans."""
    reach = _reach(beam, ny, nx)
    largest = beam.scale / (1 - reach)
    return largest / (1 - reach**2) ** 0.5 / beam.tilt_cos, largest * beam.aspect


def shortest_shadow(beam: Beam, ny: int, nx: int) -> float:
    """The fewest rows that a voxel of this grid spans on an upright detector."""
    return beam.scale * beam.aspect / (1 + _reach(beam, ny, nx))


def _reach(beam: Beam, ny: int, nx: int) -> float:
    return beam.divergence * (math.hypot(ny - 1, nx - 1) / 2 + beam.sway)


def slant(beam: Beam) -> Any:
    return beam.tilt_sin / beam.tilt_cos


def overlap(low: Any, high: Any, pixel: Any) -> Any:
    return maximum(minimum(high, pixel + 1) - maximum(low, pixel), 0)
