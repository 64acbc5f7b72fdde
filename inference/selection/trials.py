"""Short fits, by which settings and starts are chosen."""

from typing import Any

import numpy as np

from inference.core.problem import Problem
from inference.runtime.stopping import Limits
from inference.runtime.sweeps import Ascent, run_sweeps
from inference.start.automatic import labelled
from inference.vba.algorithm import init, step
from inference.vba.state import State

# These are looser than for a real fit, as the trials only have to be ranked.
_TRIAL_SWEEPS, _TRIAL_TOLERANCE = 40, 3e-4
MARGIN = 2e-3
"""One fit is better than another if it gains this many nats a voxel, as trial fits stop short by about as much."""


def fitted(problem: Problem, volume: Any, levels: np.ndarray | None) -> tuple[State, float]:
    """The state, from a start with these grey levels, and its free energy in the problem's units."""
    return fitted_from(problem, init(problem, *labelled(problem, volume, levels), "monotone"))


def fitted_from(problem: Problem, state: State) -> tuple[State, float]:
    limits = Limits(state.mean.size, _TRIAL_TOLERANCE, _TRIAL_SWEEPS)
    (state, energies), _ = run_sweeps(lambda state: step(problem, state, "monotone"), Ascent(state), limits)
    return state, energies[-1]


def as_start(state: State, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """The (volume, labels) pair that a fit takes. `unit` is the problem's unit of the volume."""
    return unit * np.asarray(state.mean), np.argmax(state.probabilities.parts, axis=0)
