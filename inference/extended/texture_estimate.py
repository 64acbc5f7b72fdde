"""The sds and correlations of textured classes, and the noise, by the method of simulated moments (McFadden 1989).

The free energy cannot choose them. It takes the voxels as independent, and so rewards sds that are too large and noise
that is too small. Instead, data are simulated on the present labels, and smoothed as the real ones are. Each parameter
is scaled until the two smoothed volumes agree in one sum: the roughness under the prior, the roughness along single
axes, or the misfit for the noise. Up to the edges, these are the equations of maximum likelihood, with the volume
integrated out.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model.texture import correlated
from inference.core.by_class import ByClass
from inference.core.problem import Posed, Problem
from inference.extended.algorithm import TEXTURE_STEPS, Channel, expansion
from inference.extended.texture_prior import TexturePrior, solve_volume, stack
from inference.vba import updates
from inference.vba.factors import Gamma, Noise
from inference.vba.state import State

# Two simulations add a quarter to the estimates' sampling error.
_SIMULATIONS = 2
_ITERATIONS = 6
# The most by which an iteration may scale a variance.
_MOST_FACTOR = 4.0
# At zero, the two sums of a class would be the same, and could not move the correlation again.
_LEAST_CORRELATION = 0.1
# The estimate of the noise becomes a Gamma prior whose shape is this many times the number of measurements.
_FIRMNESS = 10.0


def estimate_texture(
    posed: Posed, channel: Channel, state: State, check_interrupt: Callable[[], object]
) -> tuple[Channel, State]:
    """Both with new values for what the `posed` model leaves open."""
    problem, prior = posed.problem, channel.texture
    assert prior is not None
    finds_stds, finds_correlations = np.isnan(problem.known_precisions), isinstance(posed.model.correlation, str)
    precisions, correlations = np.array(state.classes.precisions.mean, float), np.array(prior.correlations, float)
    # The variance of an innovation is the class's, times 1 - correlation^2 to this power.
    power, noise_variance = max(len(prior.parents.steps).bit_length(), 1), 1.0
    for _ in range(_ITERATIONS):
        channel, state = with_texture(channel, state, precisions, correlations)
        check_interrupt()
        sums = [np.asarray(part, float) for part in _sums(channel.problem, channel.texture, state, noise_variance)]
        # The prior of a class's precision counts as so many more voxels.
        counted = np.broadcast_to(2 * np.asarray(problem.class_shape), precisions.shape)
        expected = np.where(finds_stds, 2 * np.asarray(problem.class_rate) * precisions, counted)
        roughness, along_axes = (_ratio(part, expected, counted) for part in sums[:2])
        factor = roughness
        if finds_correlations:
            before = 1 - correlations**2
            gap = np.where(finds_stds, (roughness / along_axes) ** (1 / max(power - 1, 1)), roughness ** (1 / power))
            correlations = np.sqrt(np.maximum(1 - before * gap, _LEAST_CORRELATION**2))
            correlations = np.minimum(correlations, prior.parents.most_correlation)
            factor = roughness * (before / (1 - correlations**2)) ** power
        factor = np.where(finds_stds, factor, 1)
        precisions = precisions / factor
        if problem.known_noise_precision is None:
            noise_variance *= float(_ratio(sums[2], 1e-9, 1e-9))
    return _with_noise(*with_texture(channel, state, precisions, correlations), noise_variance)


def shared_texture(channel: Channel, state: State, correlation: float) -> tuple[Channel, State]:
    """Both with one sd for all classes, which is estimated, and this `correlation`."""
    variance, each = float(np.mean(1 / np.asarray(state.classes.precisions.mean))), np.ones(channel.problem.num_classes)
    for _ in range(_ITERATIONS // 2):
        channel, state = with_texture(channel, state, each / variance, each * correlation)
        roughness = np.asarray(_sums(channel.problem, channel.texture, state, 1.0)[0], float)
        variance *= float(_ratio(roughness.sum(axis=1), 1, 1))
    return with_texture(channel, state, each / variance, each * correlation)


def _with_noise(channel: Channel, state: State, factor: float) -> tuple[Channel, State]:
    """With a prior that holds the noise's variance at this `factor` times the present one."""
    problem, (precisions, rate) = channel.problem, state.noise
    if not updates.learns_noise_rate(problem):
        return channel, state
    firm, precisions = _FIRMNESS * problem.num_measurements, precisions._replace(mean=precisions.mean / factor)
    shape, mean = (
        (firm, firm / precisions.mean) if problem.noise == "shared" else (problem.noise_shape, factor * rate.mean)
    )
    problem = dataclasses.replace(problem, noise_shape=shape, noise_rate=mean, noise_rate_shape=firm)
    rate = updates.update_noise_rate(problem, precisions)._replace(mean=mean)
    return channel._replace(problem=problem), state._replace(noise=Noise(precisions, rate))


def with_texture(
    channel: Channel, state: State, precisions: np.ndarray, correlations: np.ndarray
) -> tuple[Channel, State]:
    """With these as known values."""
    assert channel.texture is not None
    known = jnp.asarray(precisions, state.mean.dtype)
    problem = dataclasses.replace(channel.problem, known_precisions=known)
    state = state._replace(classes=state.classes._replace(precisions=Gamma.known(known)))
    return Channel(problem, TexturePrior.of(channel.texture.parents, correlations)), state


def _ratio(sums: np.ndarray, above: np.ndarray | float, below: np.ndarray | float) -> np.ndarray:
    """Of the real data's sum, which is first, to the mean of the simulations'."""
    return np.clip((sums[0] + above) / (sums[1:].mean(axis=0) + below), 1 / _MOST_FACTOR, _MOST_FACTOR)


def _along_axes(prior: TexturePrior, members: ByClass, deviations: ByClass) -> Array:
    """The mean roughness of each class along single axes. If there is only one axis, the sum of squares."""
    inside, values = stack(members), stack(deviations)
    correlations, voxel_axes = prior.correlations.reshape(-1, *[1] * (values.ndim - 1)), range(1, values.ndim)
    faces = [step for step in prior.parents.steps if sum(step) == -1]
    if len(faces) < 2:
        return jnp.sum(values**2, voxel_axes)
    squares = [
        (values - correlations * prior.parents.shifted(values, step)) ** 2
        / (1 - correlations**2 * prior.parents.shifted(inside, step))
        for step in faces
    ]
    return jnp.sum(inside * sum(squares), voxel_axes) / len(faces)


@jax.jit
def _sums(problem: Problem, prior: TexturePrior, state: State, noise_variance: float) -> tuple[Array, Array, Array]:
    """The two sums of each class, and the misfit: of the data, and then of each simulation."""
    labels, local = jnp.argmax(stack(state.probabilities), axis=0), expansion(problem, state)
    members = ByClass((labels == k).astype(state.mean.dtype) for k in range(problem.num_classes))
    levels, precisions = state.classes.means.mean, state.classes.precisions.mean
    weights = local.information / noise_variance
    real = local.residual(local.information) + problem.forward(state.mean - levels[labels])
    flat = ByClass(jnp.full_like(state.mean, level) for level in levels)
    state = state._replace(probabilities=members, curvature=problem.adjoint_squared(weights), conditionals=(flat, flat))

    def sums(number: Array) -> tuple[Array, Array, Array]:
        of_texture, of_noise = jax.random.split(jax.random.key(number))
        texture = correlated(prior.parents, labels, prior.correlations, jax.random.normal(of_texture, labels.shape))
        noise = jax.random.normal(of_noise, weights.shape) * jnp.where(weights > 0, jax.lax.rsqrt(weights), 0)
        residual = jnp.where(number == 0, real, problem.forward(texture * jax.lax.rsqrt(precisions)[labels]) + noise)
        found = solve_volume(problem, prior, state._replace(residual=residual), weights, 2 * TEXTURE_STEPS)
        deviations = members * (found.voxels.means - ByClass(found.classes.means.mean))
        rough = deviations * ByClass(prior.times(prior.stencil(stack(members)), stack(deviations)))
        of_classes = precisions * rough.over_voxels(), precisions * _along_axes(prior, members, deviations)
        return *of_classes, jnp.sum(weights * found.residual**2)

    return jax.lax.map(sums, jnp.arange(1 + _SIMULATIONS))
