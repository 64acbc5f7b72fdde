"""A tile of neighbouring columns of voxels along z, and where its shadows fall.

A tile is as deep as a band of slices, whose shadow fits in `ROWS` rows. In each view, that shadow lies in a *window* of
the detector. The tile has a *line* for each position of a cell in its cross-section, and from `CELL_LINES` on one for
each position of a voxel. Its *levels* are the heights that the rows can tell apart: the slices of a stack, or in a cone
the cells along z.

A line of cells has one *strip* for each class. Strip zero carries precisions and variances. Each other strip is the
length through one class, gained at the expense of the first class. A line of voxels has one strip, for the deviations.
"""

from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import NEAR, combine, load, multiply_add, pick_near, store
from gmp_model.operators._cpu.tiles import LANES, read_beam
from gmp_model.operators.footprints import (
    SHIFTED_VIEW,
    floor,
    maximum,
    minimum,
    on_detector,
    overlap,
    shadow,
    shifted,
    slant,
)
from inference.cells.kernel.indexing import at, inlined
from inference.cells.kernel.shadows import read_views

ROWS, HALO = NEAR, 8
BLURRED_ROWS = ROWS + 2 * HALO
MOST_CELLS, MOST_VOXELS = 8, 4
"""Along a tile's side."""
CELL_LINES = MOST_CELLS**2
LINES = CELL_LINES + MOST_VOXELS**2
WIDEST_WINDOW = NEAR // 2
BATCH = 8
"""So many views are worked on at once, as their windows fit in the first cache."""
GRADIENTS, CURVATURES, PRECISIONS, SLOPES = range(4)
"""The planes of a `Table`. A slope for each path, a change for each path, and a mean field's variances follow."""
LOW, STEP, INVERSE, LEFT, RIGHT, LENGTH, EDGES = range(7)
LAGS = 2 * ROWS
"""The size of each half of `Cone.overlaps`."""
# In pixels: a window has this to spare on each side, for rounding and for the bend of a fan's rays across a voxel.
SLACK = 0.02


class Sizes(NamedTuple):
    """Each size is stored as the length of a tuple, so that the compiler knows it and unrolls the loops."""

    side: tuple[int, ...]
    classes: tuple[int, ...]
    taps: tuple[int, ...]
    cell_columns: tuple[int, ...]
    voxel_columns: tuple[int, ...]
    cell_rows: tuple[int, ...]
    voxel_rows: tuple[int, ...]
    """These four are the most columns and rows of the detector that one cell and one voxel touch."""
    levels: tuple[int, ...]
    slices: tuple[int, ...]
    """These two are the most in a band, in vectors."""


class Table(NamedTuple):
    """The linearised readings, in flat float32 arrays."""

    pixels: np.ndarray
    """(view, column, plane, row). The first two planes are of the blurred signal, and start `HALO` rows earlier.

    Path zero is the deviations' line integral, and the other slopes are relative to its slope. A precision is the
    curvature of the log likelihood with respect to one pixel's line integral.
    """
    detector: tuple[int, int, int]
    margin: int
    """The number of empty columns on each side. A cone also has `HALO` empty rows at each end."""
    height: int
    stride: int
    """The distance in `pixels` from one column to the next."""
    column_taps: np.ndarray
    """(column, tap)."""
    row_taps: np.ndarray
    """(to read or to write, tap, row)."""
    column_overlaps: np.ndarray
    """The blur's autocorrelation, from lag `-WIDEST_WINDOW`."""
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
    interval: int
    """The overlap of the levels is estimated from one view in this many."""
    edges: np.ndarray
    """Scratch, (view, `EDGES`, line): where each shadow lies."""
    unsplit: np.ndarray
    """Scratch, (line of cells, level): its curvature, were its shadow never split between rows."""


class Tile(NamedTuple):
    """Its shape, and scratch for its shadows. Those of `windows` and `frames` are padded to whole vectors of views."""

    width: int
    """In voxels."""
    span: int
    """The most columns of a window."""
    places: np.ndarray
    """(x, y or size; line), in voxels from the tile's corner."""
    windows: np.ndarray
    """(first column, first row or number of columns; view), counted with the table's margins."""
    frames: np.ndarray
    """(4, view): what takes a column and a row into the window; the row and the step of the levels mid-tile."""
    firsts: np.ndarray
    """(view, line): the first column that it touches in the window."""
    weights: np.ndarray
    """(view, tap, line). After the taps comes what turns a precision that is gathered by them into a curvature."""
    blurred: np.ndarray
    """(view, column, line of cells): the weights under the blur's autocorrelation."""


@inlined
def place_windows(table: Table, tile: Tile, cone: Any, z: int, y: int, x: int, side: int) -> None:
    """For the tile that starts at this voxel. Its shadow lies between those of its corners."""
    (_, rows, columns), (_, ny, nx), count, number = table.detector, table.grid, tile.frames.size // 4, np.float32
    circle = read_beam(table.beam)
    slope, wide, deep = slant(circle), min(tile.width, nx - x), min(tile.width, ny - y)
    for view in range(0, count, LANES):
        beam, cos, sin, right, ahead = read_views(circle, table.views, view)
        first = top = cos * 0 + 1e9
        last, lows, steps = cos * 0 - 1e9, cos * 0, cos * 0
        for corner in range(4):
            place = number(x + wide * (corner & 1) - nx / 2), number(ny / 2 - y - deep * (corner >> 1))
            middle, width, _, scale = shadow(beam, cos, sin, place[0] + right, place[1] + ahead)
            left, _, low, step = on_detector(beam, middle, width * 0, scale)
            low = low + step * z
            first, last, top = minimum(first, left), maximum(last, left), minimum(top, low)
            lows, steps = lows + low, steps + step
        top = cos * 0 + z if cone is None else maximum(minimum(floor(top), rows + HALO - ROWS), -HALO)
        lean = (top + 0.5 - beam.orbit_row) * slope
        first = floor(first + lean + (min(slope, 0) * (ROWS - 1) - SLACK))
        last = floor(last + lean + (max(slope, 0) * (ROWS - 1) + SLACK))
        store(tile.windows, view, maximum(minimum(first, columns), -tile.span) + table.margin)
        store(tile.windows, count + view, top if cone is None else top + HALO)
        store(tile.windows, 2 * count + view, minimum(last - first + 1, tile.span))
        store(tile.frames, view, lean - first)
        store(tile.frames, count + view, top)
        store(tile.frames, 2 * count + view, lows * 0.25 - top)
        store(tile.frames, 3 * count + view, steps * (0.25 / side))


@inlined
def cast(sizes: Sizes, table: Table, tile: Tile, cone: Any, seen: tuple[int, int], z: int, y: int, x: int) -> None:
    """Find where each line's shadow falls in these views' windows. Lines beyond the grid repeat the last in it."""
    taps, (_, ny, nx), count, views = len(sizes.voxel_columns), table.grid, tile.frames.size // 4, table.views
    circle, weights, by_lag = read_beam(table.beam), tile.weights, table.column_overlaps
    slope, padded = slant(circle), views.size // SHIFTED_VIEW
    for line in range(0, LINES, LANES):
        size = load(tile.places, 2 * LINES + line, LANES)
        across = minimum(load(tile.places, line, LANES) + x, nx - size * 0.5) - nx / 2
        up = ny / 2 - minimum(load(tile.places, LINES + line, LANES) + y, ny - size * 0.5)
        for view in range(seen[0], seen[1]):
            beam = shifted(
                circle, at(views, 4 * padded + view), at(views, 5 * padded + view), at(views, 6 * padded + view)
            )
            place = across + at(views, 2 * padded + view), up + at(views, 3 * padded + view)
            middle, width, length, scale = shadow(beam, at(views, view), at(views, padded + view), place[0], place[1])
            left, width, low, step = on_detector(beam, middle, width * size, scale)
            left, length = left + at(tile.frames, view), length * (size * size if cone is None else size)
            columns = at(tile.windows, 2 * count + view)
            first = maximum(minimum(floor(left + min(slope, 0) * (ROWS - 1)), columns - 1), 0)
            left, start = left - first, view * (taps + 1) * LINES + line
            store(tile.firsts, view * LINES + line, first)
            for tap in range(taps):
                store(weights, start + tap * LINES, overlap(left, left + width, tap - slope * (ROWS // 2)) * length)
            own = size * 0
            for tap in range(len(sizes.cell_columns)):
                blurred = combine(weights, start, LINES, LANES, by_lag, WIDEST_WINDOW - tap, 1, sizes.cell_columns)
                own = multiply_add(blurred, load(weights, start + tap * LINES, LANES), own)
            own = own / (width * length)
            if cone is not None:
                own, edges = own * step * size, view * EDGES * LINES + line
                store(cone.edges, edges + LOW * LINES, low + step * z - at(tile.frames, count + view))
                store(cone.edges, edges + STEP * LINES, step * size)
                store(cone.edges, edges + INVERSE * LINES, 1 / (step * size))
                if slope:
                    store(cone.edges, edges + LEFT * LINES, left)
                    store(cone.edges, edges + RIGHT * LINES, left + width)
                    store(cone.edges, edges + LENGTH * LINES, length)
            store(weights, start + taps * LINES, own if line < CELL_LINES else size)
            for column in range(columns if line < CELL_LINES else 0):
                total = size * 0
                for tap in range(len(sizes.cell_columns)):
                    # The autocorrelation is even.
                    share = pick_near(by_lag, 0, first, np.int32(WIDEST_WINDOW + tap - column))
                    total = multiply_add(share, load(weights, start + tap * LINES, LANES), total)
                store(tile.blurred, (view * tile.span + column) * CELL_LINES + line, total)
