"""The problem on the cells, as VBA is to see it under the present instrument."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmp_model import LinearOperator
from gmp_model.instrument import blurred
from inference.core.problem import Problem

# Mean field charges a cell in doubt for its variance, as if its neighbours could not make up for it, and so turns
# edges into stairs. With shares, it is therefore given this share of the data's weight, and of that charge again.
# Tuned on the lab scans of seeds 0 and 1, where it takes a quarter off the RMSE.
CELL_WEIGHT = 0.5


class Blurred(LinearOperator):
    """An operator, then a blur. Its squared products are those of the operator, scaled to suit a typical voxel."""

    inner: LinearOperator
    variance: Array | None
    squares_kept: Array

    def forward(self, volume: ArrayLike) -> Array:
        return blurred_if(self.inner.forward(volume), self.variance)

    def adjoint(self, data: ArrayLike) -> Array:
        return self.inner.adjoint(blurred_if(jnp.asarray(data), self.variance))

    def forward_squared(self, volume: ArrayLike) -> Array:
        return self.squares_kept * self.inner.forward_squared(volume)

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return self.inner.adjoint_squared(self.squares_kept * data)


def blurred_if(data: Array, variance: Array | None) -> Array:
    return data if variance is None else blurred(data, variance)


def squares_kept(operator: LinearOperator, variance: Array | None) -> Array:
    """The share of a voxel's squared projection that a blur leaves, for one off the axis."""
    if variance is None:
        return jnp.ones(())
    shadow = operator.forward(jnp.zeros(operator.shape).at[tuple(3 * size // 8 for size in operator.shape)].set(1))
    return (jnp.sum(blurred(shadow, variance) ** 2) + 1e-20) / (jnp.sum(shadow**2) + 1e-20)


@jax.jit
def on_cells(problem: Problem, operator: LinearOperator, variance: Array | None, slope: Array | float) -> Problem:
    """`slope` is how much a reading grows with its line integral, which hardening makes less than one."""
    has_cells = operator.shape != problem.lattice.shape
    kept = squares_kept(operator, variance) * (CELL_WEIGHT if has_cells else 1)
    seen = Blurred(operator.shape, operator.data_shape, operator, variance, kept)
    cells = problem.regridded(seen, problem.data, problem.weights * slope**2, problem.num_measurements)
    # A ray crosses more cells than voxels.
    coherence = problem.coherence * (operator.shape[0] / problem.lattice.shape[0]) ** (len(operator.shape) - 1)
    return dataclasses.replace(cells, coherence=coherence, label_potential=problem.label_potential)
