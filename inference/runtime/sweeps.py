"""The one loop that runs an engine's sweeps, rounds or draws, and its use to raise an objective until that settles."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from inference.runtime.checkpoint import Checkpoint
from inference.runtime.stopping import Limits, Verdict

Record = tuple[dict[str, np.ndarray], tuple[float, ...]]
"""What a checkpoint holds: named arrays, and a number for each sweep so far."""


@dataclass(frozen=True)
class Loop:
    """Before each step it saves a checkpoint if one is due, and stops if Ctrl-C was pressed. By default, neither."""

    pressed: Callable[[], bool] = lambda: False
    file: Checkpoint | None = None
    record: Callable[[Any], Record | None] = lambda state: None
    """Gives None for a state that is not to be saved."""
    interruption: Callable[[Any], KeyboardInterrupt] = lambda state: KeyboardInterrupt()
    """Gives what Ctrl-C raises, which may hold the result so far."""

    def states(self, step: Callable[[Any], Any], state: Any, is_done: Callable[[Any], bool]) -> Iterator[Any]:
        """Yields the state after each step."""
        while not is_done(state):
            self._save_or_stop(state)
            yield (state := step(state))

    def _save_or_stop(self, state: Any) -> None:
        is_interrupted = self.pressed()
        if self.file and (is_interrupted or self.file.is_due()) and (record := self.record(state)):
            self.file.save(*record)
        if is_interrupted:
            raise self.interruption(state)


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
    loop: Loop | None = None,
    after: Callable[[Ascent, Any], object] = lambda ascent, info: None,
) -> tuple[Ascent, Verdict]:
    """Go on from `ascent` until `limits` say to stop. A run that diverges gives its best state.

    `sweep` takes a state, and returns the next with a tuple of figures, of which the first is the objective.
    `offset` is added to that. `after` is called after each sweep.
    """
    best, verdict = ascent.state, limits.judge(ascent.energies)

    def step(before: Ascent) -> Ascent:
        nonlocal verdict
        state, info = sweep(before.state)
        energies = (*before.energies, float(info[0]) + offset)
        if verdict := limits.judge_rounding(energies):
            return before
        verdict = limits.judge(energies)
        after(Ascent(state, energies), info)
        return Ascent(state, energies)

    ascents = (loop or Loop()).states(step, ascent, lambda _: verdict is not None)
    for ascent in ascents:
        best = ascent.state if ascent.is_at_its_best else best
    assert verdict is not None
    if verdict.diverged:
        ascent = Ascent(best, tuple(filter(math.isfinite, ascent.energies)))
    return ascent, verdict
