"""How long a run has yet to go: from the planned time of each of its steps, and from their pace so far."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

Schedule = Mapping[str, Mapping[str, float]]
"""For each step in order, the planned seconds of each of its phases. Phases of one name run at one pace."""

# The plan counts for as much as a measurement of this share of the work: in the pace of all, and in that of a phase.
_TRUST_IN_ALL, _TRUST_IN_A_PHASE = 0.05, 0.01
# The first stretch of a phase also compiles, so it says less about the others.
_FIRST_WEIGHT = 0.25
# What takes less than this share of its planned time was read from a stopped run.
_RESUMED = 0.02


class _Phase(NamedTuple):
    step: str
    name: str
    seconds: float


class Forecast:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._began = clock, clock()
        self._ahead: list[_Phase] = []
        self._current, self._share, self._since = _Phase("", "", 0), 0.0, self._began
        self.stretches: dict[str, list[tuple[float, float]]] = {}
        """For each phase, the planned and the measured seconds of each stretch between two reports."""

    @property
    def elapsed(self) -> float:
        return self._clock() - self._began

    def expect(self, schedule: Schedule) -> None:
        """These steps follow the one that is under way, in place of any that were expected."""
        self._ahead = [_Phase(step, *phase) for step, phases in schedule.items() for phase in phases.items()]

    def enter(self, step: str) -> None:
        """The steps before it are done, or were not needed."""
        self._go_to([phase.step == step for phase in self._ahead])

    def reach(self, name: str, share: float) -> None:
        """This `share` of a phase of the current step is done. A phase that is over, or not planned, is passed by."""
        if name != self._current.name:
            self._go_to([phase[:2] == (self._current.step, name) for phase in self._ahead])
        if name == self._current.name:
            self._advance(min(share, 1))

    def seconds_left(self) -> float:
        own = self._current._replace(seconds=self._current.seconds * (1 - self._share))
        pace = self._paces([own, *self._ahead])
        expected, spent = own.seconds * pace[own.name], self._clock() - self._since
        # A phase that is overdue is taken to need a part of its time again.
        return max(expected - spent, spent / 4) + sum(phase.seconds * pace[phase.name] for phase in self._ahead)

    def _go_to(self, is_wanted: list[bool]) -> None:
        if any(is_wanted):
            self._advance(1)
            self._current, *self._ahead = self._ahead[is_wanted.index(True) :]
            self._share, self._since = 0.0, self._clock()

    def _advance(self, share: float) -> None:
        planned, now = (share - self._share) * self._current.seconds, self._clock()
        if planned > 0:
            if now - self._since > _RESUMED * planned:
                self.stretches.setdefault(self._current.name, []).append((planned, now - self._since))
            self._share, self._since = share, now

    def _paces(self, ahead: list[_Phase]) -> dict[str, float]:
        """The measured time over the planned one. A phase that is yet to be seen goes at the pace of all."""
        seen = {
            name: [_FIRST_WEIGHT * first + sum(rest) for first, *rest in zip(*own, strict=True)]
            for name, own in list(self.stretches.items())
        }
        planned, spent = (sum(each[part] for each in seen.values()) for part in (0, 1))
        trust = _TRUST_IN_ALL * (planned + sum(phase.seconds for phase in ahead)) + 1e-9
        overall, paces = (spent + trust) / (planned + trust), {}
        for name in {phase.name for phase in ahead}:
            planned, spent = seen.get(name, (0, 0))
            trust = _TRUST_IN_A_PHASE * sum(phase.seconds for phase in ahead if phase.name == name) + 1e-9
            paces[name] = (spent + overall * trust) / (planned + trust)
        return paces
