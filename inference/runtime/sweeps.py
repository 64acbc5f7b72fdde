"""The one loop that runs sweeps until an objective settles."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from inference.runtime.stopping import Limits, Verdict


class Ascent(NamedTuple):
    """A fit under way: its state, and the objective after each sweep."""

    state: Any
    energies: tuple[float, ...] = ()

    @property
    def is_at_its_best(self) -> bool:
        return not self.energies or self.energies[-1] >= np.nanmax(self.energies)


def run_sweeps(
    sweep: Callable[[Any], tuple[Any, Any]],
    ascent: Ascent,
    limits: Limits,
    *,
    offset: float = 0.0,
    before: Callable[[Ascent], object] = lambda ascent: None,
    after: Callable[[Ascent, Any], object] = lambda ascent, info: None,
) -> tuple[Ascent, Verdict]:
    """Go on from `ascent` until `limits` say to stop. A run that diverges gives its best state.

    `sweep` takes a state, and returns the next with a tuple of figures, of which the first is the objective.
    `offset` is added to that. `before` and `after` are called around each sweep.
    """
    best, verdict = ascent.state, limits.judge(ascent.energies)
    while verdict is None:
        before(ascent)
        state, info = sweep(ascent.state)
        energies = (*ascent.energies, float(info[0]) + offset)
        if verdict := limits.judge_rounding(energies):
            break
        ascent, verdict = Ascent(state, energies), limits.judge(energies)
        best = state if ascent.is_at_its_best else best
        after(ascent, info)
    if verdict.diverged:
        ascent = Ascent(best, tuple(filter(math.isfinite, ascent.energies)))
    return ascent, verdict
