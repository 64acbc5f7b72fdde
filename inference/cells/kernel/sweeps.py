"""One sweep over lines of cells, each weighed exactly: by Metropolis moves, or by the mean field's update."""

from typing import NamedTuple

import numpy as np

from gmp_model.operators._cpu.native import compiled
from inference.cells.kernel.changes import Patch, Readings, apply, weigh
from inference.cells.kernel.indexing import as_int, inlined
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
from inference.cells.kernel.shadows import Geometry, Shadows, cast


class Scratch(NamedTuple):
    shadows: Shadows
    patch: Patch
    visit: Visit


@compiled(_nrt=False, no_cfunc_wrapper=True)
def sweep(
    geometry: Geometry, has_poses: bool | None, readings: Readings, field: Field, scratch: Scratch,
    lines: tuple[int, int], direction: int, seed: np.uint64, hints: np.ndarray, means: np.ndarray,
) -> tuple[float, float, int]:  # fmt: skip
    """Visit each cell of these `lines`, in rising or falling `direction`.

    Returns what the log likelihood gained, what the prior did with the entropy of a mean field, and how many labels
    changed. `hints` are for a mean field: (voxel, 2), the rough gradient and curvature of a cell's value.
    """
    side, classes, (shadows, patch, visit) = geometry.factors[2], readings.num_classes, scratch
    of_data, of_prior, changed, state = 0.0, 0.0, as_int(0), seed
    for turn in range(lines[1] - lines[0]):
        number = lines[0] + turn if direction > 0 else lines[1] - 1 - turn
        line = Line(field.lines[number, 0], 1, field.length, field.lines[number, 1], 1, side)
        state, most = mark_rest(field, visit, line, _mark_edges(field, visit.marks, line.start), hints, state)
        x = as_int(-1) if direction > 0 else field.length
        for _ in range(field.length):
            x = next_marked(visit.marks, field.length, x, direction)
            if x < 0:
                break
            cell, voxel = line.start + x, line.first_voxel + x // side
            _count_neighbours(field, visit.around, cell)
            uniforms = 0.0, most if visit.marks[x] == CHOSEN else 1.0
            state, old, new, chance = choose_rival(field, visit, classes, cell, voxel, uniforms, hints, means, state)
            if new == old:
                continue

            cast(geometry, has_poses, shadows, field.lines[number, 2], field.lines[number, 3], x)
            gradient, curvature, used = weigh(geometry, readings, shadows, patch, voxel, old, new)
            gain = gradient - curvature * (0.5 - chance)
            state, after, favour = decide(field, visit.odds, cell, voxel, old, new, chance, gain, state)
            if not (after or chance):
                continue

            apply(geometry, readings, shadows, patch, used, voxel, old, new, after - chance, after * (1 - after))
            of_data += (after - chance) * gain
            of_prior += favour
            if after > 0.5:
                changed += 1
                if 0 <= x + direction < field.length:
                    visit.marks[x + direction] = ON_EDGE
    return of_data, of_prior, changed


@inlined
def _mark_edges(field: Field, marks: np.ndarray, start: int) -> float:
    """Mark the cells of a line that differ from a neighbour. Returns the weight of all of a cell's neighbours."""
    labels, border, total = field.labels, field.log_weights.size, 0.0
    for x in range(field.length):
        marks[x] = 0
    marks[0] = marks[field.length - 1] = ON_EDGE
    for neighbour in range(field.steps.size):
        step = field.steps[neighbour]
        if labels[start + step + field.length // 2] != border:
            total += field.weights[neighbour]
            own, other = np.uintp(start), np.uintp(start + step)
            for x in range(np.uintp(field.length)):
                marks[x] |= np.uint8(labels[own + x] != labels[other + x])
    return total


@inlined
def _count_neighbours(field: Field, around: np.ndarray, cell: int) -> None:
    for k in range(around.size):
        around[k] = 0
    for neighbour in range(field.steps.size):
        other, weight = np.uintp(cell + field.steps[neighbour]), field.weights[neighbour]
        if field.chances.size and field.chances[other]:
            around[field.rivals[other]] += weight * field.chances[other]
            weight -= weight * field.chances[other]
        around[field.labels[other]] += weight
