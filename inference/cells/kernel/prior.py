"""What the sweeps share: which cells of a line they visit, the prior's odds and proposal, and the decision."""

import math
from typing import NamedTuple

import numpy as np

from gmp_model.operators._cpu.native import compiled
from inference.cells.kernel.indexing import as_int, at, inlined, put

# The mean field leaves a sure cell alone unless its rival's log odds may be above this, and drops a rival below that.
WORTH_WEIGHING, _LEAST_CHANCE = -4.0, 0.01
ON_EDGE, CHOSEN = 1, 2


class Field(NamedTuple):
    """The cells and their prior. Arrays on the cells are flat, within a border that holds the label `num_classes`."""

    labels: np.ndarray
    rivals: np.ndarray
    chances: np.ndarray
    """The mean field gives each cell one rival to its label, with this probability. A draw leaves both empty."""
    counts: np.ndarray
    """(voxel, class): how many of its cells each class has."""
    lines: np.ndarray
    """For each line of cells along the last axis: where it starts, its first voxel, and its z and y."""
    length: int
    steps: np.ndarray
    weights: np.ndarray
    """The flat step to each neighbour, and its weight."""
    couplings: np.ndarray
    log_weights: np.ndarray
    potentials: np.ndarray
    """(voxel, class), for one cell; or empty."""


class Line(NamedTuple):
    """Cells along one axis."""

    start: int
    step: int
    length: int
    first_voxel: int
    voxel_step: int
    side: int
    """How many of them a voxel has."""


class Visit(NamedTuple):
    """Scratch for a line."""

    marks: np.ndarray
    """Why each cell is visited, or zero."""
    around: np.ndarray
    odds: np.ndarray
    """These two hold a number for each class and the border."""


@compiled
def gain_of_rivals(field: Field) -> float:
    """What a mean field's rivals add to the couplings of its labels, with their entropy."""
    found, border = 0.0, len(field.couplings)
    for cell in range(field.chances.size):
        chance = np.float64(at(field.chances, cell))
        if chance == 0:
            continue
        label, rival = as_int(at(field.labels, cell)), as_int(at(field.rivals, cell))
        found += _entropy(chance)
        for number in range(field.steps.size):
            other = cell + at(field.steps, number)
            # A pair is met from both sides, so the part that is theirs together counts half.
            half, weight = at(field.chances, other) / 2, chance * at(field.weights, number)
            for which in range(2):
                theirs = at(field.rivals, other) if which else at(field.labels, other)
                if theirs != border:
                    gain = at(field.couplings, rival * border + theirs) - at(field.couplings, label * border + theirs)
                    found += weight * gain * (half if which else 1 - half)
    return found


@inlined
def mark_rest(
    field: Field, visit: Visit, line: Line, weight: float, hints: np.ndarray, state: np.uint64
) -> tuple[np.uint64, float]:
    """Once the edges are marked. The other cells have neighbours of this total `weight`."""
    if field.chances.size:
        _mark_unsure(field.chances, visit.marks, line, hints)
        return state, 1.0
    return _mark_chosen(field, visit, line, weight, state)


@inlined
def _mark_unsure(chances: np.ndarray, marks: np.ndarray, line: Line, hints: np.ndarray) -> None:
    for x in range(line.length):
        put(marks, x, at(marks, x) | np.uint8(at(chances, line.start + x * line.step) > 0))
    for voxel in range(line.length // line.side):
        if at(hints, 2 * (line.first_voxel + voxel * line.voxel_step)):
            for x in range(voxel * line.side, (voxel + 1) * line.side):
                put(marks, x, ON_EDGE)


@inlined
def _mark_chosen(field: Field, visit: Visit, line: Line, weight: float, state: np.uint64) -> tuple[np.uint64, float]:
    """A cell amid its own class is proposed a change with a small probability, of which this returns a bound.

    Choosing cells with that probability by geometric skips, and scaling their uniform by it, is as if all were visited.
    """
    most, num_classes = 1e-12, field.log_weights.size
    for label in range(num_classes):
        for k in range(num_classes):
            visit.odds[k] = field.log_weights[k] + weight * field.couplings[k, label]
        total, leaving = _exponentiate(visit.odds, visit.around, num_classes), 0.0
        for k in range(num_classes):
            leaving += _chance_of_proposing(visit.around, total, label, k)
        most = min(max(most, leaving), 1 - 1e-12)
    for x in range(line.length if field.potentials.size else 0):
        first = (line.first_voxel + x // line.side * line.voxel_step) * num_classes
        own = field.potentials[first + field.labels[line.start + x * line.step]]
        # The bound does not hold where a term favours another class.
        for k in range(num_classes):
            visit.marks[x] |= np.uint8(field.potentials[first + k] > own)
    place, scale = -1.0, 1 / math.log1p(-most)
    while True:
        state, uniform = _uniform(state)
        place += 1 + np.floor(math.log1p(-uniform) * scale)
        if place >= line.length:
            return state, most
        visit.marks[int(place)] |= CHOSEN


@inlined
def next_marked(marks: np.ndarray, length: int, x: int, direction: int) -> int:
    """Or -1 at the end of the line."""
    x += direction
    while np.uintp(x) < np.uintp(length):
        if at(marks, x):
            return x
        x += direction
    return -1


@inlined
def choose_rival(
    field: Field, visit: Visit, num_classes: int, cell: int, voxel: int, uniforms: tuple[float, float],
    hints: np.ndarray, means: np.ndarray, state: np.uint64,
) -> tuple[np.uint64, int, int, float]:  # fmt: skip
    """The cell's label, the one to weigh against it or else the same, and the chance that this has now.

    `visit.around` holds the weight of each class among the neighbours. `visit.odds` gets each label's log prior.
    The uniform of a draw lies in a range with the start and the width of `uniforms`.
    """
    label = as_int(at(field.labels, cell))
    for k in range(num_classes):
        total = at(field.log_weights, k)
        total += at(field.potentials, voxel * num_classes + k) if field.potentials.size else 0
        for other in range(num_classes):
            total += field.couplings[np.uintp(k), np.uintp(other)] * at(visit.around, other)
        put(visit.odds, k, total)
    if not field.chances.size:
        state, uniform = _uniform(state)
        uniform = uniforms[0] + uniform * uniforms[1]
        return state, label, _proposal(visit.odds, visit.around, num_classes, label, uniform), 0.0
    chance = np.float64(at(field.chances, cell))
    rival = as_int(at(field.rivals, cell)) if chance else _best_rival(visit.odds, hints, means, voxel, label)
    return state, label, rival, chance


@inlined
def decide(
    field: Field, odds: np.ndarray, cell: int, voxel: int, label: int, rival: int, chance: float, gain: float,
    state: np.uint64,
) -> tuple[np.uint64, float, float]:  # fmt: skip
    """Update the cell, whose rival would `gain` this much log likelihood.

    Returns the rival's new chance, and what the prior gained with the entropy. Above a half, the two have swapped.
    """
    favour, num_classes = at(odds, rival) - at(odds, label), field.log_weights.size
    if field.chances.size:
        after = 1 / (1 + math.exp(-gain - favour))
        after = 0.0 if after < _LEAST_CHANCE else 1.0 if after > 1 - _LEAST_CHANCE else after
    else:
        state, uniform = _uniform(state)
        after = 1.0 if gain >= 0 or uniform < math.exp(gain) else 0.0
    if not (after or chance):
        return state, 0.0, 0.0
    field.counts[np.uintp(voxel * num_classes + label)] -= after - chance
    field.counts[np.uintp(voxel * num_classes + rival)] += after - chance
    if after > 0.5:
        put(field.labels, cell, rival)
    if field.chances.size:
        put(field.rivals, cell, label if after > 0.5 else rival)
        put(field.chances, cell, min(after, 1 - after))
    return state, after, (after - chance) * favour + _entropy(after) - _entropy(chance)


@inlined
def _proposal(odds: np.ndarray, chances: np.ndarray, num_classes: int, label: int, uniform: float) -> int:
    """A step of Liu's (1996) Metropolised Gibbs sampler under the prior alone.

    It is reversible under the prior, so the likelihood's ratio alone then decides (Christen and Fox, 2005).
    """
    best = -math.inf
    for k in range(num_classes):
        best = max(best, at(odds, k) - 1e300 * (k == label))
    # No other label is proposed more often than exp(-lead), and the start of that series spares most cells the rest.
    lead = max(at(odds, label) - best, 0.0)
    if uniform * (1 + lead * (1 + lead * (0.5 + lead * 0.16))) > num_classes - 1:
        return label
    if num_classes == 2:
        return 1 - label if uniform < math.exp(-lead) else label
    total = _exponentiate(odds, chances, num_classes)
    for k in range(num_classes):
        uniform -= _chance_of_proposing(chances, total, label, k)
        if uniform < 0:
            return k
    return label


@inlined
def _exponentiate(odds: np.ndarray, chances: np.ndarray, num_classes: int) -> float:
    """Returns the total of the `chances`."""
    top, total = at(odds, 0), 0.0
    for k in range(1, num_classes):
        top = max(top, at(odds, k))
    for k in range(num_classes):
        put(chances, k, math.exp(at(odds, k) - top))
        total += at(chances, k)
    return total


@inlined
def _chance_of_proposing(chances: np.ndarray, total: float, label: int, other: int) -> float:
    return 0.0 if other == label else at(chances, other) / (total - min(at(chances, label), at(chances, other)))


@inlined
def _best_rival(odds: np.ndarray, hints: np.ndarray, means: np.ndarray, voxel: int, label: int) -> int:
    rival, best = label, odds[label] + WORTH_WEIGHING
    for k in range(means.size):
        step = means[k] - means[label]
        score = odds[k] + step * (hints[2 * voxel] - step * hints[2 * voxel + 1] / 2)
        if k != label and score > best:
            rival, best = k, score
    return rival


@inlined
def _entropy(chance: float) -> float:
    return -chance * math.log(chance) - (1 - chance) * math.log(1 - chance) if 0 < chance < 1 else 0.0


@inlined
def _uniform(state: np.uint64) -> tuple[np.uint64, float]:
    state, bits = random_bits(state)
    return state, np.int64(bits >> np.uint64(11)) * 2.0**-53


@inlined
def random_bits(state: np.uint64) -> tuple[np.uint64, np.uint64]:
    """SplitMix64 (Steele, Lea and Flood, 2014). NumPy's generators cannot enter code that counts no references."""
    state += np.uint64(0x9E3779B97F4A7C15)
    mixed = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, mixed ^ (mixed >> np.uint64(31))
