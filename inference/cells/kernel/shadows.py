"""Where one cell and its voxel fall on the detector in every view.

A change of label moves a class mean along the cell's own shadow, and the shading along its voxel's.
"""

from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import load, store
from gmp_model.operators._cpu.pose_kernels import read_poses
from gmp_model.operators._cpu.tiles import LANES, read_beam
from gmp_model.operators.footprints import (
    SHIFTED_VIEW,
    Beam,
    floor,
    maximum,
    minimum,
    on_detector,
    overlap,
    shadow,
    shifted,
    slant,
)
from gmp_model.operators.trapezoids import area_below, trapezoids
from inference.cells.kernel.indexing import inlined

STACK, CONE, POSES, MATRIX = range(4)
"""The kinds of geometry: slices with a detector row each, a cone on a circle or helix, free poses, or a matrix."""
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
    """A `Beam`, unless the views are free poses."""
    views: np.ndarray
    """(number, view), in whole vectors: those of a `SHIFTED_VIEW`, or of a pose."""
    starts: np.ndarray
    pixels: np.ndarray
    entries: np.ndarray
    """These three are a matrix, in compressed columns."""
    reversed: tuple[bool, bool] = (False, False)
    """Whether the detector's rows, and its columns, are counted from the other end than the beam's."""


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
def read_views(beam: Beam, views: np.ndarray, view: int) -> tuple[Beam, Any, Any, Any, Any]:
    """For a vector of views: their beams, cosines and sines, and their shifts of the grid along x and y."""
    step = views.size // SHIFTED_VIEW
    cos, sin, x = load(views, view, LANES), load(views, view + step, LANES), load(views, view + 2 * step, LANES)
    y, z = load(views, view + 3 * step, LANES), load(views, view + 4 * step, LANES)
    return shifted(beam, z, load(views, view + 5 * step, LANES), load(views, view + 6 * step, LANES)), cos, sin, x, y


@inlined
def _cast_orbit(geometry: Geometry, found: Shadows, z: int, y: int, x: int) -> None:
    (_, ny, nx), (deep, _, side), (row_span, span) = geometry.grid, geometry.factors, geometry.spans
    circle, count, one = read_beam(geometry.beam), padded_views(geometry), np.float32(1)
    size, thickness, slope = one / np.float32(side), one / np.float32(deep), slant(circle)
    cell = np.float32((x + 0.5) / side - nx / 2), np.float32(ny / 2 - (y + 0.5) / side)
    voxel = np.float32(x // side + 0.5 - nx / 2), np.float32(ny / 2 - y // side - 0.5)
    for view in range(0, count, LANES):
        beam, cos, sin, right, ahead = read_views(circle, geometry.views, view)
        middle, width, length, scale = shadow(beam, cos, sin, cell[0] + right, cell[1] + ahead)
        left, width, low, step = on_detector(beam, middle, width * size, scale)
        middle, whole_width, whole_length, scale = shadow(beam, cos, sin, voxel[0] + right, voxel[1] + ahead)
        whole_left, whole_width, whole_low, whole_step = on_detector(beam, middle, whole_width, scale)
        if geometry.kind == STACK:
            low, whole_low = cos * 0 + z // deep, cos * 0 + z // deep
            step, whole_step = cos * 0 + thickness, cos * 0 + one
            rows = cos * 0 + one
        else:
            step = step * thickness
            low, whole_low = low + step * z, whole_low + whole_step * (z // deep)
            if geometry.reversed[0]:
                low, whole_low = geometry.detector[1] - low - step, geometry.detector[1] - whole_low - whole_step
            if geometry.reversed[1]:
                left, whole_left = geometry.detector[2] - left - width, geometry.detector[2] - whole_left - whole_width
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
    (nz, ny, nx), side, (row_span, span) = geometry.grid, geometry.factors[2], geometry.spans
    count, number = padded_views(geometry), np.float32
    cell = number((x + 0.5) / side - nx / 2), number((y + 0.5) / side - ny / 2), number((z + 0.5) / side - nz / 2)
    voxel = number(x // side + 0.5 - nx / 2), number(y // side + 0.5 - ny / 2), number(z // side + 0.5 - nz / 2)
    for view in range(0, count, LANES):
        pose = read_poses(geometry.views, view)
        both = trapezoids(pose, *cell, number(1 / side)), trapezoids(pose, *voxel, number(1))
        top, first = floor(minimum(both[0][0][0], both[1][0][0])), floor(minimum(both[0][1][0], both[1][1][0]))
        store(found.windows, view, top)
        store(found.windows, count + view, top * 0 + row_span)
        store(found.windows, 2 * count + view, first)
        for which in range(2):
            down, across, weight = both[which]
            for row in range(row_span):
                part = weight * maximum(area_below(down, top + (row + 1)) - area_below(down, top + row), 0)
                below = top * 0
                for column in range(span):
                    area, at = area_below(across, first + (column + 1)), 2 * (row * span + column) + which
                    store(found.weights, at * count + view, part * maximum(area - below, 0))
                    below = area
