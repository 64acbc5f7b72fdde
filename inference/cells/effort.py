"""How many chains, draws and sweeps a problem gets, where the user has not said."""

import math
from typing import NamedTuple

from gmp_model import LinearOperator, Projector, VectorBeam
from inference.cells.chain import Pace

# In voxel-views: up to the first a draw costs little beside calling it, and beyond the second every draw is dear.
_SMALL, _LARGE = 2**22, 2**26
# A correction is of the whole sweep, which with more readings than this it would mostly reject.
_MOST_CORRECTED = 2**15
# A projection by free poses takes about so many times as long as one on a circular orbit.
_POSES_COST = 16
# An interval is then under 2% too narrow for leaving the Monte Carlo error out.
_SMALL_ERROR = 0.15
MOST_DOUBLINGS = 5


class Effort(NamedTuple):
    num_chains: int
    num_warmup: int
    num_draws: int
    """Of each chain."""
    num_kept: int
    """Of each chain's draws, those whose cells are stored."""
    pace: Pace
    keeps_volumes: bool = False
    """Whether the voxels' values are stored with those, for their diagnostics."""
    mc_error: float | None = None
    """The chains stop once their Monte Carlo error is under this share of the sd. None makes all the draws."""
    most_doublings: int = 0
    """Of `num_draws`, until then."""

    def until(self, mc_error: float | None) -> "Effort":
        """With None, the chains may only stop early."""
        return self._replace(mc_error=mc_error or _SMALL_ERROR, most_doublings=MOST_DOUBLINGS * bool(mc_error))


def usual_effort(operator: LinearOperator, num_draws: int | None = None) -> Effort:
    """The warm-up is half as long as the draws."""
    views: float = operator.data_shape[0] if isinstance(operator, Projector) else 1
    if isinstance(operator, VectorBeam):
        views = operator.views_a_voxel * (1 if operator.is_upright else _POSES_COST)
    work = math.prod(operator.shape) * views
    may_correct = math.prod(operator.data_shape) <= _MOST_CORRECTED
    if work <= _SMALL:
        chains, usual, pace = 2, 160, Pace(2, 6, 2, may_correct)
    elif work <= _LARGE:
        chains, usual, pace = 2, 60, Pace(2 if len(operator.shape) < 3 else 1, 4, 3, may_correct)
    else:
        chains, usual, pace = 1, 24, Pace(1, 3, 4, False, False)
    draws = usual if num_draws is None else num_draws
    return Effort(chains, draws // 2, draws, min(draws, 50 if chains > 1 else 20), pace)
