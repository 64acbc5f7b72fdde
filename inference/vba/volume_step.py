"""Solving for q(f|z) and the class means together, with q(z) fixed.

The fixed point of their two updates is a positive definite linear system. Conjugate gradients approach it, and
each iteration raises the free energy. If the two were updated in turn, a narrow class's mean and its voxels would
hardly move, as each is tied to the other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmp_model.linear_solver import conjugate_gradients, dot
from inference.core.blocks import blockwise
from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.vba.state import State, best_voxels


class _Point(NamedTuple):
    volume: Array
    class_means: Array


def solve_volume(problem: Problem, state: State, weights: Array, num_iterations: int) -> State:
    classes, fixed = state.classes, (state.probabilities, state.curvature)
    precision = ByClass(classes.precisions.mean)

    def prior_gradient(point: _Point) -> _Point:
        """The part of the free energy's gradient that needs no projection. It is linear in `point`."""
        moved = classes._replace(means=classes.means._replace(mean=point.class_means))

        def class_prior_gradients(q: ByClass, curvature: Array, volume: Array) -> tuple[Array, Array]:
            means = best_voxels(q, volume, moved, curvature).means
            weighted_offsets = q * precision * (means - ByClass(point.class_means))
            return -weighted_offsets.over_classes(), weighted_offsets.over_voxels()

        on_voxels, on_classes = blockwise(problem, class_prior_gradients, *fixed, point.volume)
        return _Point(on_voxels, on_classes - point.class_means / problem.mean_variance)

    def class_sums(volume: Array) -> Array:
        return blockwise(problem, lambda q, volume: ((), (q * volume).over_voxels()), fixed[0], volume)[1]

    # This is roughly the curvature of the log likelihood when all voxels of a class move together.
    coherence = jnp.sqrt(jnp.maximum(problem.coherence**2 * fixed[0].over_voxels() / float(state.mean.size), 1))
    class_curvature = class_sums(state.curvature) * coherence + 1 / problem.mean_variance

    def precondition(gradient: _Point) -> _Point:
        of_classes = gradient.class_means + class_sums(gradient.volume)
        shift = jnp.where(jnp.isnan(problem.known_means), of_classes / class_curvature, 0)
        own = gradient.volume / (precision + state.curvature * jnp.sqrt(problem.coherence))
        return _Point((fixed[0] * (own + ByClass(shift))).over_classes(), shift)

    def gradient_at(carried: tuple[_Point, Array, _Point]) -> _Point:
        _, residual, prior = carried
        on_classes = prior.class_means + problem.mean_loc / problem.mean_variance
        return _Point(prior.volume + problem.adjoint(weights * residual), on_classes)

    def along(direction: _Point) -> tuple[tuple[_Point, Array, _Point], Array]:
        projected, prior_change = problem.forward(direction.volume), prior_gradient(direction)
        return (direction, -projected, prior_change), jnp.sum(weights * projected**2) - dot(direction, prior_change)

    point = _Point(state.mean, classes.means.mean)
    start = point, state.residual, prior_gradient(point)
    point, residual, _ = conjugate_gradients(start, gradient_at, along, num_iterations, precondition)
    classes = classes._replace(means=classes.means._replace(mean=point.class_means))
    return state._replace(mean=point.volume, residual=residual, classes=classes)
