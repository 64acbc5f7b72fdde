"""What one sweep hands to the next."""

from typing import NamedTuple

from jax import Array

from inference.problem import Problem
from inference.vba.factors import Classes, Noise, Normal, Voxels, over_classes


class State(NamedTuple):
    """The approximate posterior, in the problem's units.

    The default schedule stores no q(f|z): given the rest, `best_voxels` rebuilds it.
    """

    probabilities: Array
    mean: Array
    curvature: Array
    """diag(H'WH), as last used for q(f|z)."""
    residual: Array
    """g - H mean."""
    classes: Classes
    noise: Noise
    conditionals: Normal | None = None

    def voxels(self, problem: Problem) -> Voxels:
        if self.conditionals is None:
            return best_voxels(problem, self.probabilities, self.mean, self.classes, self.curvature)
        return Voxels(self.probabilities, *self.conditionals)


class SweepInfo(NamedTuple):
    free_energy: Array
    """In the problem's units."""
    label_step: Array
    """How far q(z) moved towards its closed-form update, from 0 to 1."""


def best_voxels(
    problem: Problem, probabilities: Array, mean: Array, classes: Classes, curvature: Array
) -> Voxels:
    """The q(f|z) of highest free energy among those with this overall mean."""
    precision = problem.per_class(classes.precisions.mean)
    variances = 1 / (precision + curvature)
    shrunk = variances * precision * problem.per_class(classes.means.mean)
    field = (mean - over_classes(probabilities * shrunk)) / over_classes(probabilities * variances)
    return Voxels(probabilities, shrunk + variances * field, variances)
