"""The baseline of the gallery: total variation, with the weight and the bound that the truth shows to be best."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model import LinearOperator

# In steps of a factor 1.5, in units of the data's rms per unit of the operator's norm.
_WEIGHTS = 1.5 ** np.arange(-20.0, 3.0)
_ITERATIONS = 1000


def tuned_tv(
    operator: Any, data: np.ndarray, truth: np.ndarray, weights: Any = None, counts_background: Any = None
) -> np.ndarray:
    """Of the `tv_volumes`, the one nearest to the `truth`."""
    volumes = tv_volumes(operator, data, weights, counts_background)
    return min(volumes, key=lambda volume: np.mean((volume - truth) ** 2))


def tv_volumes(operator: Any, data: np.ndarray, weights: Any = None, counts_background: Any = None) -> np.ndarray:
    """A non-negative reconstruction for each weight of the isotropic total variation, along a first axis.

    The data term is least squares under these `weights`, with NaN left out. With `counts_background`, it is the
    Poisson likelihood of counts whose mean is the projection plus that background.
    """
    if operator.is_complex:
        operator, data = operator.parts, np.stack([data.real, data.imag])
    weights = ~np.isnan(data) * (1.0 if weights is None else weights / np.mean(weights))
    background = 0.0 if counts_background is None else counts_background
    return np.asarray(_solve(operator, np.nan_to_num(data), weights, background, counts_background is not None))


@partial(jax.jit, static_argnames="is_poisson")
def _solve(operator: LinearOperator, data: Array, weights: Array, background: Array, is_poisson: bool) -> Array:
    """Chambolle and Pock's (2011) iteration, for an operator that is scaled to a norm of one."""

    def power_step(_: int, volume: Array) -> Array:
        return operator.adjoint(operator.forward(volume / jnp.linalg.norm(volume)))

    norm = jnp.sqrt(jnp.linalg.norm(jax.lax.fori_loop(0, 20, power_step, jnp.ones(operator.shape))))
    unit = jnp.sqrt(jnp.sum(weights * data**2) / jnp.sum(weights))
    data, background, axes = data / unit, background / unit, range(len(operator.shape))

    def gradient(volume: Array) -> Array:
        return jnp.stack([jnp.diff(volume, axis=axis, append=jnp.take(volume, np.array([-1]), axis)) for axis in axes])

    transposed = jax.linear_transpose(gradient, jnp.zeros(operator.shape))

    def solve(weight: Array) -> Array:
        # The duals are about as large as the weight, so this ratio of the steps converges at any weight.
        dual_step = jnp.minimum(10 * weight, 1.0)
        edge_step, step = dual_step / (4 * len(axes)), 0.49 / dual_step

        def iterate(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            volume, ahead, on_data, on_edges = state
            moved = on_data + dual_step * (operator.forward(ahead) / norm + background)
            if is_poisson:
                on_data = (weights > 0) * (1 + moved - jnp.sqrt((moved - 1) ** 2 + 4 * dual_step * data)) / 2
            else:
                on_data = weights * (moved - dual_step * data) / (weights + dual_step)
            on_edges += edge_step * gradient(ahead)
            on_edges /= jnp.maximum(jnp.linalg.norm(on_edges, axis=0) / weight, 1)
            new = jnp.maximum(volume - step * (operator.adjoint(on_data) / norm + transposed(on_edges)[0]), 0)
            return new, 2 * new - volume, on_data, on_edges

        zeros = jnp.zeros(operator.shape)
        return jax.lax.fori_loop(0, _ITERATIONS, iterate, (zeros, zeros, 0 * data, gradient(zeros)))[0]

    return jax.lax.map(solve, jnp.asarray(_WEIGHTS, float)) * unit / norm
