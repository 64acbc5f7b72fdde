"""How much work each part of a refinement gets. The many voxels of a large grid average out more noise.

The numbers are tuned, for speed on large grids and for calibration on small ones.
"""

from typing import NamedTuple

from inference.core.problem import Problem


class Effort(NamedTuple):
    least_rounds: int
    most_rounds: int
    """Of learning the parameters."""
    averaged_rounds: int
    label_sweeps: int
    solver_steps: int
    """The least conjugate-gradient steps of a solve that starts from the last round's."""


def effort_for(problem: Problem) -> Effort:
    if problem.is_large:
        return Effort(least_rounds=5, most_rounds=14, averaged_rounds=4, label_sweeps=12, solver_steps=3)
    return Effort(least_rounds=10, most_rounds=24, averaged_rounds=10, label_sweeps=30, solver_steps=4)
