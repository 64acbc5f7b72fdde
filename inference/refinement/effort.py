"""How much work each part of a refinement gets. The many voxels of a large grid average out more noise."""

from typing import NamedTuple

from inference.problem import Problem


class Effort(NamedTuple):
    least_rounds: int
    most_rounds: int
    """Of learning the parameters."""
    averaged_rounds: int
    label_sweeps: int
    solver_steps: int
    """The least conjugate-gradient steps of a solve that starts from the last round's."""


def effort_for(problem: Problem) -> Effort:
    return Effort(5, 14, 4, 12, 3) if problem.is_large else Effort(10, 24, 10, 30, 4)
