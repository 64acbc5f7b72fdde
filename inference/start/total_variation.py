"""Total-variation reconstruction (Rudin, Osher and Fatemi 1992) by ADMM, in its scaled form (Boyd and others 2011).

An iteration costs one forward and one back-projection. It takes a single preconditioned step on ADMM's linear system,
in the best combination with the previous step, so it needs no bound on the operator's norm. The weight of the total
variation is proportional to the size of the residual, so it needs no noise level either.
"""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inference.core import spectrum
from inference.core.problem import Problem
from inference.start.differences import Field, divergence, gradient, magnitude

# The weight of the total variation, in units of the noise that reaches one voxel. This and the next are tuned.
_STRENGTH = 1.3
# The soft threshold on differences between neighbours. ADMM's penalty parameter is the weight divided by this.
_SHRINKAGE = 0.07
# Huber's threshold. It exceeds the residual that total variation itself causes, or thin parts would pass for outliers.
_OUTLIER_SDS = 6
# A voxel that is further than this from a level, in units of the contrast, is on an edge and does not move the level.
_NEAR_A_LEVEL = 0.1


class Splitting(NamedTuple):
    """ADMM's state, with one split for the differences between neighbours and one for the values."""

    volume: Array
    residual: Array
    edge_duals: Field
    value_duals: Array
    last_step: Array
    last_projection: Array
    last_roughness: Array
    """The squared norm of the last step's gradient."""
    noise_std: Array
    levels: Array
    """The materials' grey levels, rising."""


class Constraints(NamedTuple):
    """Which values a voxel may take."""

    nonnegative: bool
    steepness: float
    """At zero the levels are ignored. At one, values stay within their range. Above one, they move to the nearest."""
    movable: np.ndarray
    """Which levels are estimated again from their voxels."""
    support: Array | bool = True
    """Where False, a voxel takes the lowest value allowed."""
    external_field: Array | float = 0.0
    """How much each voxel favours the higher of two levels, as a shift of its value."""
    smoothing: float = 1.0
    """The weight of the total variation, as a share of the usual."""


@jax.jit
def begin(problem: Problem, volume: Array) -> Splitting:
    residual = problem.data - problem.forward(volume)
    nothing, levels = jnp.zeros_like(volume), jnp.zeros(problem.num_classes, volume.dtype)
    duals = (nothing,) * volume.ndim
    noise_std = _noise_std(problem, residual)
    return Splitting(volume, residual, duals, nothing, nothing, 0 * residual, 0 * noise_std, noise_std, levels)


@partial(jax.jit, donate_argnames="state")
def iterate(
    problem: Problem, response: spectrum.Response, state: Splitting, constraints: Constraints, count: int
) -> Splitting:
    """Several iterations in one call, as each call pays for touching its working memory afresh."""
    return jax.lax.fori_loop(0, count, lambda _, state: _iterate_once(problem, response, state, constraints), state)


def _iterate_once(
    problem: Problem, response: spectrum.Response, state: Splitting, constraints: Constraints
) -> Splitting:
    # Huber's weights, so that a few wild measurements leave no streaks.
    errors = jnp.sqrt(problem.weights) * jnp.abs(state.residual)
    weights = problem.weights / jnp.maximum(errors / (_OUTLIER_SDS * state.noise_std), 1)
    edge_penalty = constraints.smoothing * _STRENGTH * state.noise_std * jnp.sqrt(response.diagonal) / _SHRINKAGE
    value_penalty = edge_penalty * jnp.where(constraints.steepness > 0, 1.0, 0.3)

    edges = tuple(map(jnp.add, gradient(state.volume), state.edge_duals))
    edge_duals = tuple(part / jnp.maximum(magnitude(edges) / _SHRINKAGE, 1) for part in edges)
    value_duals, levels = _project_values(problem, state.volume + state.value_duals, state.levels, constraints)

    of_edges = divergence(tuple(2 * new - old for new, old in zip(edge_duals, state.edge_duals, strict=True)))
    # Beyond the grid is air, so material at the rim counts as an edge.
    of_edges -= constraints.nonnegative * _SHRINKAGE * _rim(state.volume.shape)
    descent = problem.adjoint(weights * state.residual) + edge_penalty * of_edges
    descent -= value_penalty * (2 * value_duals - state.value_duals)
    gain = response.spectrum + edge_penalty * spectrum.laplacian(descent.shape) + value_penalty
    direction = spectrum.divide(problem, descent, gain)

    steps = (direction, state.last_step)
    projections = (problem.forward(direction), state.last_projection)
    smoothing = -divergence(gradient(direction))
    roughness = [*(jnp.vdot(smoothing, step) for step in steps), state.last_roughness]
    curvatures = [
        jnp.vdot(weights * projections[a], projections[b])
        + value_penalty * jnp.vdot(steps[a], steps[b])
        + edge_penalty * roughness[a + b]
        for a, b in ((0, 0), (0, 1), (1, 1))
    ]
    new, old = best_lengths(*curvatures, *(jnp.vdot(descent, step) for step in steps))
    step = new * steps[0] + old * steps[1]
    projection = new * projections[0] + old * projections[1]
    residual = state.residual - projection
    return Splitting(
        volume=state.volume + step,
        residual=residual,
        edge_duals=edge_duals,
        value_duals=value_duals,
        last_step=step,
        last_projection=projection,
        last_roughness=new**2 * roughness[0] + 2 * new * old * roughness[1] + old**2 * roughness[2],
        noise_std=_noise_std(problem, residual),
        levels=levels,
    )


def _project_values(problem: Problem, wanted: Array, levels: Array, constraints: Constraints) -> tuple[Array, Array]:
    """Each value's distance from its constrained value, and the levels moved to the mean of the values near them."""

    def to_bounds() -> tuple[Array, Array]:
        allowed = jnp.where(constraints.nonnegative, jnp.maximum(wanted, 0), wanted)
        return wanted - allowed * constraints.support, levels

    def to_levels() -> tuple[Array, Array]:
        steepness, shift = constraints.steepness, (constraints.steepness - 1) * constraints.external_field
        rises = [
            jnp.clip((high - low) / 2 + steepness * (wanted - (low + high) / 2) + shift, 0, high - low)
            for low, high in itertools.pairwise(levels)
        ]
        allowed = levels[0] + constraints.support * sum(rises, start=jnp.zeros_like(wanted))
        near = [jnp.abs(allowed - level) < _NEAR_A_LEVEL for level in levels]
        shifts = [jnp.sum(at * (wanted - level)) / (jnp.sum(at) + 1) for at, level in zip(near, levels, strict=True)]
        return wanted - allowed, jnp.sort(levels + constraints.movable * jnp.array(shifts))

    return jax.lax.cond(constraints.steepness > 0, to_levels, to_bounds)


def best_lengths(own: Array, shared: Array, other: Array, slope: Array, other_slope: Array) -> tuple[Array, Array]:
    """The minimum of a quadratic in two variables. The small additions keep it finite if the Hessian is singular."""
    own, other = own + 1e-30, 1.001 * other + 1e-30
    first = (slope - shared / other * other_slope) / (own - shared / other * shared)
    return first, (other_slope - shared * first) / other


def _rim(shape: tuple[int, ...]) -> Array:
    ends = [(jnp.arange(size) == 0) | (jnp.arange(size) == size - 1) for size in shape[-2:]]
    return ends[0][:, None] | ends[1] if len(ends) == 2 else ends[0]


def _noise_std(problem: Problem, residual: Array) -> Array:
    mean_error = jnp.sum(jnp.sqrt(problem.weights) * jnp.abs(residual)) / problem.num_measurements
    return mean_error * np.sqrt(np.pi / 2).item() + 1e-5
