"""The projections between one column of voxels along z and the detector, vectorised along the detector's rows.

A column is as deep as a band of slices, whose shadow fits in `ROWS` rows. It has one *line* of cells for each position
within a voxel's cross-section. Its *levels* are the heights that the rows can tell apart: the slices of a stack, or in
a cone the cells along z.

A *strip* is one line's contribution to one path, and has the index `line * classes + path`. Path zero is the line
integral of the deviations. Each other path is the length through one class, gained at the expense of the first class.
Two lines of whole voxels follow the lines of cells. The first carries the deviations, and the second carries the
precisions and variances at the cells' levels.

`gather` (the back-projection) and `scatter` (the projection) are exact for the given taps of the blur. The interaction
between the cells of one column is approximated by a product of three factors: the overlap of their shadows across the
rows, their overlap along the rows, and each class's effective attenuation.
"""

from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import NEAR, count_up, load, multiply_add, pick_near, store
from gmp_model.operators._cpu.tiles import LANES, read_beam
from gmp_model.operators.footprints import floor, maximum, minimum, on_detector, overlap, shadow, slant
from inference.cells.kernel.indexing import add, as_int, at, inlined, prefetch, put
from inference.cells.kernel.shadows import read_views

ROWS, HALO = NEAR, 8
BLURRED_ROWS = ROWS + 2 * HALO
GRADIENTS, CURVATURES, PRECISIONS, SLOPES = range(4)
"""The planes of a `Table`. A slope for each path, a change for each path, and a mean field's variances follow."""
_LEFT, _RIGHT, _LENGTH, _LOW, _STEP, EDGES = range(6)
LAGS = 2 * ROWS
"""The size of each half of `Cone.overlaps`."""


class Sizes(NamedTuple):
    """Each size is stored as the length of a tuple, so that the compiler knows it and unrolls the loops."""

    side: tuple[int, ...]
    classes: tuple[int, ...]
    span: tuple[int, ...]
    """The columns that the shadows of all lines touch."""
    taps: tuple[int, ...]
    cell_rows: tuple[int, ...]
    voxel_rows: tuple[int, ...]
    """In a cone, the most detector rows that one cell and one voxel touch."""


class Table(NamedTuple):
    """The linearised readings, in flat float32 arrays."""

    pixels: np.ndarray
    """(view, column, plane, row). The first two planes are of the blurred signal, and start with `HALO` empty rows.

    The first slope is the deviations', and the others are relative to it. A precision is the curvature of the log
    likelihood with respect to one pixel's line integral.
    """
    detector: tuple[int, int, int]
    margin: int
    """The number of empty columns on each side."""
    height: int
    stride: int
    """The distance in `pixels` from one column to the next."""
    column_taps: np.ndarray
    """(column, tap)."""
    row_taps: np.ndarray
    """(by source or by target, tap, row)."""
    column_overlaps: np.ndarray
    """The blur's autocorrelation, by lag."""
    beam: np.ndarray
    views: np.ndarray
    """As a `Geometry` has them, but only those that may see the band. Elsewhere, "view" means a place among these."""
    seen: np.ndarray
    """The number of each in `pixels`."""
    grid: tuple[int, int, int]


class Cone(NamedTuple):
    """What only a cone needs, which resamples the rows."""

    overlaps: np.ndarray
    """The autocorrelation of the blur across rows from lag `-HALO`, and then its sums up to each lag."""
    used: int
    """The levels of the deepest band."""
    interval: int
    """The overlap of the levels is estimated from one view in this many."""
    edges: np.ndarray
    """Scratch, (line, `EDGES`, view): where each shadow lies within the view's window."""
    rows: np.ndarray
    """Scratch, (view of a vector, strip, row)."""
    entries: np.ndarray
    """Scratch, in whole numbers: a vector of rows, and then a strip and a level for each change."""


class Column(NamedTuple):
    """Scratch. Levels and views are padded to whole vectors."""

    levels: int
    lags: int
    """Levels interact if they are fewer than this apart."""
    found: np.ndarray
    """(strip, level): the gradients. The last line has the precision, and its product with each relative slope."""
    moved: np.ndarray
    """(strip, level): the changes. The last line has the variances."""
    across: np.ndarray
    """(line, line up to that, level): the curvature between two cells, were they in one row."""
    along: np.ndarray
    """(lag, level): the share of that between a level and one above it.

    A cone adds them up over some views, weighted by precision, and has the sum of those weights after the last lag.
    """
    windows: np.ndarray
    """The first column of each view's window, margin included, and then its first row."""
    weights: np.ndarray
    """(line, column, view)."""
    overlaps: np.ndarray
    """(line, line up to that, view), and last the mean of a line's with itself."""
    precisions: np.ndarray
    """(view of a vector, level)."""
    gathered: np.ndarray
    scattered: np.ndarray
    """(view of a vector, column, row). Zeros lie around the rows of the second."""
    work: np.ndarray


@inlined
def cast(sizes: Sizes, table: Table, column: Column, cone: Any, z: int, y: int, x: int) -> None:
    """Find where the shadows fall in every view, for the column that starts at this voxel."""
    side, span, (_, rows, columns), count = len(sizes.side), len(sizes.span), table.detector, column.windows.size // 2
    circle, lines, size, work = read_beam(table.beam), side * side, np.float32(1 / side), column.work
    corner, slope = (x - table.grid[2] / 2, table.grid[1] / 2 - y), slant(circle)
    for view in range(0, count, LANES):
        beam, cos, sin, right, ahead = read_views(circle, table.views, view)
        first = top = height = total = cos * 0 + 1e9
        for line in range(lines + 2):
            part = size if line < lines else np.float32(1)
            across, down = (line % side + 0.5, line // side + 0.5) if line < lines else (0.5, 0.5)
            place = np.float32(corner[0] + across * part), np.float32(corner[1] - down * part)
            middle, width, length, scale = shadow(beam, cos, sin, place[0] + right, place[1] + ahead)
            left, width, low, step = on_detector(beam, middle, width * part, scale)
            low, height, total = low + step * z, step * (1 if line == lines else size), width * length
            first, top = minimum(first, left), minimum(top, low)
            store(work, (line * EDGES + _LEFT) * LANES, left)
            store(work, (line * EDGES + _RIGHT) * LANES, left + width)
            store(work, (line * EDGES + _LENGTH) * LANES, length * (part * part if cone is None else part))
            store(work, (line * EDGES + _LOW) * LANES, low)
            store(work, (line * EDGES + _STEP) * LANES, height)
        top = cos * 0 + z if cone is None else maximum(minimum(floor(top), rows - ROWS), 0)
        lean = (top + 0.5 - beam.orbit_row) * slope
        first = maximum(minimum(floor(first + lean + min(slope, 0) * (ROWS - 1)), columns), -span)
        store(column.windows, view, first + table.margin)
        store(column.windows, count + view, top)
        for line in range(lines + 2):
            left = load(work, (line * EDGES + _LEFT) * LANES, LANES) + lean - first
            right = load(work, (line * EDGES + _RIGHT) * LANES, LANES) + lean - first
            length = load(work, (line * EDGES + _LENGTH) * LANES, LANES)
            for tap in range(span):
                weight = overlap(left, right, cos * 0 + (tap - slope * (ROWS // 2))) * length
                store(column.weights, (line * span + tap) * count + view, weight)
            if cone is not None:
                edges = line * EDGES * count + view
                store(cone.edges, edges + _LEFT * count, left)
                store(cone.edges, edges + _RIGHT * count, right)
                store(cone.edges, edges + _LENGTH * count, length)
                store(cone.edges, edges + _LOW * count, load(work, (line * EDGES + _LOW) * LANES, LANES) - top)
                store(cone.edges, edges + _STEP * count, load(work, (line * EDGES + _STEP) * LANES, LANES))
        # The precisions come weighted by the last line's shadow, which this undoes.
        _overlap_lines(sizes, table.column_overlaps, column, count, view, 1 / total if cone is None else height / total)


@inlined
def _overlap_lines(sizes: Sizes, by_lag: np.ndarray, column: Column, count: int, view: int, scale: Any) -> None:
    lines, span, zero = len(sizes.side) ** 2, len(sizes.span), scale * 0
    own = zero
    for line in range(lines):
        for tap in range(span):
            total = zero
            for other in range(span):
                weight = load(column.weights, (line * span + other) * count + view, LANES)
                total = multiply_add(weight, at(by_lag, abs(tap - other)), total)
            store(column.work, tap * LANES, total * scale)
        total = zero
        for other in range(line + 1):
            total = zero
            for tap in range(span):
                weight = load(column.weights, (other * span + tap) * count + view, LANES)
                total = multiply_add(weight, load(column.work, tap * LANES, LANES), total)
            store(column.overlaps, (line * lines + other) * count + view, total)
        own = own + total
    store(column.overlaps, lines * lines * count + view, own / lines)


@inlined
def gather(sizes: Sizes, table: Table, column: Column, cone: Any, direction: int) -> None:
    """Fill `found`, `across` and `along` for the column that was last cast. The next lies in this `direction`."""
    lines, classes, span, taps = len(sizes.side) ** 2, len(sizes.classes), len(sizes.span), len(sizes.taps)
    pixels, height, count, work, levels = (
        table.pixels,
        table.height,
        column.windows.size // 2,
        column.work,
        column.levels,
    )
    zero, slope, first_path = count_up(work, ROWS) * 0, slant(read_beam(table.beam)), as_int(0)
    clear(column.found)
    clear(column.across)
    if cone is not None:
        clear(column.along)
    for begin in range(0, table.seen.size, LANES):
        views = min(LANES, table.seen.size - begin)
        # Several views are written before any is read, as a load that straddles two fresh stores must wait.
        for turn in range(views):
            pixel, first, _ = _window(table, column.windows, begin + turn)
            for tap in range(span):
                blurred = count_up(work, BLURRED_ROWS) * 0
                for lag in range(taps):
                    values = load(pixels, pixel + (tap + lag - taps // 2) * table.stride, BLURRED_ROWS)
                    blurred = multiply_add(values, at(table.column_taps, (first + tap) * taps + lag), blurred)
                store(column.gathered, (turn * span + tap) * BLURRED_ROWS, blurred)
        for turn in range(views):
            view = begin + turn
            pixel, _, top = _window(table, column.windows, view)
            _look_ahead(sizes, table, cone, pixel, at(table.views, view) * direction > 0)
            for tap in range(span):
                gradient, start = zero, (turn * span + tap) * BLURRED_ROWS + HALO - taps // 2
                for lag in range(taps):
                    share = load(table.row_taps, lag * height + top, ROWS)
                    gradient = multiply_add(load(column.gathered, start + lag, ROWS), share, gradient)
                place = pixel + tap * table.stride
                gradient = gradient * load(pixels, place + SLOPES * height, ROWS)
                precision = load(pixels, place + PRECISIONS * height, ROWS)
                store(work, tap * ROWS, gradient)
                store(work, (classes * span + tap) * ROWS, precision)
                for path in range(1, classes):
                    relative = load(pixels, place + (SLOPES + path) * height, ROWS)
                    store(work, (path * span + tap) * ROWS, gradient * relative)
                    store(work, ((classes + path) * span + tap) * ROWS, precision * relative)
            for line in range(lines):
                for path in range(1, classes):
                    _collect(sizes, column, cone, slope, view, line, path, path)
            _collect(sizes, column, cone, slope, view, lines, first_path, first_path)
            for path in range(classes):
                _collect(sizes, column, cone, slope, view, lines + 1, path, classes + path)
            if cone is not None:  # noqa: SIM102 (Numba drops a branch only for a plain test against None.)
                if view % cone.interval == 0:
                    _overlap_levels(sizes, column, cone, view)
        for level in range(0, levels, ROWS):
            for line in range(lines):
                for pair in range(line * lines, line * lines + line + 1):
                    total = load(column.across, pair * levels + level, ROWS)
                    for turn in range(views):
                        precision = load(column.precisions, turn * levels + level, ROWS)
                        total = multiply_add(precision, at(column.overlaps, pair * count + begin + turn), total)
                    store(column.across, pair * levels + level, total)


@inlined
def _look_ahead(sizes: Sizes, table: Table, cone: Any, pixel: int, moves_right: bool) -> None:
    """Prefetch the one new column of pixels that the next column's shadow will need."""
    side, reach = (len(sizes.span), len(sizes.taps) // 2) if moves_right else (-1, -(len(sizes.taps) // 2))
    place, spare = pixel + side * table.stride, 0 if cone is None else LANES
    for plane in range(PRECISIONS):
        for row in range(0, BLURRED_ROWS + spare, LANES):
            prefetch(table.pixels, place + reach * table.stride + plane * table.height + row)
    for plane in range(PRECISIONS, SLOPES + 2 * len(sizes.classes)):
        for row in range(0, ROWS + spare, LANES):
            prefetch(table.pixels, place + plane * table.height + row)


@inlined
def _collect(sizes: Sizes, column: Column, cone: Any, slope: Any, view: int, line: int, path: int, source: int) -> None:
    """Add one view's part of a strip, from the columns of this `source` in `work`."""
    side, span, count, found = len(sizes.side), len(sizes.span), column.windows.size // 2, column.found
    start, rows = (line * len(sizes.classes) + path) * column.levels, count_up(found, ROWS) * 0
    is_precision, is_voxel = source == len(sizes.classes), line == side * side
    for tap in range(span):
        weight = _weight(column.weights, cone, slope, count, span, line, tap, view)
        rows = multiply_add(load(column.work, (source * span + tap) * ROWS, ROWS), weight, rows)
    if cone is None:
        _add_rows(found, start, rows)
        if is_precision:
            store(column.precisions, view % LANES * ROWS, rows)
    else:
        store(cone.rows, 0, rows)
        touched = len(sizes.voxel_rows) if is_voxel else len(sizes.cell_rows)
        step = _edge(cone, line, _STEP, count, view)
        low = multiply_add(count_up(found, LANES), step, _edge(cone, line, _LOW, count, view))
        for level in range(0, cone.used // side if is_voxel else cone.used, LANES):
            row, total, high = maximum(minimum(floor(low), ROWS - touched), 0), count_up(found, LANES) * 0, low + step
            for tap in range(touched):
                total = multiply_add(overlap(low, high, row + tap), pick_near(cone.rows, 0, row, np.int32(tap)), total)
            store(found, start + level, load(found, start + level, LANES) + total)
            if is_precision:
                store(column.precisions, view % LANES * column.levels + level, total)
            low = multiply_add(count_up(found, LANES) * 0 + step, LANES, low)


@inlined
def _overlap_levels(sizes: Sizes, column: Column, cone: Cone, view: int) -> None:
    """Each cell's blurred shadow is summed up to each face of the cells above it."""
    line, count, along, none = len(sizes.side) ** 2 + 1, column.windows.size // 2, column.along, np.int32(0)
    step, zero = _edge(cone, line, _STEP, count, view), count_up(along, LANES) * 0
    for level in range(0, cone.used, LANES):
        # A cell that only the other views see gets the plain mean of these.
        precision, end = load(column.precisions, view % LANES * column.levels + level, LANES) + 1e-20, level
        low = multiply_add(count_up(along, LANES) + level, step, _edge(cone, line, _LOW, count, view))
        low, scale, below = low - floor(low), precision * (np.float32(1) / (step * step)), zero
        face = low
        for lag in range(column.lags + 1):
            within = minimum(face, ROWS - 1)
            row, total = floor(within), zero
            for tap in range(len(sizes.cell_rows)):
                summed = pick_near(cone.overlaps, LAGS + HALO - tap, row, none)
                summed = multiply_add(pick_near(cone.overlaps, HALO - tap, row, none), within - row, summed)
                total = multiply_add(overlap(low, low + step, zero + tap), summed, total)
            if lag:
                store(along, end, multiply_add(total - below, scale, load(along, end, LANES)))
                end += column.levels
            below, face = total, face + step
        store(along, end, load(along, end, LANES) + precision)


@inlined
def scatter(sizes: Sizes, table: Table, column: Column, cone: Any, has_variances: bool) -> float:
    """Make the changes that are in `moved`, and clear it. Returns what the log likelihood gained."""
    lines, classes, span, taps = len(sizes.side) ** 2, len(sizes.classes), len(sizes.span), len(sizes.taps)
    pixels, height, count, work = table.pixels, table.height, column.windows.size // 2, column.work
    slope, changes, gains = slant(read_beam(table.beam)), SLOPES + classes, count_up(work, BLURRED_ROWS) * 0
    rows, per_view, used = column.moved, as_int(0), as_int(0)
    if cone is not None:
        rows, per_view, used = cone.rows, (lines + 2) * classes * ROWS, _list_changes(column, cone)
    for begin in range(0, table.seen.size, LANES):
        views = min(LANES, table.seen.size - begin)
        if cone is not None:
            _to_rows(sizes, column, cone, used, count, begin)
        for turn in range(views):
            view, strips = begin + turn, turn * per_view
            pixel = _window(table, column.windows, view)[0]
            for tap in range(span):
                place = pixel + tap * table.stride
                whole = _weight(column.weights, cone, slope, count, span, as_int(lines), tap, view)
                signal = whole * load(rows, strips + lines * classes * ROWS, ROWS)
                _add_rows(pixels, place + changes * height, signal)
                for path in range(1, classes):
                    total = count_up(work, ROWS) * 0
                    for line in range(lines):
                        weight = _weight(column.weights, cone, slope, count, span, line, tap, view)
                        total = multiply_add(load(rows, strips + (line * classes + path) * ROWS, ROWS), weight, total)
                    _add_rows(pixels, place + (changes + path) * height, total)
                    signal = multiply_add(total, load(pixels, place + (SLOPES + path) * height, ROWS), signal)
                signal = signal * load(pixels, place + SLOPES * height, ROWS)
                store(column.scattered, (turn * span + tap) * BLURRED_ROWS + 2 * HALO, signal)
                if has_variances:
                    variance = whole * load(rows, strips + (lines + 1) * classes * ROWS, ROWS)
                    own = at(column.overlaps, lines * lines * count + view)
                    _add_rows(pixels, place + (changes + classes) * height, variance * own)
        for turn in range(views):
            pixel, first, top = _window(table, column.windows, begin + turn)
            for tap in range(span):
                blurred, start = count_up(work, BLURRED_ROWS) * 0, (turn * span + tap) * BLURRED_ROWS + HALO + taps // 2
                for lag in range(taps):
                    share = load(table.row_taps, (taps + lag) * height + top, BLURRED_ROWS)
                    blurred = multiply_add(load(column.scattered, start - lag, BLURRED_ROWS), share, blurred)
                store(work, tap * BLURRED_ROWS, blurred)
            for target in range(span + taps - 1):
                blurred, place = count_up(work, BLURRED_ROWS) * 0, pixel + (target - taps // 2) * table.stride
                for tap in range(span):
                    if 0 <= target - tap < taps:
                        share = at(table.column_taps, (first + tap) * taps + target - tap)
                        blurred = multiply_add(load(work, tap * BLURRED_ROWS, BLURRED_ROWS), share, blurred)
                before = load(pixels, place, BLURRED_ROWS)
                after = before - blurred * load(pixels, place + CURVATURES * height, BLURRED_ROWS)
                store(pixels, place, after)
                gains = multiply_add(blurred, before + after, gains)
    clear(column.moved)
    store(work, 0, gains)
    gain = 0.0
    for row in range(BLURRED_ROWS):
        gain += at(work, row)
    return gain / 2


@inlined
def _list_changes(column: Column, cone: Cone) -> int:
    end = as_int(LANES)
    for strip in range(column.moved.size // column.levels):
        for level in range(column.levels):
            put(cone.entries, end, strip)
            put(cone.entries, end + 1, level)
            end += 2 * (at(column.moved, strip * column.levels + level) != 0)
    return end


@inlined
def _to_rows(sizes: Sizes, column: Column, cone: Cone, end: int, count: int, begin: int) -> None:
    """Resample the changes for a vector of views. Few cells change, so they are taken one by one."""
    lines, classes = len(sizes.side) ** 2, len(sizes.classes)
    starts = count_up(column.work, LANES) * ((lines + 2) * classes * ROWS)
    clear(cone.rows)
    for entry in range(LANES, end, 2):
        strip, level = as_int(at(cone.entries, entry)), as_int(at(cone.entries, entry + 1))
        line, value = strip // classes, at(column.moved, strip * column.levels + level)
        step = load(cone.edges, (line * EDGES + _STEP) * count + begin, LANES)
        low = multiply_add(step, level, load(cone.edges, (line * EDGES + _LOW) * count + begin, LANES))
        touched = len(sizes.voxel_rows) if line == lines else len(sizes.cell_rows)
        row = maximum(minimum(floor(low), ROWS - touched), 0)
        store(cone.entries, 0, starts + row + strip * ROWS)
        for tap in range(touched):
            store(column.work, 0, overlap(low, low + step, row + tap) * value)
            for turn in range(LANES):
                add(cone.rows, at(cone.entries, turn) + tap, at(column.work, turn))


@inlined
def _weight(weights: np.ndarray, cone: Any, slope: Any, count: int, span: int, line: int, tap: int, view: int) -> Any:
    """A line's weight in one detector column, for each row. On a tilted detector its shadow moves between rows."""
    if cone is not None:  # noqa: SIM102 (Numba drops a branch only for a plain test against None.)
        if slope:
            left, right = _edge(cone, line, _LEFT, count, view), _edge(cone, line, _RIGHT, count, view)
            return overlap(left, right, tap - count_up(weights, ROWS) * slope) * _edge(cone, line, _LENGTH, count, view)
    return at(weights, (line * span + tap) * count + view) - count_up(weights, ROWS) * 0


@inlined
def _edge(cone: Cone, line: int, which: int, count: int, view: int) -> Any:
    return at(cone.edges, (line * EDGES + which) * count + view)


@inlined
def _window(table: Table, windows: np.ndarray, view: int) -> tuple[int, int, int]:
    """Where a view's window starts in `pixels`, and its first column and row."""
    first, top = as_int(at(windows, view)), as_int(at(windows, windows.size // 2 + view))
    return (at(table.seen, view) * (table.detector[2] + 2 * table.margin) + first) * table.stride + top, first, top


@inlined
def _add_rows(pixels: np.ndarray, place: int, values: Any) -> None:
    store(pixels, place, load(pixels, place, ROWS) + values)


@inlined
def clear(array: np.ndarray) -> None:
    """Fill an array with zeros. Its length must be a whole number of vectors."""
    for start in range(0, array.size, LANES):
        store(array, start, count_up(array, LANES) * 0)
