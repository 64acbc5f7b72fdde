"""Between a tile's windows and its strips: the back-projection and the projection, with vectors along the rows."""

from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import (
    combine,
    count_up,
    differences,
    load,
    multiply_add,
    pick_from,
    resized,
    store,
    widened,
)
from gmp_model.operators._cpu.tiles import LANES
from gmp_model.operators.footprints import floor, maximum, minimum, overlap
from inference.cells.kernel.indexing import as_int, at, inlined, put
from inference.cells.kernel.tile import (
    CELL_LINES,
    EDGES,
    HALO,
    INVERSE,
    LEFT,
    LENGTH,
    LINES,
    LOW,
    RIGHT,
    ROWS,
    STEP,
    Sizes,
)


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
    shift: int
    """From the first part's sums to those of these views' part."""


@inlined
def collect(sizes: Sizes, reach: Any, batch: Batch, cone: Any, found: np.ndarray, lines: tuple[int, int]) -> None:
    """Add the windows to these `lines`, which are all of cells or all of voxels.

    `reach` has the sizes of their strips, columns, rows and levels. The curvatures of a line of cells are collected
    with its first gradients, as much of the work is the same.
    """
    for line in range(lines[0], lines[1]):
        if len(reach[0]) > 1:
            _collect_strip(sizes, reach, batch, cone, found, line, as_int(1), as_int(0))
        for strip in range(2 * (len(reach[0]) > 1), len(reach[0])):
            _collect_strip(sizes, reach, batch, cone, found, line, strip, None)


@inlined
def _collect_strip(
    sizes: Sizes, reach: Any, batch: Batch, cone: Any, found: np.ndarray, line: int, strip: int, also: int | None
) -> None:
    """The gradients of one strip, and `also` the curvatures of another."""
    classes, taps, levels = len(sizes.classes), len(sizes.voxel_columns), len(sizes.levels) * LANES
    column, plane = (classes + 1) * ROWS, (strip + classes * (line >= CELL_LINES)) * ROWS
    gradients = curvatures = unsplit = widened(count_up(found, reach[3]) * 0)
    for view in range(batch.begin, batch.end):
        start = ((view - batch.begin) * batch.span + at(batch.firsts, view * LINES + line)) * column
        own, shadow = view * (taps + 1) * LINES + line, view * EDGES * LINES + line
        rows = _across_columns(reach, batch, cone, start + plane, column, own, shadow)
        if also is not None:
            precisions = _across_columns(reach, batch, cone, start + also * ROWS, column, own, shadow)
            (summed, lost), scale = _by_level(reach, cone, precisions, shadow), at(batch.weights, own + taps * LINES)
            if cone is not None:
                unsplit = multiply_add(widened(summed), scale, unsplit)
                summed = multiply_add(summed, lost, summed)
            curvatures = multiply_add(widened(summed), scale, curvatures)
        gradients = gradients + widened(_by_level(reach, cone, rows, shadow)[0])
    _add(found, batch.shift + (line * classes + strip) * levels, gradients, reach[3])
    if also is not None:
        _add(found, batch.shift + (line * classes + also) * levels, curvatures, reach[3])
        if cone is not None:
            _add(cone.unsplit, batch.shift + line * levels, unsplit, reach[3])


@inlined
def _add(array: np.ndarray, place: int, lanes: Any, count: Any) -> None:
    store(array, place, load(array, place, count) + resized(lanes, count))


@inlined
def _across_columns(reach: Any, batch: Batch, cone: Any, start: int, column: int, own: int, shadow: int) -> Any:
    """What a line collects from each row of a window's strip."""
    if cone is not None:  # noqa: SIM102 (Numba drops a branch only for a plain test against None.)
        if batch.slope:
            rows = count_up(batch.values, ROWS) * 0
            for tap in range(len(reach[1])):
                weight = _slanted(cone.edges, shadow, batch.slope, tap)
                rows = multiply_add(load(batch.values, start + tap * column, ROWS), weight, rows)
            return rows
    return combine(batch.values, start, column, ROWS, batch.weights, own, LINES, reach[1])


@inlined
def _by_level(reach: Any, cone: Any, rows: Any, shadow: int) -> tuple[Any, Any]:
    """What each level collects from these rows, and its curvature's relative change for being split between them."""
    if cone is None:
        return resized(rows, reach[3]), resized(rows, reach[3]) * 0
    step, lowest, numbers = (
        at(cone.edges, shadow + STEP * LINES),
        at(cone.edges, shadow + LOW * LINES),
        count_up(cone.edges, reach[3]),
    )
    # A level beyond the window is off the detector, and the window then ends in empty rows.
    low = maximum(minimum(multiply_add(numbers, step, lowest), np.float32(ROWS) - step), 0)
    row, inverse = floor(low), at(cone.edges, shadow + INVERSE * LINES)
    before = minimum(row + 1 - low, step)
    rest, summed, lost = step - before, before * pick_from(rows, row, 0), numbers * 0
    for tap in range(1, len(reach[2])):
        share = rest if tap == len(reach[2]) - 1 else minimum(rest, 1)
        summed = multiply_add(share, pick_from(rows, row, tap), summed)
        for lag in range(1, tap + 1):
            other = before if lag == 1 else overlap(low, low + step, row + (tap - lag))
            apart = (np.float32(1) - at(cone.overlaps, HALO + lag)) * np.float32(-2) * inverse * inverse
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
    (begin, end, values, span, firsts, weights, slope, _), column = batch, (classes + 1) * ROWS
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
                faces = (count_up(values, ROWS) + 1 - at(cone.edges, shadow + LOW * LINES)) * at(
                    cone.edges, shadow + INVERSE * LINES
                )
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
