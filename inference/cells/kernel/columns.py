"""One sweep over a band of slices, a column of voxels at a time. See `strips` for what is approximate."""

import math
from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import count_up, load, multiply_add, store
from gmp_model.operators._cpu.native import compiled
from gmp_model.operators.footprints import minimum
from inference.cells.kernel.indexing import add, as_int, at, inlined, prefetch, put
from inference.cells.kernel.prior import (
    CHOSEN,
    ON_EDGE,
    Field,
    Line,
    Visit,
    choose_rival,
    decide,
    mark_rest,
    next_marked,
)
from inference.cells.kernel.strips import ROWS, Column, Sizes, Table, cast, clear, gather, scatter


class Nearby(NamedTuple):
    """A copy of the column's cells and those around it, with z innermost, so that neighbours are counted as vectors."""

    length: int
    """The length of each line, with its padding."""
    steps: np.ndarray
    weights: np.ndarray
    next_weight: float
    """The Potts weight of the next cell along z."""
    cells: np.ndarray
    """(plane, x, y, z): the probability of each class and of the border, and last the label."""
    sums: np.ndarray
    """(plane, z), for one line: the weight of each class among the neighbours, and whether any differs."""


class Scratch(NamedTuple):
    column: Column
    nearby: Nearby
    visit: Visit
    roots: np.ndarray
    """The square root of each level's precision."""
    gradient_changes: np.ndarray
    """(level, line): what the column's changes so far have done to the gradients, for an effective level of one."""


@compiled(_nrt=False, no_cfunc_wrapper=True)
def sweep(
    sizes: Sizes, table: Table, cone: Any, deviations: np.ndarray, field: Field, scratch: Scratch,
    band: tuple[int, int], direction: int, seed: np.uint64, hints: np.ndarray, means: np.ndarray,
) -> tuple[float, float, int]:  # fmt: skip
    """As `sweeps.sweep`, for these slices. `cone` is None for a stack."""
    side, classes, (_, ny, nx) = len(sizes.side), len(sizes.classes), table.grid
    (column, nearby, visit, roots, gradient_changes), lines, length = scratch, side * side, (band[1] - band[0]) * side
    row, plane, weight, is_mean_field = nx * side + 2, (nx * side + 2) * (ny * side + 2), 0.0, field.chances.size > 0
    for neighbour in range(field.weights.size):
        weight += field.weights[neighbour]
    of_data, of_prior, changed, state = 0.0, 0.0, as_int(0), seed
    for turn in range(ny * nx):
        y, x = divmod(turn if direction > 0 else ny * nx - 1 - turn, nx)
        corner, first_voxel = side * (band[0] * plane + y * row + x), (band[0] * ny + y) * nx + x
        _copy_nearby(sizes, field, nearby, corner, row, plane, length, direction * (turn % nx > 0))
        is_gathered = has_moved = False
        for count in range(lines):
            number = count if direction > 0 else lines - 1 - count
            down, across = number // side + 1, number % side + 1
            line = Line(corner + plane + down * row + across, plane, length, first_voxel, ny * nx, side)
            own = (across * (side + 2) + down) * nearby.length + 1
            _count_neighbours(sizes, nearby, visit.marks, own, length)
            state, most = mark_rest(field, visit, line, weight, hints, state)
            z = as_int(-1) if direction > 0 else length
            for _ in range(length):
                z = next_marked(visit.marks, length, z, direction)
                if z < 0:
                    break
                cell, voxel = line.start + z * plane, first_voxel + z // side * ny * nx
                bound = most if at(visit.marks, z) == CHOSEN else 1.0
                for k in range(classes):
                    put(visit.around, k, at(nearby.sums, k * nearby.length + z))
                state, old, new, chance = choose_rival(field, visit, classes, cell, voxel, bound, hints, means, state)
                if new == old:
                    continue

                if not is_gathered:
                    for ahead in range(first_voxel, band[1] * ny * nx, ny * nx):
                        prefetch(deviations, ahead * classes)
                        prefetch(field.counts, ahead * classes)
                    cast(sizes, table, column, cone, band[0], y, x)
                    gather(sizes, table, column, cone, direction)
                    _begin(sizes, column, cone, roots, gradient_changes)
                    is_gathered = True
                level, deviation = z // side if cone is None else z, np.float32(0)
                if deviations.size:
                    deviation = at(deviations, voxel * classes + new) - at(deviations, voxel * classes + old)
                move = number, level, z // side, old, new, deviation
                gradient, curvature, step = _weigh(sizes, column, cone, gradient_changes, move)
                gain = gradient - curvature * (0.5 - chance)
                state, after, favour = decide(field, visit.odds, cell, voxel, old, new, chance, gain, state)
                if not (after or chance):
                    continue

                _note(sizes, column, roots, gradient_changes, move, step, after - chance, after * (1 - after))
                _tell_neighbours(sizes, nearby, own, z, direction, old, new, after - chance, after > 0.5)
                of_prior, has_moved = of_prior + favour, True
                of_data += (after - chance) * gain if is_mean_field else 0.0
                if after > 0.5:
                    changed += 1
                    if 0 <= z + direction < length:
                        put(visit.marks, z + direction, ON_EDGE)
        if has_moved:
            gain = scatter(sizes, table, column, cone, is_mean_field)
            # A mean field's gain also counts its variance, which only the cells' own curvatures give.
            of_data += 0.0 if is_mean_field else gain
    return of_data, of_prior, changed


@inlined
def _copy_nearby(
    sizes: Sizes, field: Field, nearby: Nearby, corner: int, row: int, plane: int, length: int, slide: int
) -> None:
    """Fill `nearby`. If the last column was adjacent, `slide` is the step from it, and their overlap is reused."""
    side, planes, cells = len(sizes.side), len(sizes.classes) + 2, nearby.cells
    sheet, zero = (side + 2) * nearby.length, count_up(cells, ROWS) * 0
    size = (side + 2) * sheet
    for turn in range(side + 2):
        x = turn if slide >= 0 else side + 1 - turn
        is_known = slide != 0 and turn < 2
        for start in range(x * sheet, planes * size, size):
            for place in range(start, start + sheet, ROWS):
                store(cells, place, load(cells, place + slide * side * sheet, ROWS) if is_known else zero)
        for y in range(0 if is_known else side + 2):
            for z in range(length + 2):
                cell, place = corner + z * plane + y * row + x, x * sheet + y * nearby.length + z
                label, chance = at(field.labels, cell), at(field.chances, cell) if field.chances.size else np.float32(0)
                if field.chances.size:
                    put(cells, at(field.rivals, cell) * size + place, chance)
                put(cells, label * size + place, np.float32(1) - chance)
                put(cells, (planes - 1) * size + place, label)


@inlined
def _count_neighbours(sizes: Sizes, nearby: Nearby, marks: np.ndarray, own: int, length: int) -> None:
    """Sum each class's weight among the neighbours, and mark the cells that differ from a neighbour or the border."""
    classes, cells = len(sizes.classes), nearby.cells
    size = (len(sizes.side) + 2) ** 2 * nearby.length
    for z in range(0, length, ROWS):
        labels, zero = (classes + 1) * size + own + z, count_up(cells, ROWS) * 0
        differences, label = zero, load(cells, labels, ROWS)
        for neighbour in range(nearby.steps.size):
            differences = differences + abs(load(cells, labels + at(nearby.steps, neighbour), ROWS) - label)
        store(nearby.sums, classes * nearby.length + z, minimum(differences, ON_EDGE))
        for k in range(classes):
            total = zero
            for neighbour in range(nearby.steps.size):
                shares = load(cells, k * size + own + z + at(nearby.steps, neighbour), ROWS)
                total = multiply_add(shares, at(nearby.weights, neighbour), total)
            store(nearby.sums, k * nearby.length + z, total)
    for z in range(length):
        put(marks, z, at(nearby.sums, classes * nearby.length + z) > 0)


@inlined
def _tell_neighbours(
    sizes: Sizes, nearby: Nearby, own: int, z: int, direction: int, old: int, new: int, amount: float, swaps: bool
) -> None:
    size = (len(sizes.side) + 2) ** 2 * nearby.length
    add(nearby.cells, old * size + own + z, -amount)
    add(nearby.cells, new * size + own + z, amount)
    if swaps:
        put(nearby.cells, (len(sizes.classes) + 1) * size + own + z, new)
    if z + direction >= 0:
        add(nearby.sums, old * nearby.length + z + direction, -amount * nearby.next_weight)
        add(nearby.sums, new * nearby.length + z + direction, amount * nearby.next_weight)


@inlined
def _begin(sizes: Sizes, column: Column, cone: Any, roots: np.ndarray, gradient_changes: np.ndarray) -> None:
    """Divide out the precision, which leaves each class's effective level in the last line of `found`."""
    classes, levels = len(sizes.classes), column.levels
    last = (len(sizes.side) ** 2 + 1) * classes * levels
    clear(gradient_changes)
    for level in range(0, levels, ROWS):
        precision = load(column.found, last + level, ROWS) + 1e-30
        store(roots, level, precision)
        store(column.found, last + level, precision * 0)
        for place in range(last + levels + level, last + classes * levels, levels):
            store(column.found, place, load(column.found, place, ROWS) / precision)
        if cone is not None:
            sampled = load(column.along, column.lags * levels + level, ROWS) + 1e-30
            for place in range(level, column.lags * levels, levels):
                store(column.along, place, load(column.along, place, ROWS) / sampled)
    for level in range(levels):
        put(roots, level, math.sqrt(at(roots, level)))


@inlined
def _weigh(
    sizes: Sizes, column: Column, cone: Any, gradient_changes: np.ndarray, move: Any
) -> tuple[float, float, float]:
    """The gradient and curvature of a move, and the step in effective level that it makes."""
    (line, level, voxel, old, new, deviation), side, classes = move, len(sizes.side), len(sizes.classes)
    lines, levels, found = side * side, column.levels, column.found
    own, last = line * classes * levels + level, (lines + 1) * classes * levels + level
    step = at(found, last + new * levels) - at(found, last + old * levels) + deviation
    gradient = (
        at(found, own + new * levels)
        - at(found, own + old * levels)
        + step * at(gradient_changes, level * lines + line)
    )
    gradient += deviation / side**3 * at(found, lines * classes * levels + voxel)
    alone = at(column.across, line * (lines + 1) * levels + level) * at(column.along, level)
    if not deviation:
        return gradient, step * step * alone, step
    # The deviation falls along the voxel's shadow, which is about the mean of its cells'.
    across, along = np.float32(0), at(column.along, level)
    for other in range(lines):
        across += at(column.across, (max(line, other) * lines + min(line, other)) * levels + level)
    if cone is not None:
        along = np.float32(0)
        for near in range(voxel * side, (voxel + 1) * side):
            lag = abs(near - level)
            along += at(column.along, lag * levels + min(near, level)) / np.float32(side) if lag < column.lags else 0
    own_step = step - deviation
    return gradient, own_step * own_step * alone + deviation * (own_step + step) * across * along / lines, step


@inlined
def _note(
    sizes: Sizes, column: Column, roots: np.ndarray, gradient_changes: np.ndarray, move: Any, step: float,
    amount: float, variance: float,
) -> None:  # fmt: skip
    """Keep an `amount` of a move for `scatter`, and let it act on the rest of the column."""
    (line, level, voxel, old, new, deviation), side, classes = move, len(sizes.side), len(sizes.classes)
    lines, levels, moved = side * side, column.levels, column.moved
    if old:
        add(moved, (line * classes + old) * levels + level, -amount)
    if new:
        add(moved, (line * classes + new) * levels + level, amount)
    add(moved, lines * classes * levels + voxel, amount * deviation / side**3)
    add(moved, (lines + 1) * classes * levels + level, variance * step * step * at(column.along, level))
    scale = np.float32(-amount * step) / at(roots, level)
    for other in range(lines):
        pair = max(line, other) * lines + min(line, other)
        put(column.work, other, scale * at(column.across, pair * levels + level))
    for near in range(max(level - column.lags + 1, 0), min(level + column.lags, levels)):
        share = at(column.along, abs(near - level) * levels + min(near, level)) * at(roots, near)
        for other in range(lines):
            add(gradient_changes, near * lines + other, share * at(column.work, other))
