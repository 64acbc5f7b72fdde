"""JMAP, the joint maximum a posteriori (Chapdelaine and others 2017). Each unknown in turn moves to its mode.

The mode is that of the variances, whose priors are inverse Gamma, and not of the precisions: under vague priors
those have none. The state is VBA's, with every factor a point.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from gmp_model.linear_solver import conjugate_gradients, dot
from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.vba import algorithm as vba
from inference.vba import updates
from inference.vba.factors import Classes, Gamma, Members, Noise, Voxels
from inference.vba.state import State

# This is more conjugate-gradient steps than VBA takes, as no other step here moves a whole class.
_VOLUME_ITERATIONS = 10
# Variances have this floor, in the problem's units, as the density is unbounded if the data can be fitted exactly.
_LEAST_VARIANCE = 1e-10


@jax.jit
def init(problem: Problem, volume: Array, labels: Array) -> State:
    return _fit_parameters(problem, vba.init(problem, volume, labels))


@jax.jit
def step(problem: Problem, state: State) -> tuple[State, tuple[Array]]:
    """One sweep, and the log joint density after it."""
    state = _fit_parameters(problem, _fit_labels(problem, _fit_volume(problem, state)))
    return state, (log_joint(problem, state),)


def log_joint(problem: Problem, state: State) -> Array:
    """The log density of the data and all unknowns, in the problem's units and without the Potts log Z."""
    q, (means, precisions), (noise, rate) = state.probabilities, state.classes, state.noise
    weights = jnp.where(problem.weights > 0, updates.measurement_precisions(problem, state.noise), 1)
    total = jnp.sum(_normal(state.residual, weights), where=problem.weights > 0)
    field = problem.prior_field(q.map(problem.lattice.neighbour_sum) / 2, problem.label_potential)
    total += (q * (_own_scores(problem, state) + field)).total()
    total += jnp.sum(
        _normal(means.mean - problem.mean_loc, 1 / problem.mean_variance), where=jnp.isnan(problem.known_means)
    )
    of_variances = _inverse_gamma(precisions.mean, problem.class_shape, problem.class_rate)
    total += jnp.sum(of_variances, where=jnp.isnan(problem.known_precisions))
    if problem.known_noise_precision is None:
        total += jnp.sum(
            _inverse_gamma(noise.mean, problem.noise_shape, rate.mean), where=updates.active_precisions(problem)
        )
    if updates.learns_noise_rate(problem):
        shape = jnp.asarray(problem.noise_rate_shape)
        total += _inverse_gamma(rate.mean, shape, shape / problem.noise_rate) - 2 * jnp.log(rate.mean)
    return total


def _fit_volume(problem: Problem, state: State) -> State:
    weights = updates.measurement_precisions(problem, state.noise)
    precision, centre = (
        (state.probabilities * ByClass(values)).over_classes()
        for values in (state.classes.precisions.mean, state.classes.means.mean)
    )
    diagonal = precision + problem.adjoint_squared(weights)

    def gradient_at(point: tuple[Array, Array]) -> Array:
        return problem.adjoint(weights * point[1]) + precision * (centre - point[0])

    def along(direction: Array) -> tuple[tuple[Array, Array], Array]:
        projected = problem.forward(direction)
        return (direction, -projected), dot(weights * projected, projected) + dot(precision * direction, direction)

    start = state.mean, state.residual
    mean, residual = conjugate_gradients(start, gradient_at, along, _VOLUME_ITERATIONS, lambda slope: slope / diagonal)
    return state._replace(mean=mean, residual=residual)


def _fit_labels(problem: Problem, state: State) -> State:
    """Iterated conditional modes (Besag 1986). Voxels of one colour are not neighbours, so they move at once."""
    own, colours = _own_scores(problem, state), problem.lattice.colours()

    def move(colour: Array, q: ByClass) -> ByClass:
        scores = own + problem.prior_field(q.map(problem.lattice.neighbour_sum), problem.label_potential)
        best = jnp.argmax(jnp.stack(scores.parts), axis=0)
        return ByClass(jnp.where(colours == colour, best == k, part) for k, part in enumerate(q))

    return state._replace(probabilities=jax.lax.fori_loop(0, 2**state.mean.ndim, move, state.probabilities))


def _fit_parameters(problem: Problem, state: State) -> State:
    q, centre = state.probabilities, state.classes.means.mean
    members = Members(centre, *updates.class_sums(Voxels(q, 0 * q + state.mean, 0 * q), centre))
    means = updates.update_class_means(problem, members, state.classes.precisions)._replace(
        variance=jnp.zeros_like(centre)
    )
    precisions = _mode(updates.update_class_precisions(problem, members, means))

    rate = state.noise.rate
    noise = _mode(updates.update_noise_precisions(problem, problem.weights * state.residual**2, rate))
    if updates.learns_noise_rate(problem):
        shape, mean = updates.update_noise_rate(problem, noise)
        rate = Gamma.known(mean * (1 - 1 / shape))
    values = q * state.mean + (1 - q) * ByClass(means.mean)
    return state._replace(classes=Classes(means, precisions), noise=Noise(noise, rate), conditionals=(values, 0 * q))


def _mode(precision: Gamma) -> Gamma:
    """One over the mode of the variance."""
    value = jnp.minimum(precision.mean * (1 + 1 / precision.shape), 1 / _LEAST_VARIANCE)
    return Gamma(jnp.full_like(precision.shape, jnp.inf), jnp.where(jnp.isinf(precision.shape), precision.mean, value))


def _own_scores(problem: Problem, state: State) -> ByClass:
    """alpha_k + log p(f_j | z_j = k)."""
    classes = zip(problem.log_class_weights, state.classes.means.mean, state.classes.precisions.mean, strict=True)
    return ByClass(weight + _normal(state.mean - mean, precision) for weight, mean, precision in classes)


def _normal(offset: Array, precision: Array) -> Array:
    return (jnp.log(precision / (2 * math.pi)) - precision * offset**2) / 2


def _inverse_gamma(precision: Array, shape: Array, rate: Array) -> Array:
    """The log density of the variance 1 / `precision`."""
    return shape * jnp.log(rate * precision) + jnp.log(precision) - rate * precision - gammaln(shape)
