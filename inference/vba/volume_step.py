"""Solving for q(f|z) and the class means together, with q(z) fixed.

The fixed point of their two updates is a positive definite linear system. Conjugate gradients approach it, and
each iteration raises the free energy. Solved in turn, a narrow class and its voxels would hold each other in place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from inference.blocks import blockwise
from inference.by_class import ByClass
from inference.problem import Problem
from inference.vba.state import State, best_voxels


class _Point(NamedTuple):
    volume: Array
    class_means: Array

    def dot(self, other: "_Point") -> Array:
        return jnp.sum(self.volume * other.volume) + jnp.sum(self.class_means * other.class_means)

    def plus(self, factor: Array, other: "_Point") -> "_Point":
        return _Point(self.volume + factor * other.volume, self.class_means + factor * other.class_means)


def solve_volume(problem: Problem, state: State, weights: Array, num_iterations: int) -> State:
    classes, fixed = state.classes, (state.probabilities, state.curvature)
    precision = ByClass(classes.precisions.mean)

    def prior_gradient(point: _Point) -> _Point:
        """The part of the free energy's gradient that needs no projection. It is linear in `point`."""
        moved = classes._replace(means=classes.means._replace(mean=point.class_means))

        def tensions(q: ByClass, curvature: Array, volume: Array) -> tuple[Array, Array]:
            means = best_voxels(q, volume, moved, curvature).means
            tension = q * precision * (means - ByClass(point.class_means))
            return -tension.over_classes(), tension.over_voxels()

        on_voxels, on_classes = blockwise(problem, tensions, *fixed, point.volume)
        return _Point(on_voxels, on_classes - point.class_means / problem.mean_variance)

    def class_sums(volume: Array) -> Array:
        return blockwise(problem, lambda q, volume: ((), (q * volume).over_voxels()), fixed[0], volume)[1]

    # Roughly how firmly the data hold a class when all its voxels move as one.
    coherence = jnp.maximum(problem.coherence * jnp.sqrt(fixed[0].over_voxels() / float(state.mean.size)), 1)
    stiffness = class_sums(state.curvature) * coherence + 1 / problem.mean_variance

    def precondition(gradient: _Point) -> _Point:
        force = gradient.class_means + class_sums(gradient.volume)
        shift = jnp.where(jnp.isnan(problem.known_means), force / stiffness, 0)
        own = gradient.volume / (precision + state.curvature * jnp.sqrt(problem.coherence))
        return _Point((fixed[0] * (own + ByClass(shift))).over_classes(), shift)

    def iterate(_: Array, carry: tuple) -> tuple:
        point, residual, prior, direction, last_slope = carry
        pull = _Point(problem.adjoint(weights * residual), problem.mean_loc / problem.mean_variance)
        gradient = prior.plus(jnp.ones(()), pull)
        steepest = precondition(gradient)
        slope = gradient.dot(steepest)
        direction = steepest.plus(jnp.where(last_slope > 0, slope / last_slope, 0), direction)
        projected, prior_change = problem.forward(direction.volume), prior_gradient(direction)
        bend = jnp.sum(weights * projected**2) - direction.dot(prior_change)
        length = jnp.where(bend > 0, gradient.dot(direction) / bend, 0)
        point, prior = point.plus(length, direction), prior.plus(length, prior_change)
        return point, residual - length * projected, prior, direction, slope

    point = _Point(state.mean, classes.means.mean)
    rest = jax.tree.map(jnp.zeros_like, (point, problem.gain))
    point, residual, *_ = jax.lax.fori_loop(
        0, num_iterations, iterate, (point, state.residual, prior_gradient(point), *rest)
    )
    classes = classes._replace(means=classes.means._replace(mean=point.class_means))
    return state._replace(mean=point.volume, residual=residual, classes=classes)
