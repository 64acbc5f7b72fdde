"""The work of a tile that grows with the number of views, for one part of those at a time."""

from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import load, store
from gmp_model.operators._cpu.tiles import LANES, read_beam
from gmp_model.operators.footprints import slant
from inference.cells.kernel import crew
from inference.cells.kernel.indexing import as_int, called, clear, further, inlined, never_inline, put
from inference.cells.kernel.interplay import SECTORS, Interplay, add_views, overlap_group
from inference.cells.kernel.strips import Batch, Strips, collect, spread
from inference.cells.kernel.tile import (
    BATCH,
    CELL_LINES,
    CURVATURES,
    GRADIENTS,
    PRECISIONS,
    ROWS,
    SLOPES,
    Sizes,
    Table,
    Tile,
    cast,
)
from inference.cells.kernel.windows import look_ahead, read, write

GATHER, OVERLAP, SCATTER = range(3)
"""The jobs. Their arguments are the tile's y and x, a group of lines, and whether there are variances."""
# A helper returns to Python when it has looked for work in vain so often, which takes some milliseconds.
_PATIENCE = 2**22


class Shared(NamedTuple):
    """Scratch. Each part has a copy of the `sums`, the `windows` and the `work`, which lies `stride` after the last."""

    tile: Tile
    strips: Strips
    play: Interplay
    board: np.ndarray
    stride: int
    sums: np.ndarray
    """The memory of all that is summed over the views."""
    windows: np.ndarray
    """The values of a `Batch`."""
    work: np.ndarray
    gains: np.ndarray
    """What each part's scattering added to the log likelihood."""


@called
def serve(sizes: Sizes, table: Table, cone: Any, shared: Shared, z: int, own: tuple[int, int]) -> None:
    """The leader, whose `own` parts are all, sees one job through. A helper stays for a while.

    `z` is the band's first slice.
    """
    never_inline()
    board, views, parts, leads, idle = shared.board, table.seen.size, crew.num_parts(shared.board), own[0] == 0, 0
    while leads or idle < _PATIENCE:
        part = crew.take(board, own, leads)
        if part == crew.NO_MORE:
            return
        if part == crew.NOT_YET:
            idle += 1
            continue
        (job, one, other), seen = crew.posted(board), (part * views // parts, (part + 1) * views // parts)
        if job == GATHER:
            _gather(sizes, table, cone, shared, part * shared.stride, seen, (z, one, other))
        elif job == OVERLAP:
            sectors = part * SECTORS // parts, (part + 1) * SECTORS // parts
            overlap_group(sizes, shared.tile, shared.play, views, sectors, one)
        else:
            put(shared.gains, part, _scatter(sizes, table, cone, shared, part * shared.stride, seen, one > 0))
        crew.hand_in(board, part)


@inlined
def add_up(shared: Shared) -> None:
    """The sums of all parts, into the first's."""
    sums = shared.sums
    for part in range(1, crew.num_parts(shared.board)):
        for place in range(0, sums.size, LANES):
            store(sums, place, load(sums, place, LANES) + load(sums, part * shared.stride + place, LANES))


@inlined
def _gather(
    sizes: Sizes,
    table: Table,
    cone: Any,
    shared: Shared,
    shift: int,
    views: tuple[int, int],
    voxel: tuple[int, int, int],
) -> None:
    """Find the gradients and curvatures of the tile that starts at this `voxel`."""
    tile, windows, classes, (of_cells, of_voxels) = (
        shared.tile,
        further(shared.windows, shift),
        len(sizes.classes),
        _reaches(sizes),
    )
    lines, found = (tile.width * len(sizes.side)) ** 2, shared.strips.found
    slope, size = slant(read_beam(table.beam)), tile.span * (classes + 1) * ROWS
    planes = GRADIENTS, PRECISIONS, SLOPES + classes
    for view in range(views[0], min(views[0] + BATCH, views[1])):
        look_ahead(table, tile.windows, view, len(sizes.taps) // 2, planes)
    cast(sizes, table, tile, cone, views, voxel[0], voxel[1], voxel[2])
    clear(further(shared.sums, shift))
    for begin in range(views[0], views[1], BATCH):
        batch = Batch(begin, min(begin + BATCH, views[1]), windows, tile.span, tile.firsts, tile.weights, slope, shift)
        for view in range(begin, batch.end):
            read(sizes, table, tile.windows, view, windows, (view - begin) * size)
        add_views(sizes, table, tile, cone, shared.play, shift, begin, batch.end)
        # The next pixels arrive while these are worked on.
        for turn in range(BATCH):
            if batch.end + turn < views[1]:
                look_ahead(table, tile.windows, batch.end + turn, len(sizes.taps) // 2, planes)
            collect(sizes, of_cells, batch, cone, found, (lines * turn // BATCH, lines * (turn + 1) // BATCH))
        collect(sizes, of_voxels, batch, cone, found, (as_int(CELL_LINES), CELL_LINES + tile.width**2))


@inlined
def _scatter(
    sizes: Sizes, table: Table, cone: Any, shared: Shared, shift: int, views: tuple[int, int], has_variances: bool
) -> float:
    """Make the tile's changes. Returns what the log likelihood gained."""
    tile, windows, classes, (of_cells, of_voxels) = (
        shared.tile,
        further(shared.windows, shift),
        len(sizes.classes),
        _reaches(sizes),
    )
    lines, strips, work = (tile.width * len(sizes.side)) ** 2, shared.strips, further(shared.work, shift)
    slope, size, gain = slant(read_beam(table.beam)), tile.span * (classes + 1) * ROWS, 0.0
    clear(windows)
    for begin in range(views[0], views[1], BATCH):
        batch = Batch(begin, min(begin + BATCH, views[1]), windows, tile.span, tile.firsts, tile.weights, slope, shift)
        for turn in range(BATCH):
            if begin + turn < views[1]:
                planes = CURVATURES, SLOPES + classes, SLOPES + 2 * classes + has_variances
                look_ahead(table, tile.windows, begin + turn, len(sizes.taps) // 2, planes)
            spread(sizes, of_cells, batch, cone, strips, (lines * turn // BATCH, lines * (turn + 1) // BATCH))
        spread(sizes, of_voxels, batch, cone, strips, (as_int(CELL_LINES), CELL_LINES + tile.width**2))
        for view in range(begin, batch.end):
            gain += write(sizes, table, tile.windows, view, windows, (view - begin) * size, work, has_variances)
    return gain


@inlined
def _reaches(sizes: Sizes) -> Any:
    """For a line of cells and for one of voxels: the sizes of its strips, columns, rows and levels."""
    of_cells = sizes.classes, sizes.cell_columns, sizes.cell_rows, sizes.levels
    return of_cells, (sizes.classes[:1], sizes.voxel_columns, sizes.voxel_rows, sizes.slices)
