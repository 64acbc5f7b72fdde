"""The step for pure voxels: VBA's sweeps, on the problem as it looks through the present instrument."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmp_model import LinearOperator
from inference.core.by_class import ByClass
from inference.physics.state import Setting, State
from inference.physics.view import View, blurred_if
from inference.vba import algorithm as vba

_SWEEPS = 3


class Blurred(LinearOperator):
    """An operator, then a blur. Its squared products are those of the operator, scaled to suit a typical voxel."""

    inner: LinearOperator
    variances: Array | None
    squares_kept: Array

    def forward(self, volume: ArrayLike) -> Array:
        return blurred_if(self.inner.forward(volume), self.variances)

    def adjoint(self, data: ArrayLike) -> Array:
        return self.inner.adjoint(blurred_if(jnp.asarray(data), self.variances))

    def forward_squared(self, volume: ArrayLike) -> Array:
        return self.squares_kept * self.inner.forward_squared(volume)

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return self.inner.adjoint_squared(self.squares_kept * data)


def fit_labels(setting: Setting, state: State, view: View, residual: Array) -> State:
    """`residual` is that of `state`, with its changes."""
    problem, volume = setting.problem, state.ideal + state.changes
    operator = Blurred(problem.lattice.shape, problem.data.shape, problem.operator, view.blur, view.squares_kept)
    seen = dataclasses.replace(problem, operator=operator, weights=problem.weights * view.slope**2)
    seen = dataclasses.replace(seen, data=seen.forward(volume) + residual / view.slope)
    fit = vba.init(seen, volume, jnp.argmax(jnp.stack(state.shares.parts), axis=0))
    for _ in range(_SWEEPS):
        fit, _ = vba.step(seen, fit)
    return state._replace(
        shares=fit.probabilities, changes=fit.mean - (fit.probabilities * ByClass(state.means)).over_classes()
    )
