"""Between a tile's windows and its strips: the back-projection and the projection, with vectors along the rows."""

from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import combine, count_up, differences, load, multiply_add, pick_from, resized, store
from gmp_model.operators._cpu.tiles import LANES
from gmp_model.operators.footprints import floor, maximum, minimum, overlap
from inference.cells.kernel.indexing import at, inlined, put
from inference.cells.kernel.tile import CELL_LINES, EDGES, HALO, LEFT, LENGTH, LINES, LOW, RIGHT, ROWS, STEP, Sizes


class Strips(NamedTuple):
    """Scratch."""

    found: np.ndarray
    """(line, strip, level): the gradients, and in strip zero of the cells their curvatures."""
    moved: np.ndarray
    """(line, strip, level): the changes, and in strip zero of the cells their variances."""
    below: np.ndarray
    """The same, summed over the levels below each. Only a cone needs it."""
    has_moved: np.ndarray
    """(line, strip)."""


class Batch(NamedTuple):
    """Some views of a tile."""

    begin: int
    end: int
    values: np.ndarray
    """Their windows, (view, column, strip, row)."""
    span: int
    firsts: np.ndarray
    weights: np.ndarray
    """These three are the `Tile`'s."""
    slope: float
    """The columns that a shadow moves by from row to row."""


@inlined
def collect(sizes: Sizes, reach: Any, batch: Batch, cone: Any, found: np.ndarray, lines: tuple[int, int]) -> None:
    """Add the windows to these `lines`, which are all of cells or all of voxels.

    `reach` has the sizes of their strips, columns, rows and levels.
    """
    classes, taps, levels = len(sizes.classes), len(sizes.voxel_columns), len(sizes.levels) * LANES
    (begin, end, values, span, firsts, weights, slope), column = batch, (classes + 1) * ROWS
    for line in range(lines[0], lines[1]):
        for strip in range(len(reach[0])):
            place, plane = (line * classes + strip) * levels, (strip + classes * (line >= CELL_LINES)) * ROWS
            total = count_up(found, ROWS) * 0
            for view in range(begin, end):
                start = ((view - begin) * span + at(firsts, view * LINES + line)) * column + plane
                own = view * (taps + 1) * LINES + line
                rows = combine(values, start, column, ROWS, weights, own, LINES, reach[1])
                total = total + rows if strip else multiply_add(rows, at(weights, own + taps * LINES), total)
                if cone is not None:
                    shadow = view * EDGES * LINES + line
                    if slope:
                        rows = count_up(found, ROWS) * 0
                        for tap in range(len(reach[1])):
                            weight = _slanted(cone.edges, shadow, slope, tap)
                            rows = multiply_add(load(values, start + tap * column, ROWS), weight, rows)
                    rows = rows if strip else rows * at(weights, own + taps * LINES)
                    step, lowest = at(cone.edges, shadow + STEP * LINES), at(cone.edges, shadow + LOW * LINES)
                    # Only cells have several strips, and their first is of curvatures.
                    is_curvature = strip == 0 and len(reach[0]) > 1
                    for level in range(0, len(reach[3]) * LANES, LANES):
                        low = multiply_add(count_up(found, LANES) + level, step, lowest)
                        summed, lost = _resampled(rows, low, step, reach[2], cone.overlaps)
                        if is_curvature:
                            kept = line * levels + level
                            store(cone.unsplit, kept, load(cone.unsplit, kept, LANES) + summed)
                            summed = multiply_add(summed, lost, summed)
                        store(found, place + level, load(found, place + level, LANES) + summed)
            if cone is None:
                store(found, place, load(found, place, ROWS) + total)


@inlined
def _resampled(rows: Any, low: Any, step: Any, touched: Any, overlaps: np.ndarray) -> tuple[Any, Any]:
    """What the levels that begin at `low` collect from these rows, and their curvature's relative change."""
    # A level beyond the window is off the detector, and the window then ends in empty rows.
    low, zero = maximum(minimum(low, np.float32(ROWS) - step), 0), count_up(overlaps, LANES) * 0
    row = floor(low)
    before = minimum(row + 1 - low, step)
    rest, summed, lost = step - before, before * pick_from(rows, row, 0), zero
    for tap in range(1, len(touched)):
        share = rest if tap == len(touched) - 1 else minimum(rest, 1)
        summed = multiply_add(share, pick_from(rows, row, tap), summed)
        for lag in range(1, tap + 1):
            other = before if lag == 1 else overlap(low, low + step, row + (tap - lag))
            apart = (np.float32(1) - at(overlaps, HALO + lag)) * np.float32(-2) / (step * step)
            lost = multiply_add(share * other, apart, lost)
        rest, before = rest - share, share
    return summed, lost


@inlined
def sum_below(strips: Strips) -> None:
    levels = strips.moved.size // strips.has_moved.size
    for strip in range(strips.has_moved.size):
        total = np.float32(0)
        for place in range(strip * levels, (strip + at(strips.has_moved, strip)) * levels):
            put(strips.below, place, total)
            total += at(strips.moved, place)


@inlined
def spread(sizes: Sizes, reach: Any, batch: Batch, cone: Any, strips: Strips, lines: tuple[int, int]) -> None:
    """The transpose of `collect`, for the strips that have moved."""
    classes, taps, levels = len(sizes.classes), len(sizes.voxel_columns), len(sizes.levels) * LANES
    (begin, end, values, span, firsts, weights, slope), column = batch, (classes + 1) * ROWS
    for number in range(lines[0] * classes, lines[1] * classes):
        if not at(strips.has_moved, number):
            continue
        line, strip = number // classes, number % classes
        changes, below = load(strips.moved, number * levels, reach[3]), load(strips.below, number * levels, reach[3])
        for view in range(begin, end):
            start = ((view - begin) * span + at(firsts, view * LINES + line)) * column
            start, own = start + (strip + classes * (line >= CELL_LINES)) * ROWS, view * (taps + 1) * LINES + line
            scale, shadow = np.float32(1) if strip else at(weights, own + taps * LINES), view * EDGES * LINES + line
            if cone is None:
                rows = resized(changes, ROWS) * scale
            else:
                # A row takes what lies below its upper face, less what lies below its lower face.
                step = at(cone.edges, shadow + STEP * LINES)
                faces = (count_up(values, ROWS) + 1 - at(cone.edges, shadow + LOW * LINES)) * (np.float32(1) / step)
                faces = maximum(minimum(faces, len(reach[3]) * LANES), 0)
                level = minimum(floor(faces), len(reach[3]) * LANES - 1)
                rows = differences(
                    multiply_add(pick_from(changes, level, 0), faces - level, pick_from(below, level, 0))
                )
                rows = rows * (scale * step)
            for tap in range(len(reach[1])):
                place, weight = start + tap * column, at(weights, own + tap * LINES) - count_up(values, ROWS) * 0
                if cone is not None:  # noqa: SIM102 (Numba drops a branch only for a plain test against None.)
                    if slope:
                        weight = _slanted(cone.edges, shadow, slope, tap)
                store(values, place, multiply_add(rows, weight, load(values, place, ROWS)))


@inlined
def _slanted(edges: np.ndarray, shadow: int, slope: Any, tap: int) -> Any:
    """A line's weight in one column of a tilted detector, for each row."""
    left, right = at(edges, shadow + LEFT * LINES), at(edges, shadow + RIGHT * LINES)
    return overlap(left, right, tap - count_up(edges, ROWS) * slope) * at(edges, shadow + LENGTH * LINES)
