"""One sweep over a band of slices, a tile of columns at a time. See `interplay` for what is approximate."""

from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.native import compiled
from gmp_model.operators._cpu.tiles import read_beam
from gmp_model.operators.footprints import slant
from inference.cells.kernel.indexing import as_int, at, clear, highest_bit, inlined, lowest_bit, prefetch, put
from inference.cells.kernel.interplay import (
    GROUP,
    Interplay,
    add_views,
    begin_line,
    begin_tile,
    note,
    overlap_group,
    weigh,
)
from inference.cells.kernel.nearby import BYTE, RUN, Nearby, copy, favoured, mark, tell
from inference.cells.kernel.prior import Field, Visit, choose_rival, decide
from inference.cells.kernel.strips import Batch, Strips, collect, spread, sum_below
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
    place_windows,
)
from inference.cells.kernel.windows import look_ahead, read, write


class Scratch(NamedTuple):
    tile: Tile
    strips: Strips
    play: Interplay
    nearby: Nearby
    visit: Visit
    deviations: np.ndarray
    """(line of voxels, slice, class)."""
    windows: np.ndarray
    """The values of a `Batch`."""
    work: np.ndarray


@compiled(_nrt=False, no_cfunc_wrapper=True)
def sweep(
    sizes: Sizes, table: Table, cone: Any, deviations: np.ndarray, field: Field, scratch: Scratch,
    band: tuple[int, int], direction: int, seed: np.uint64, hints: np.ndarray, means: np.ndarray,
) -> tuple[float, float, int]:  # fmt: skip
    """As `sweeps.sweep`, for these slices. `cone` is None for a stack."""
    side, classes, (_, ny, nx), one = len(sizes.side), len(sizes.classes), table.grid, np.uint64(1)
    (tile, strips, play, nearby, visit, own_deviations, windows, work), length = scratch, (band[1] - band[0]) * side
    row, plane, is_mean_field = nx * side + 2, (nx * side + 2) * (ny * side + 2), field.chances.size > 0
    width, runs, tiles = tile.width, -(-length // RUN), (-(-ny // tile.width), -(-nx // tile.width))
    of_data, of_prior, changed, state = 0.0, 0.0, as_int(0), seed
    for turn in range(tiles[0] * tiles[1]):
        y, x = divmod(turn if direction > 0 else tiles[0] * tiles[1] - 1 - turn, tiles[1])
        y, x = y * width, x * width
        shape = band[1] - band[0], min(width, ny - y), min(width, nx - x)
        corner, first_voxel = side * (band[0] * plane + y * row + x), (band[0] * ny + y) * nx + x
        copy(sizes, field, nearby, corner, row, plane, (length + 2, shape[1] * side + 2, width * side + 2))
        _copy_voxels(
            sizes, nearby, own_deviations, deviations, hints, field.counts, first_voxel, shape, table.grid, width
        )
        is_gathered = has_moved = False
        lines, begun = shape[1] * shape[2] * side * side, as_int(-1)
        for count in range(lines * runs):
            number, run = divmod(count if direction > 0 else lines * runs - 1 - count, runs)
            down, across = divmod(number, shape[2] * side)
            line, voxel_line = down * width * side + across, down // side * width + across // side
            start, voxels = (
                corner + plane + (down + 1) * row + across + 1,
                first_voxel + down // side * nx + across // side,
            )
            own, used = (
                ((down + 1) * (width * side + 2) + across + 1) * nearby.length + 1 + run * RUN,
                length - run * RUN,
            )
            state, marks, edges = mark(sizes, field, nearby, own, voxel_line * nearby.length + run * RUN, state)
            if field.potentials.size:
                bits = favoured(field, nearby.cells, own, voxels, ny * nx, run * RUN, min(used, RUN), side)
                marks |= bits & edges if is_mean_field else bits
            within = ~np.uint64(0) >> np.uint64(max(RUN - used, 0))
            marks &= within
            while marks:
                bit = lowest_bit(marks) if direction > 0 else highest_bit(marks)
                z, mask = run * RUN + bit, one << np.uint64(bit)
                cell, voxel, marks = start + z * plane, voxels + z // side * ny * nx, marks ^ mask
                for k in range(classes):
                    put(visit.around, k, at(nearby.sums, k * RUN + bit))
                uniforms = at(nearby.uniforms, bit) * BYTE, BYTE
                state, old, new, chance = choose_rival(
                    field, visit, classes, cell, voxel, uniforms, hints, means, state
                )
                if new == old:
                    continue

                if not is_gathered:
                    _gather(sizes, table, cone, tile, windows, strips.found, play, band[0], y, x)
                    is_gathered = True
                if begun // GROUP != line // GROUP:
                    overlap_group(sizes, tile, play, table.seen.size, line // GROUP)
                if begun != line:
                    first_line = line - down % side * width * side - across % side
                    begin_line(sizes, tile, cone, play, strips.found, line, first_line)
                    begun = line
                place = (voxel_line * ROWS + z // side) * classes
                deviation = at(own_deviations, place + new) - at(own_deviations, place + old)
                move = line, z // side if cone is None else z, CELL_LINES + voxel_line, z // side, old, new, deviation
                gradient, curvature, step = weigh(sizes, play, strips.found, move)
                gain = gradient - curvature * (0.5 - chance)
                state, after, favour = decide(field, visit.odds, cell, voxel, old, new, chance, gain, state)
                if not (after or chance):
                    continue

                note(sizes, play, strips, move, step, after - chance, after * (1 - after))
                tell(nearby, own + bit, bit + direction, old, new, after - chance, after > 0.5)
                following = (mask << one if direction > 0 else mask >> one) & within
                marks |= following if is_mean_field and after > 0.5 else following & edges
                of_prior, has_moved, changed = of_prior + favour, True, changed + (after > 0.5)
                of_data += (after - chance) * gain if is_mean_field else 0.0
        if has_moved:
            gain = _scatter(sizes, table, cone, tile, windows, work, strips, is_mean_field)
            # A mean field's gain also counts its variance, which only the cells' own curvatures give.
            of_data += 0.0 if is_mean_field else gain
    return of_data, of_prior, changed


@inlined
def _copy_voxels(
    sizes: Sizes, nearby: Nearby, own: np.ndarray, deviations: np.ndarray, hints: np.ndarray, counts: np.ndarray,
    first: int, shape: tuple[int, int, int], grid: tuple[int, int, int], width: int,
) -> None:  # fmt: skip
    """Slices are often a power of two apart, and then a cache cannot keep a column of them."""
    side, classes = len(sizes.side), len(sizes.classes)
    for z in range(shape[0]):
        for y in range(shape[1]):
            start = first + (z * grid[1] + y) * grid[2]
            prefetch(counts, start * classes)
            for x in range(shape[2] if deviations.size else 0):
                for k in range(classes):
                    put(own, ((y * width + x) * ROWS + z) * classes + k, at(deviations, (start + x) * classes + k))
            for x in range(shape[2] if hints.size else 0):
                for cell in range(z * side, (z + 1) * side):
                    put(nearby.hinted, (y * width + x) * nearby.length + cell, abs(at(hints, 2 * (start + x))))


@inlined
def _gather(
    sizes: Sizes, table: Table, cone: Any, tile: Tile, windows: np.ndarray, found: np.ndarray, play: Interplay, z: int,
    y: int, x: int,
) -> None:  # fmt: skip
    """Find the gradients and curvatures of the tile that starts at this voxel."""
    place_windows(table, tile, cone, z, y, x, len(sizes.side))
    cast(sizes, table, tile, cone, z, y, x)
    for array in (found, play.totals, play.effective, play.sectors, play.felt):
        clear(array)
    if cone is not None:
        clear(play.along)
        clear(cone.unsplit)
    classes, views, (of_cells, of_voxels) = len(sizes.classes), table.seen.size, _reaches(sizes)
    lines = (tile.width * len(sizes.side)) ** 2
    slope, size = slant(read_beam(table.beam)), tile.span * (classes + 1) * ROWS
    for begin in range(0, views, BATCH):
        batch = Batch(begin, min(begin + BATCH, views), windows, tile.span, tile.firsts, tile.weights, slope)
        for view in range(begin, batch.end):
            read(sizes, table, tile.windows, view, windows, (view - begin) * size)
        add_views(sizes, table, tile, cone, play, begin, batch.end)
        # The next pixels arrive while these are worked on.
        for turn in range(BATCH):
            if batch.end + turn < views:
                planes = GRADIENTS, PRECISIONS, SLOPES + classes
                look_ahead(table, tile.windows, batch.end + turn, len(sizes.taps) // 2, planes)
            collect(sizes, of_cells, batch, cone, found, (lines * turn // BATCH, lines * (turn + 1) // BATCH))
        collect(sizes, of_voxels, batch, cone, found, (as_int(CELL_LINES), CELL_LINES + tile.width**2))
    begin_tile(sizes, cone, play)


@inlined
def _scatter(
    sizes: Sizes, table: Table, cone: Any, tile: Tile, windows: np.ndarray, work: np.ndarray, strips: Strips,
    has_variances: bool,
) -> float:  # fmt: skip
    """Make the tile's changes, and forget them. Returns what the log likelihood gained."""
    classes, views, (of_cells, of_voxels) = len(sizes.classes), table.seen.size, _reaches(sizes)
    lines = (tile.width * len(sizes.side)) ** 2
    slope, size, gain = slant(read_beam(table.beam)), tile.span * (classes + 1) * ROWS, 0.0
    if cone is not None:
        sum_below(strips)
    clear(windows)
    for begin in range(0, views, BATCH):
        batch = Batch(begin, min(begin + BATCH, views), windows, tile.span, tile.firsts, tile.weights, slope)
        for turn in range(BATCH):
            if begin + turn < views:
                planes = CURVATURES, SLOPES + classes, SLOPES + 2 * classes + has_variances
                look_ahead(table, tile.windows, begin + turn, len(sizes.taps) // 2, planes)
            spread(sizes, of_cells, batch, cone, strips, (lines * turn // BATCH, lines * (turn + 1) // BATCH))
        spread(sizes, of_voxels, batch, cone, strips, (as_int(CELL_LINES), CELL_LINES + tile.width**2))
        for view in range(begin, batch.end):
            gain += write(sizes, table, tile.windows, view, windows, (view - begin) * size, work, has_variances)
    clear(strips.moved)
    for number in range(strips.has_moved.size):
        put(strips.has_moved, number, 0)
    return gain


@inlined
def _reaches(sizes: Sizes) -> Any:
    """For a line of cells and for one of voxels: the sizes of its strips, columns, rows and levels."""
    of_cells = sizes.classes, sizes.cell_columns, sizes.cell_rows, sizes.levels
    return of_cells, (sizes.classes[:1], sizes.voxel_columns, sizes.voxel_rows, sizes.slices)
