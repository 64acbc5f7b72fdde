"""Where one cell and its voxel fall on the detector in every view.

A change of label moves a class mean along the cell's own shadow, and the shading along its voxel's.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import load, store
from gmp_model.operators._cpu.tiles import LANES, read_beam
from gmp_model.operators.footprints import floor, maximum, minimum, on_detector, overlap, shadow, slant
from inference.cells.kernel.indexing import inlined

STACK, CONE, POSES, MATRIX = range(4)
"""The kinds of geometry: slices with a detector row each, a circular cone, free poses, and any other operator."""
USUAL_SPAN = 3
"""The pixels along an axis that a cell and its voxel touch, if the voxel's shadow is about as wide as one."""


class Geometry(NamedTuple):
    """Arrays on the detector are flat, as (view, row, column), and each row has a margin before and after it."""

    kind: int
    grid: tuple[int, int, int]
    factors: tuple[int, int, int]
    detector: tuple[int, int, int]
    margin: int
    width: int
    """Of a row with its margins."""
    spans: tuple[int, int]
    """The most rows and columns that a cell and its voxel touch together."""
    beam: np.ndarray
    """A `Beam`; or for poses, the voxel's size and whether the rays diverge."""
    views: np.ndarray
    """The cosines and then the sines, each in whole vectors; or for each pose, `POSE` numbers."""
    starts: np.ndarray
    pixels: np.ndarray
    entries: np.ndarray
    """These three are a matrix, in compressed columns."""


POSE = 13
"""The origin of the rays, the inverse of the detector's frame, and one over that frame's determinant."""


class Shadows(NamedTuple):
    """Scratch. The views, padded to whole vectors, are the last axis of each array."""

    windows: np.ndarray
    """The first row, how many rows follow it, and the first column."""
    weights: np.ndarray
    """(row, column, cell or voxel)."""


@inlined
def padded_views(geometry: Geometry) -> int:
    return -(-geometry.detector[0] // LANES) * LANES


@inlined
def cast(geometry: Geometry, has_poses: bool | None, found: Shadows, z: int, y: int, x: int) -> None:
    """For the cell at these indices. Where `has_poses` is None, their code is not even compiled."""
    if has_poses is not None:
        _cast_poses(geometry, found, z, y, x)
    elif geometry.kind != MATRIX:
        _cast_orbit(geometry, found, z, y, x)


@inlined
def _cast_orbit(geometry: Geometry, found: Shadows, z: int, y: int, x: int) -> None:
    (_, ny, nx), (deep, _, side), (row_span, span) = geometry.grid, geometry.factors, geometry.spans
    beam, count, one = read_beam(geometry.beam), padded_views(geometry), np.float32(1)
    size, thickness, slope = one / np.float32(side), one / np.float32(deep), slant(beam)
    cell = np.float32((x + 0.5) / side - nx / 2), np.float32(ny / 2 - (y + 0.5) / side)
    voxel = np.float32(x // side + 0.5 - nx / 2), np.float32(ny / 2 - y // side - 0.5)
    for view in range(0, count, LANES):
        cos, sin = load(geometry.views, view, LANES), load(geometry.views, count + view, LANES)
        middle, width, length, scale = shadow(beam, cos, sin, cell[0], cell[1])
        left, width, low, step = on_detector(beam, middle, width * size, scale)
        middle, whole_width, whole_length, scale = shadow(beam, cos, sin, voxel[0], voxel[1])
        whole_left, whole_width, whole_low, whole_step = on_detector(beam, middle, whole_width, scale)
        if geometry.kind == STACK:
            low, whole_low = cos * 0 + z // deep, cos * 0 + z // deep
            step, whole_step = cos * 0 + thickness, cos * 0 + one
            rows = cos * 0 + one
        else:
            step = step * thickness
            low, whole_low = low + step * z, whole_low + whole_step * (z // deep)
            rows = floor(maximum(low + step, whole_low + whole_step)) + one - floor(minimum(low, whole_low))
        top = floor(minimum(low, whole_low))
        lean = (top + 0.5 - beam.orbit_row) * slope
        first = floor(minimum(left, whole_left) + lean + min(slope, 0) * (row_span - 1))
        store(found.windows, view, top)
        store(found.windows, count + view, minimum(rows, row_span))
        store(found.windows, 2 * count + view, first)
        for row in range(row_span):
            part = overlap(low, low + step, top + row) * length * size
            whole = overlap(whole_low, whole_low + whole_step, top + row) * whole_length
            for column in range(span):
                pixel, at = first + column - lean - slope * row, 2 * (row * span + column) * count + view
                store(found.weights, at, part * overlap(left, left + width, pixel))
                store(found.weights, at + count, whole * overlap(whole_left, whole_left + whole_width, pixel))


@inlined
def _cast_poses(geometry: Geometry, found: Shadows, z: int, y: int, x: int) -> None:
    """As `VectorBeam` defines them: a trapezoid along each axis of the detector."""
    (nz, ny, nx), side, (row_span, span) = geometry.grid, geometry.factors[2], geometry.spans
    count, size = padded_views(geometry), float(geometry.beam[0])
    cell = (x + 0.5) / side - nx / 2, (y + 0.5) / side - ny / 2, (z + 0.5) / side - nz / 2
    voxel = x // side + 0.5 - nx / 2, y // side + 0.5 - ny / 2, z // side + 0.5 - nz / 2
    for view in range(geometry.detector[0]):
        down, across, weight = _trapezoids(geometry, view, cell, size / side)
        whole_down, whole_across, whole_weight = _trapezoids(geometry, view, voxel, size)
        top = math.floor(min(_begins(down), _begins(whole_down)))
        first = math.floor(min(_begins(across), _begins(whole_across)))
        found.windows[view], found.windows[count + view], found.windows[2 * count + view] = top, row_span, first
        for row in range(row_span):
            part, whole = weight * _within(down, top + row), whole_weight * _within(whole_down, top + row)
            for column in range(span):
                at = 2 * (row * span + column) * count + view
                found.weights[at] = part and part * _within(across, first + column)
                found.weights[at + count] = whole and whole * _within(whole_across, first + column)


@inlined
def _trapezoids(geometry: Geometry, view: int, point: Any, size: float) -> tuple[Any, Any, float]:
    poses, at, spacing = geometry.views, view * POSE, geometry.beam[0]
    offset = point[0] * spacing - poses[at], point[1] * spacing - poses[at + 1], point[2] * spacing - poses[at + 2]
    depth, weight = 1.0, size**3 * poses[at + 12]
    if geometry.beam[1]:
        depth = _dot(poses, at + 9, offset)
        weight *= math.sqrt(offset[0] ** 2 + offset[1] ** 2 + offset[2] ** 2) / depth**3
    down = _trapezoid(geometry, at + 3, at + 9, offset, depth, size, geometry.detector[1])
    return down, _trapezoid(geometry, at + 6, at + 9, offset, depth, size, geometry.detector[2]), weight


@inlined
def _trapezoid(geometry: Geometry, axis: int, ahead: int, offset: Any, depth: float, size: float, pixels: int) -> Any:
    """Its middle, and the widths of the two boxes that make it."""
    poses, place = geometry.views, _dot(geometry.views, axis, offset) / depth
    wide = squares = 0.0
    for k in range(3):
        slope = (poses[axis + k] - geometry.beam[1] * place * poses[ahead + k]) / depth
        wide, squares = max(wide, abs(slope)), squares + slope**2
    return place + pixels / 2, size * wide, size * math.sqrt(max(squares - wide**2, (wide / 20) ** 2))


@inlined
def _dot(poses: np.ndarray, at: int, offset: Any) -> float:
    return poses[at] * offset[0] + poses[at + 1] * offset[1] + poses[at + 2] * offset[2]


@inlined
def _begins(trapezoid: Any) -> float:
    return trapezoid[0] - (trapezoid[1] + trapezoid[2]) / 2


@inlined
def _within(trapezoid: Any, pixel: int) -> float:
    middle, wide, narrow = trapezoid
    total = 0.0
    for edge, sign in ((pixel + 1, 1), (pixel, -1)):
        offset = min(edge - middle, (wide + narrow) / 2)
        total += sign * (_ramp(offset + wide / 2, narrow) - _ramp(offset - wide / 2, narrow))
    return max(total / wide, 0.0)


@inlined
def _ramp(at: float, narrow: float) -> float:
    return min(max(at + narrow / 2, 0.0), narrow) ** 2 / (2 * narrow) + max(at - narrow / 2, 0.0)
