"""How many materials there are.

On real scans, more classes always explain the data better: they take up cut voxels, cupping and fringes. So a
number of classes counts only if each of them looks like a material.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from inference.core.problem import Problem
from inference.vba.state import State

# These four limits are checked by `python -m benchmarks classes`, and on the tooth.
# A class with less than a 2 x 2 block of voxels counts as empty.
_LEAST_VOXELS = 4
# Two classes are alike if their means differ by less than this fraction of the range of all means.
_LEAST_GAP = 0.08
# A class is only a skin unless this fraction of its voxels is surrounded by the same class.
_LEAST_BODY = 0.15
_SURROUNDED = 0.85


def objection(problem: Problem, state: State) -> str | None:
    """Why these classes are not all materials, or None."""
    means = np.asarray(state.classes.means.mean)
    order = np.argsort(means)
    count, body = (np.asarray(part)[order] for part in _bodies(problem, state))
    if count.min() < _LEAST_VOXELS:
        return "a class is empty"
    if len(means) > 1 and np.diff(means[order]).min() < _LEAST_GAP * np.ptp(means):
        return "two classes are alike"
    # The densest material may really be specks. With only two classes, neither can be a skin between others.
    if len(means) > 2 and (body < _LEAST_BODY * count)[:-1].any():
        return "a class is only a skin"
    return None


def best_row(rows: list[dict[str, Any]], margin: float) -> dict[str, Any]:
    """Of the rows without an objection, the one with the fewest classes that is within `margin` of the best."""
    sound = [row for row in rows if row["objection"] is None] or rows[:1]
    return next(row for row in sound if row["log_evidence"] >= max(row["log_evidence"] for row in sound) - margin)


@jax.jit
def _bodies(problem: Problem, state: State) -> tuple[Array, Array]:
    q = state.probabilities
    support = q.map(problem.lattice.neighbour_sum)
    inside = (support / (support.over_classes() + 1e-9)).map(lambda share: share > _SURROUNDED)
    return q.over_voxels(), (q * inside).over_voxels()
