"""What one sweep hands to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from inference.core.blocks import blockwise
from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.vba.factors import Classes, Noise, Voxels


class State(NamedTuple):
    """The approximate posterior, in the problem's units.

    The default schedule stores no q(f|z): given the rest, `best_voxels` rebuilds it.
    """

    probabilities: ByClass
    mean: Array
    curvature: Array
    """diag(H'WH), as last used for q(f|z)."""
    residual: Array
    """g - H mean."""
    classes: Classes
    noise: Noise
    conditionals: tuple[ByClass, ByClass] | None = None
    """m_jk and v_jk."""

    @property
    def voxels(self) -> Voxels:
        if self.conditionals is None:
            return best_voxels(self.probabilities, self.mean, self.classes, self.curvature)
        return Voxels(self.probabilities, *self.conditionals)

    def map_voxels(self, problem: Problem, function: Callable[..., tuple[Any, Any]], *volumes: Any) -> tuple[Any, Any]:
        """`function(voxels, curvature, *volumes)` by `blockwise`, so that q(f|z) is never held whole."""

        def on_block(q: ByClass, mean: Array, curvature: Array, conditionals: Any, *volumes: Any) -> Any:
            block = self._replace(probabilities=q, mean=mean, curvature=curvature, conditionals=conditionals)
            return function(block.voxels, curvature, *volumes)

        return blockwise(problem, on_block, self.probabilities, self.mean, self.curvature, self.conditionals, *volumes)


class SweepInfo(NamedTuple):
    free_energy: Array
    """In the problem's units."""
    label_step: Array
    """How far q(z) moved towards its closed-form update, from 0 to 1."""


def best_voxels(probabilities: ByClass, mean: Array, classes: Classes, curvature: Array) -> Voxels:
    """The q(f|z) of highest free energy among those with this overall mean."""
    precision = ByClass(classes.precisions.mean)
    variances = 1 / (precision + curvature)
    shrunk = variances * precision * ByClass(classes.means.mean)
    field = (mean - (probabilities * shrunk).over_classes()) / (probabilities * variances).over_classes()
    return Voxels(probabilities, shrunk + variances * field, variances)
