"""One sweep over a band of slices, a tile of columns at a time. See `interplay` for what is approximate."""

from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import count_up, store
from gmp_model.operators._cpu.native import compiled
from gmp_model.operators._cpu.tiles import LANES
from inference.cells.kernel import crew
from inference.cells.kernel.indexing import as_int, at, highest_bit, inlined, lowest_bit, prefetch, put
from inference.cells.kernel.interplay import GROUP, begin_line, begin_tile, note, weigh
from inference.cells.kernel.jobs import GATHER, OVERLAP, SCATTER, Shared, add_up, serve
from inference.cells.kernel.nearby import BYTE, RUN, Nearby, copy, favoured, mark, tell
from inference.cells.kernel.prior import Field, Visit, choose_rival, decide
from inference.cells.kernel.strips import Strips, sum_below
from inference.cells.kernel.tile import CELL_LINES, ROWS, Sizes, Table, place_windows


class Scratch(NamedTuple):
    shared: Shared
    nearby: Nearby
    visit: Visit
    deviations: np.ndarray
    """(line of voxels, slice, class)."""


@compiled(_nrt=False, no_cfunc_wrapper=True)
def sweep(
    sizes: Sizes, table: Table, cone: Any, deviations: np.ndarray, field: Field, scratch: Scratch,
    band: tuple[int, int], direction: int, seed: np.uint64, hints: np.ndarray, means: np.ndarray,
    parts: tuple[int, int],
) -> tuple[float, float, int]:  # fmt: skip
    """As `sweeps.sweep`, for these slices. `cone` is None for a stack.

    If given some `parts`, this only helps another thread with those for a while. One function serves both, as two would
    each compile the jobs.
    """
    if parts[0]:
        crew.attend(scratch.shared.board, parts, True)
        serve(sizes, table, cone, scratch.shared, band[0], parts)
        crew.attend(scratch.shared.board, parts, False)
        return 0.0, 0.0, as_int(0)
    side, classes, (_, ny, nx), one = len(sizes.side), len(sizes.classes), table.grid, np.uint64(1)
    (shared, nearby, visit, own_deviations), length = scratch, (band[1] - band[0]) * side
    tile, strips, play, board = shared.tile, shared.strips, shared.play, shared.board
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
                    place_windows(table, tile, cone, band[0], y, x, side)
                    serve(sizes, table, cone, shared, band[0], crew.post(board, GATHER, y, x))
                    add_up(shared)
                    begin_tile(sizes, cone, play)
                    is_gathered = True
                if begun // GROUP != line // GROUP:
                    serve(sizes, table, cone, shared, band[0], crew.post(board, OVERLAP, line // GROUP, 0))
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
            if cone is not None:
                sum_below(strips)
            serve(sizes, table, cone, shared, band[0], crew.post(board, SCATTER, is_mean_field, 0))
            _forget(sizes, strips)
            # A mean field's gain also counts its variance, which only the cells' own curvatures give.
            for part in range(0 if is_mean_field else shared.gains.size):
                of_data += at(shared.gains, part)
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
def _forget(sizes: Sizes, strips: Strips) -> None:
    """The changes that have been made."""
    for strip in range(strips.has_moved.size):
        if at(strips.has_moved, strip):
            store(strips.moved, strip * len(sizes.levels) * LANES, count_up(strips.moved, sizes.levels) * 0)
            put(strips.has_moved, strip, 0)
