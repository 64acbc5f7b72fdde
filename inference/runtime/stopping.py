"""When to stop, read off the free energy."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inference.core.problem import Problem

# A backstop: the slowest fits of `gmp validate` take under 50.
MAX_SWEEPS = 300
# One small gain can be a pause between two changes of labels.
_CALM_SWEEPS = 2
# The printed schedule may fall for a sweep or two and then settle; this many falls in a row are a trend.
_FALLING_SWEEPS = 5
# A loss of this many nats a voxel is far beyond the overshoot of an iteration that will settle.
_RUNAWAY = 10.0
# The error of one term of the free energy, in machine epsilons. Terms are differences of far larger numbers.
_ROUNDING = 1000


class Verdict(NamedTuple):
    converged: bool
    reason: str
    diverged: bool = False


class Limits(NamedTuple):
    num_voxels: int
    tolerance: float
    """In nats a voxel."""
    max_sweeps: int
    rounding: float = 0.0
    """Where no sweep can lower the free energy, the fall in nats that rounding alone may show."""

    @classmethod
    def of(cls, problem: Problem, tolerance: float | None = None, max_sweeps: int = MAX_SWEEPS) -> "Limits":
        size = math.prod(problem.lattice.shape)
        if tolerance is None:
            # With many measurements, the free energy creeps up for ever on what the model cannot explain.
            terms_a_voxel = max(round(float(problem.num_measurements) / size, 1), 1)
            tolerance = (1e-3 if problem.is_large else 1e-4) * terms_a_voxel
        return cls(size, tolerance, max_sweeps)

    def monotone(self, problem: Problem) -> "Limits":
        """These limits, for sweeps that cannot lower the free energy."""
        num_terms = self.num_voxels + problem.data.size
        return self._replace(rounding=_ROUNDING * float(np.finfo(problem.data.dtype).eps) * num_terms)

    def judge_rounding(self, energies: Sequence[float]) -> Verdict | None:
        """A fall as small as the rounding means that nothing is left to gain."""
        if len(energies) > 1 and 0 < energies[-2] - energies[-1] < self.rounding:
            return Verdict(True, f"converged after {len(energies) - 1} sweeps: the free energy moves only by rounding")
        return None

    def judge(self, energies: Sequence[float]) -> Verdict | None:
        """Why to stop after these sweeps, or None to go on."""
        if not (count := len(energies)):
            return None
        changes = [(after - before) / self.num_voxels for before, after in itertools.pairwise(energies)]
        lost = (max(energies) - energies[-1]) / self.num_voxels
        recent = changes[-_FALLING_SWEEPS:]
        is_falling = len(recent) == _FALLING_SWEEPS and max(recent) < -max(self.tolerance, 1e-4)
        if not math.isfinite(energies[-1]) or lost > _RUNAWAY or is_falling:
            return Verdict(False, f"diverged at sweep {count}", diverged=True)
        if len(changes) >= _CALM_SWEEPS and max(map(abs, changes[-_CALM_SWEEPS:])) < self.tolerance:
            calm = f"the free energy moves by under {self.tolerance:g} a voxel"
            return Verdict(True, f"converged after {count} sweeps: {calm}")
        if count >= self.max_sweeps:
            unsettled = "before the free energy settled; raise max_sweeps"
            return Verdict(False, f"stopped at the limit of {count} sweeps {unsettled}")
        return None

    def share_done(self, energies: Sequence[float]) -> float:
        """For a progress bar: how far the gain of a sweep has come down, in decades, from 1 to the tolerance."""
        gain = abs(energies[-1] - energies[-2]) / self.num_voxels if len(energies) > 1 else 1.0
        share = math.log(gain + 1e-30) / math.log(min(self.tolerance, 0.5) + 1e-12)
        return float(np.clip(np.nan_to_num(share), 0, 1))
