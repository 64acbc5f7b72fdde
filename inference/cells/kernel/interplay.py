"""How the cells of one tile act on each other through the readings, until their changes are projected.

This is the one approximation of the sweep by columns. The curvature between two cells is taken as a product of three
factors: the overlap of their shadows across the rows, their overlap along the rows, and each class's effective
attenuation. The first is summed over the views of each of `SECTORS` directions. Those sums are weighted by the tile's
precision at each level, and scaled so that each cell has the curvature that was gathered for it.
"""

from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import combine, count_up, load, multiply_add, pick_near, store, total
from gmp_model.operators._cpu.tiles import LANES
from gmp_model.operators.footprints import floor, maximum, minimum, overlap, root
from inference.cells.kernel.indexing import add, at, clear, further, inlined, put
from inference.cells.kernel.strips import Strips
from inference.cells.kernel.tile import CELL_LINES, HALO, LAGS, LINES, PRECISIONS, ROWS, SLOPES, Sizes, Table, Tile
from inference.cells.kernel.windows import locate

SECTORS, GROUP = 8, 16
# A level that the tile's middle does not see borrows this share of what all levels have.
_BORROWED = 1e-6
_ROOTS, _ALONE, _SHARED, _UNSPLIT, OWN = range(5)


class Interplay(NamedTuple):
    """Scratch."""

    lags: int
    """Levels interact if they are fewer than this apart."""
    totals: np.ndarray
    """(class, row): the windows' precision, and its product with each relative slope."""
    effective: np.ndarray
    """(class, level): the same by level, and in the end each class's effective attenuation."""
    sectors: np.ndarray
    """(sector, level): its share of the precision."""
    along: np.ndarray
    """(lag, level): the overlap of a level with one above it. After the last lag, its mean overlap within its voxel.

    A cone first adds them up over some views, by precision, and keeps the sum of those precisions in the last place.
    """
    across: np.ndarray
    """(sector, line of the present group, line of cells): the mean overlap of the two."""
    own: np.ndarray
    """(`OWN`, level), for the present line: its scale, its curvature, and its curvature with its voxel.

    Last comes the share of its curvature that is left once its shadow is split between rows.
    """
    felt: np.ndarray
    """(level, line of cells): what the changes at each level have done to the gradients there, before that scale."""
    work: np.ndarray


@inlined
def add_views(
    sizes: Sizes, table: Table, tile: Tile, cone: Any, play: Interplay, shift: int, begin: int, end: int
) -> None:
    """Add up the precisions of these views' windows, in the sums that lie a `shift` further on."""
    classes, levels, count = len(sizes.classes), len(sizes.levels) * LANES, tile.frames.size // 4
    work, totals = further(play.work, shift), further(play.totals, shift)
    effective, sectors = further(play.effective, shift), further(play.sectors, shift)
    for view in range(begin, end):
        (pixel, _, _, columns), sector = (
            locate(table, tile.windows, view),
            (SECTORS * (view + 1) - 1) // table.seen.size,
        )
        for k in range(classes):
            mean = count_up(work, ROWS) * 0
            for column in range(columns):
                place = pixel + column * table.stride
                precision = load(table.pixels, place + PRECISIONS * table.height, ROWS)
                mean = mean + (
                    precision * load(table.pixels, place + (SLOPES + k) * table.height, ROWS) if k else precision
                )
            mean = mean * (np.float32(1) / np.float32(columns))
            store(work, k * ROWS, mean)
            store(totals, k * ROWS, load(totals, k * ROWS, ROWS) + mean)
        for level in range(0, levels, LANES):
            middle = count_up(work, LANES) + level
            if cone is not None:
                middle = multiply_add(
                    middle + 0.5, at(tile.frames, 3 * count + view), at(tile.frames, 2 * count + view)
                )
            row = maximum(minimum(middle, ROWS - 1), 0)
            for k in range(classes):
                place, mean = k * levels + level, pick_near(work, k * ROWS, row, np.int32(0))
                store(effective, place, load(effective, place, LANES) + mean)
            place, precision = sector * levels + level, pick_near(work, 0, row, np.int32(0))
            store(sectors, place, load(sectors, place, LANES) + precision)
            if cone is not None:  # noqa: SIM102 (Numba drops a branch only for a plain test against None.)
                if view % cone.interval == 0:
                    step = at(tile.frames, 3 * count + view)
                    _overlap_levels(
                        sizes,
                        cone.overlaps,
                        further(play.along, shift),
                        play.lags,
                        level,
                        middle - step * 0.5,
                        step,
                        precision,
                    )


@inlined
def _overlap_levels(
    sizes: Sizes, overlaps: np.ndarray, along: np.ndarray, lags: int, level: int, low: Any, step: Any, precision: Any
) -> None:
    """Each cell's blurred shadow is summed up to each face of the cells above it."""
    # A cell that only the other views see gets the plain mean of these.
    precision, low, none = precision + 1e-20, low - floor(low), np.int32(0)
    face, scale, below = low, precision * (np.float32(1) / (step * step)), low * 0
    for lag in range(lags + 1):
        within = minimum(face, ROWS - 1)
        row, summed = floor(within), low * 0
        for tap in range(len(sizes.cell_rows)):
            part = pick_near(overlaps, LAGS + HALO - tap, row, none)
            part = multiply_add(pick_near(overlaps, HALO - tap, row, none), within - row, part)
            summed = multiply_add(overlap(low, low + step, np.float32(tap)), part, summed)
        if lag:
            store(along, level, multiply_add(summed - below, scale, load(along, level, LANES)))
            level += len(sizes.levels) * LANES
        below, face = summed, face + step
    store(along, level, load(along, level, LANES) + precision)


@inlined
def begin_tile(sizes: Sizes, cone: Any, play: Interplay) -> None:
    """Once all views are added, turn the sums into means and shares."""
    side, levels, along = len(sizes.side), len(sizes.levels) * LANES, play.along
    clear(play.felt)
    least = total(load(play.totals, 0, ROWS)) * _BORROWED + 1e-30
    for level in range(0, levels, LANES):
        inverse = 1 / (load(play.effective, level, LANES) + least)
        store(play.effective, level, inverse * 0)
        for k in range(1, len(sizes.classes)):
            own = load(play.effective, k * levels + level, LANES) + total(load(play.totals, k * ROWS, ROWS)) * _BORROWED
            store(play.effective, k * levels + level, own * inverse)
        for place in range(level, SECTORS * levels, levels):
            store(play.sectors, place, (load(play.sectors, place, LANES) + least / SECTORS) * inverse)
        if cone is not None:
            inverse = 1 / (load(along, play.lags * levels + level, LANES) + 1e-30)
            for place in range(level, play.lags * levels, levels):
                store(along, place, load(along, place, LANES) * inverse)
    if cone is not None:
        for level in range(levels // side * side):
            shared = np.float32(0)
            for near in range(level // side * side, (level // side + 1) * side):
                lag = abs(near - level)
                shared += at(along, lag * levels + min(near, level)) if lag < play.lags else np.float32(0)
            put(along, play.lags * levels + level, shared / side)


@inlined
def overlap_group(sizes: Sizes, tile: Tile, play: Interplay, views: int, sectors: tuple[int, int], group: int) -> None:
    """Find how the shadows of a `GROUP` of lines overlap all others. They share what is read into the first cache."""
    taps, first = len(sizes.voxel_columns), group * GROUP
    for sector in range(sectors[0], sectors[1]):
        begin, end = sector * views // SECTORS, (sector + 1) * views // SECTORS
        scale = np.float32(1) / np.float32(max(end - begin, 1))
        for line in range(first, min(first + GROUP, (tile.width * len(sizes.side)) ** 2)):
            summed = count_up(tile.blurred, CELL_LINES) * 0
            for view in range(begin, end):
                start = (view * tile.span + at(tile.firsts, view * LINES + line)) * CELL_LINES
                own = view * (taps + 1) * LINES + line
                summed = summed + combine(
                    tile.blurred, start, CELL_LINES, CELL_LINES, tile.weights, own, LINES, sizes.cell_columns
                )
            store(play.across, _across(line, sector), summed * scale)


@inlined
def _across(line: int, sector: int) -> int:
    """Threads write different sectors, so a spare line keeps those apart in the cache."""
    return (sector * (GROUP + 1) + (line & (GROUP - 1))) * CELL_LINES


@inlined
def begin_line(sizes: Sizes, tile: Tile, cone: Any, play: Interplay, found: np.ndarray, line: int, corner: int) -> None:
    """For a line of the present group, whose voxel's first line is `corner`. Its strip zero in `found` is used up."""
    side, classes, levels = len(sizes.side), len(sizes.classes), len(sizes.levels) * LANES
    for level in range(0, levels, LANES):
        alone = shared = count_up(found, LANES) * 0
        for sector in range(SECTORS):
            share, start, within = (
                load(play.sectors, sector * levels + level, LANES),
                _across(line, sector),
                np.float32(0),
            )
            for other in range(side * side):
                within += at(play.across, start + corner + other // side * tile.width * side + other % side)
            alone, shared = (
                multiply_add(share, at(play.across, start + line), alone),
                multiply_add(share, within, shared),
            )
        curvature = load(found, line * classes * levels + level, LANES)
        scale = curvature / (alone * load(play.along, level, LANES) + 1e-30)
        store(found, line * classes * levels + level, count_up(found, LANES) * 0)
        unsplit = curvature if cone is None else load(cone.unsplit, line * levels + level, LANES)
        store(play.own, _UNSPLIT * levels + level, curvature / (unsplit + 1e-30))
        store(play.own, _ROOTS * levels + level, root(maximum(scale, 0)))
        store(play.own, _ALONE * levels + level, curvature)
        shared = shared * scale * load(play.along, play.lags * levels + level, LANES)
        store(play.own, _SHARED * levels + level, shared * (1 / side**2))


@inlined
def weigh(sizes: Sizes, play: Interplay, found: np.ndarray, move: Any) -> tuple[float, float, float]:
    """The gradient and curvature of a move, and the step in effective attenuation that it makes."""
    (line, level, voxel_line, voxel, old, new, deviation), classes = move, len(sizes.classes)
    levels, felt = len(sizes.levels) * LANES, np.float32(0)
    for near in range(max(level - play.lags + 1, 0), min(level + play.lags, levels)):
        felt += at(play.along, abs(near - level) * levels + min(near, level)) * at(play.felt, near * CELL_LINES + line)
    own, own_step = line * classes * levels + level, at(play.effective, new * levels + level)
    own_step -= at(play.effective, old * levels + level)
    step = own_step + deviation
    gradient = at(found, own + new * levels) - at(found, own + old * levels)
    gradient += deviation * np.float32(1 / len(sizes.side) ** 3) * at(found, voxel_line * classes * levels + voxel)
    # The deviation falls along the voxel's shadow, which is about the mean of its cells'.
    curvature = own_step * own_step * at(play.own, _ALONE * levels + level)
    curvature += deviation * (own_step + step) * at(play.own, _SHARED * levels + level)
    return gradient + step * at(play.own, _ROOTS * levels + level) * felt, curvature, step


@inlined
def note(sizes: Sizes, play: Interplay, strips: Strips, move: Any, step: float, amount: float, variance: float) -> None:
    """Keep an `amount` of a move for the projection, and let it act on the rest of the tile."""
    (line, level, voxel_line, voxel, old, new, deviation), classes = move, len(sizes.classes)
    levels, moved = len(sizes.levels) * LANES, strips.moved
    has_moved, had_variance = strips.has_moved, at(strips.has_moved, line * classes)
    # The first class has no strip, so its amount is zero.
    add(moved, (line * classes + old) * levels + level, -amount * (old > 0))
    add(moved, (line * classes + new) * levels + level, amount * (new > 0))
    add(moved, line * classes * levels + level, variance * step * step * at(play.own, _UNSPLIT * levels + level))
    add(moved, voxel_line * classes * levels + voxel, amount * deviation * (1 / len(sizes.side) ** 3))
    put(has_moved, line * classes + old, 1)
    put(has_moved, line * classes + new, 1)
    put(has_moved, line * classes, had_variance | (variance > 0))
    put(has_moved, voxel_line * classes, at(has_moved, voxel_line * classes) | (deviation != 0))
    across = count_up(moved, CELL_LINES) * 0
    for sector in range(SECTORS):
        share = at(play.sectors, sector * levels + level)
        across = multiply_add(load(play.across, _across(line, sector), CELL_LINES), share, across)
    scale, felt = np.float32(-amount * step) * at(play.own, _ROOTS * levels + level), level * CELL_LINES
    store(play.felt, felt, multiply_add(across, scale, load(play.felt, felt, CELL_LINES)))
