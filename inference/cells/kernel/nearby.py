"""The prior's side of the sweep by columns: which of a tile's cells are worth a visit, for a vector of them at once."""

from typing import NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import (
    SQUARE,
    copy_transposed,
    count_up,
    load,
    load_bytes,
    multiply_add,
    positive_bits,
    store,
)
from gmp_model.operators.footprints import maximum, minimum
from inference.cells.kernel.indexing import add, at, inlined, put
from inference.cells.kernel.prior import WORTH_WEIGHING, Field, random_bits
from inference.cells.kernel.tile import Sizes

RUN = 64
"""So many cells of a line are looked at together, and each has one bit of a mask."""
BYTE = 1 / 256
LABELS, RIVALS, CHANCES, COPIED = range(4)
# Beyond this lead of a label, a cell is visited only if the first byte of its uniform is zero.
_SURE_LEAD = 20


class Nearby(NamedTuple):
    """A copy of the tile's cells and those around it, with z innermost."""

    length: int
    """Of each line, with its padding."""
    size: int
    """Of each plane."""
    steps: np.ndarray
    weights: np.ndarray
    next_weight: float
    """The Potts weight of the next cell along z."""
    next_sway: float
    """The most that a move of that cell can multiply the odds of two labels by."""
    cells: np.ndarray
    """(plane, y, x, z): the planes that are `COPIED`, and then the probability of each class."""
    sums: np.ndarray
    """(class, cell of a run): the weight of each class among the neighbours."""
    words: np.ndarray
    uniforms: np.ndarray
    """The same memory as `words`: the first byte of the uniform that decides what each cell of a run is proposed."""
    hinted: np.ndarray
    """(line of voxels, z): positive where a mean field has a hint."""
    work: np.ndarray


@inlined
def copy(
    sizes: Sizes, field: Field, nearby: Nearby, corner: int, row: int, plane: int, shape: tuple[int, int, int]
) -> None:
    """Fill `nearby` with a block of cells of this `shape`, which begins at the flat index `corner`."""
    cells, size, length, work, is_mean_field = nearby.cells, nearby.size, nearby.length, nearby.work, field.chances.size
    for y in range(shape[1]):
        # A square of lines is written, and the next y overwrites those beyond the block.
        start = y * shape[2] * length
        for z in range(shape[0]):
            # The last plane is all border, so a vector may end at its end.
            cell = min(corner + z * plane + y * row, field.labels.size - SQUARE)
            store(work, z * SQUARE, load_bytes(field.labels, cell, SQUARE))
            if is_mean_field:
                store(work, (RIVALS * length + z) * SQUARE, load_bytes(field.rivals, cell, SQUARE))
                store(work, (CHANCES * length + z) * SQUARE, load(field.chances, cell, SQUARE))
        for which in range(COPIED if is_mean_field else 1):
            for z in range(0, shape[0], SQUARE):
                copy_transposed(cells, which * size + start + z, length, work, (which * length + z) * SQUARE, SQUARE)
        for place in range(start, start + shape[2] * length, SQUARE):
            for k in range(len(sizes.classes)):
                share = maximum(1 - abs(load(cells, place, SQUARE) - k), 0)
                if is_mean_field:
                    is_rival = maximum(1 - abs(load(cells, RIVALS * size + place, SQUARE) - k), 0)
                    share = multiply_add(is_rival - share, load(cells, CHANCES * size + place, SQUARE), share)
                store(cells, (COPIED + k) * size + place, share)


@inlined
def mark(
    sizes: Sizes, field: Field, nearby: Nearby, own: int, hinted: int, state: np.uint64
) -> tuple[np.uint64, np.uint64, np.uint64]:
    """For the run that begins at `own`: the cells to visit, and those to visit once the cell before them has moved.

    A draw passes over a cell only where its uniform is sure to propose no change. It is as if all were visited.
    """
    classes, cells, zero = len(sizes.classes), nearby.cells, count_up(nearby.cells, RUN) * 0
    for k in range(classes):
        summed, start = zero, (COPIED + k) * nearby.size + own
        for neighbour in range(nearby.steps.size):
            summed = multiply_add(
                load(cells, start + at(nearby.steps, neighbour), RUN), at(nearby.weights, neighbour), summed
            )
        store(nearby.sums, k * RUN, summed)
    label, best, present = load(cells, own, RUN), zero - 1e30, zero
    for k in range(classes):
        odds, is_own = zero + at(field.log_weights, k), maximum(1 - abs(label - k), 0)
        for other in range(classes):
            odds = multiply_add(
                load(nearby.sums, other * RUN, RUN), field.couplings[np.uintp(k), np.uintp(other)], odds
            )
        best, present = maximum(best, odds - is_own * 1e30), multiply_add(odds, is_own, present)
    lead = present - best
    if field.chances.size:
        unlike = zero
        for neighbour in range(nearby.steps.size):
            unlike = unlike + abs(load(cells, own + at(nearby.steps, neighbour), RUN) - label)
        edges = positive_bits(unlike)
        unsure = positive_bits(load(cells, CHANCES * nearby.size + own, RUN) + load(nearby.hinted, hinted, RUN))
        return state, unsure | edges & positive_bits(0.001 - WORTH_WEIGHING - lead), edges
    for word in range(RUN // 8):
        state, bits = random_bits(state)
        put(nearby.words, word, bits)
    # No other label is proposed more often than exp(-lead), and (1 + lead / 64) ** 64 is below exp(lead).
    bound = minimum(maximum(lead, 0), _SURE_LEAD) * (1 / 64) + 1
    for _ in range(6):
        bound = bound * bound
    bound, most = bound * load_bytes(nearby.uniforms, 0, RUN), 1.001 * (classes - 1) / BYTE
    return state, positive_bits(most - bound), positive_bits(most * nearby.next_sway - bound)


@inlined
def favoured(
    field: Field, cells: np.ndarray, own: int, first: int, step: int, z: int, count: int, side: int
) -> np.uint64:
    """The cells of a run where a term favours another class, so that the bound of `mark` does not hold."""
    classes, marks = field.log_weights.size, np.uint64(0)
    for bit in range(count):
        start = (first + (z + bit) // side * step) * classes
        present = at(field.potentials, start + int(at(cells, own + bit)))
        for k in range(classes):
            marks |= np.uint64(at(field.potentials, start + k) > present) << np.uint64(bit)
    return marks


@inlined
def tell(nearby: Nearby, own: int, following: int, old: int, new: int, amount: float, swaps: bool) -> None:
    """Of a move at `own`. Of its neighbours in the run, only the `following` cell is yet to be visited."""
    add(nearby.cells, (COPIED + old) * nearby.size + own, -amount)
    add(nearby.cells, (COPIED + new) * nearby.size + own, amount)
    put(nearby.cells, own, new if swaps else old)
    if np.uintp(following) < np.uintp(RUN):
        add(nearby.sums, old * RUN + following, -amount * nearby.next_weight)
        add(nearby.sums, new * RUN + following, amount * nearby.next_weight)
