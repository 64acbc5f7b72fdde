"""A start for the unknowns and the labels together.

Labels that were found under a wrong operator hold the point near that operator, as when a skin of the middle class
stands in for too little blur. So several points are tried, and the labels are then found afresh for as long as that
helps.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from inference.core.problem import Problem
from inference.results.posterior import Posterior
from inference.runtime.stopping import Limits
from inference.runtime.sweeps import Ascent, run_sweeps
from inference.selection import gentle
from inference.start import start_from
from inference.start.annealing import anneal, sharpened
from inference.start.automatic import Start, labelled
from inference.unknowns.ascent import Climber, Joint
from inference.vba.algorithm import init, step
from inference.vba.result import to_posterior

# The points that are tried, in prior sds from the prior's median.
_OFFSETS = (0.0, -1.0, 1.0)
_TRIAL_SWEEPS, _TRIAL_TOLERANCE = 40, 1e-4
# Starting afresh ends after this many times, or once it gains less than this many nats.
_MOST_RESTARTS, _LEAST_GAIN = 6, 1.0

Trial = tuple[Joint, float]


def find_start(climber: Climber, start: Any, support: Any) -> tuple[Joint, dict[str, Any]]:
    """The best trial, and a record of any granularity that was learned. That is set in the climber's family."""
    family = climber.family
    points = [family.middle + offset * family.spread for offset in _OFFSETS]
    best = _best(_trial(climber, point, start_from(family.posed(point), start, support)) for point in points)
    is_free = start is None and support is None
    if is_free:
        best = _restarted(climber, best, lambda problem: [anneal(problem)])
    if not family.may_learn_granularity:
        return best[0], {}
    joint = best[0]
    posed, fit = family.posed(joint.point), as_posterior(climber, joint)
    if (choice := gentle.reconsider(posed, fit, start, support, progress=False)) is None:
        return joint, {}
    best = adopted(climber, joint, choice)
    if is_free:
        best = _restarted(climber, best, lambda problem: [sharpened(problem, each) for each in gentle.SMOOTHINGS])
    return best[0], choice.record


def as_posterior(climber: Climber, joint: Joint) -> Posterior:
    """The fit of the plain model at this point."""
    posed = climber.family.posed(joint.point)
    state, info = step(posed.problem, joint.state, "monotone")
    energies = np.array([float(info.free_energy) + posed.units.log_density])
    return to_posterior(posed, state, engine="VBA", settings={}, converged=True, stop_reason="", free_energy=energies)


def adopted(climber: Climber, joint: Joint, choice: gentle.Choice) -> Trial:
    """A trial from the start of this `choice`, whose granularity the climber's family now has."""
    climber.family.set_granularity(choice.model.granularity)
    return _trial(climber, joint.point, start_from(climber.family.posed(joint.point), choice.start))


def _restarted(climber: Climber, best: Trial, starts: Callable[[Problem], list[Any]]) -> Trial:
    for _ in range(_MOST_RESTARTS):
        point, before = best[0].point, best[1]
        problem = climber.family.problem(point)[0]
        best = _best(iter([best, *(_trial(climber, point, labelled(problem, *each)) for each in starts(problem))]))
        if best[1] < before + _LEAST_GAIN:
            break
    return best


def _trial(climber: Climber, point: np.ndarray, start: Start) -> Trial:
    joint = Joint(init(climber.family.problem(point)[0], *start, "monotone"), point)
    limits = Limits(start.volume.size, _TRIAL_TOLERANCE, _TRIAL_SWEEPS)
    (joint, energies), _ = run_sweeps(climber.sweep, Ascent(joint), limits)
    return joint, max(energies, default=-np.inf)


def _best(trials: Iterator[Trial]) -> Trial:
    return max(trials, key=lambda trial: trial[1])
