"""Solving for q(f|z) and the class means together, with q(z) fixed.

The fixed point of their two updates is a positive definite linear system. Conjugate gradients approach it, and
each iteration raises the free energy. Solved in turn, a narrow class and its voxels would hold each other in place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from inference.problem import Problem
from inference.vba.factors import over_classes, over_voxels
from inference.vba.state import State, best_voxels


class _Point(NamedTuple):
    volume: Array
    class_means: Array

    def dot(self, other: "_Point") -> Array:
        return jnp.sum(self.volume * other.volume) + jnp.sum(self.class_means * other.class_means)

    def plus(self, factor: Array, other: "_Point") -> "_Point":
        return _Point(self.volume + factor * other.volume, self.class_means + factor * other.class_means)


def solve_volume(problem: Problem, state: State, weights: Array, num_iterations: int) -> State:
    q, classes = state.probabilities, state.classes
    precision = problem.per_class(classes.precisions.mean)
    inferred = jnp.isnan(problem.known_means)
    # Roughly how firmly the data hold a class when all its voxels move as one.
    coherence = jnp.maximum(problem.coherence * jnp.sqrt(over_voxels(q) / state.mean.size), 1)
    stiffness = over_voxels(q * state.curvature) * coherence + 1 / problem.mean_variance

    def prior_gradient(point: _Point) -> _Point:
        """The part of the free energy's gradient that needs no projection. It is linear in `point`."""
        moved = classes._replace(means=classes.means._replace(mean=point.class_means))
        voxels = best_voxels(problem, q, point.volume, moved, state.curvature)
        tension = q * precision * (voxels.means - problem.per_class(point.class_means))
        return _Point(
            -over_classes(tension), over_voxels(tension) - point.class_means / problem.mean_variance
        )

    def precondition(gradient: _Point) -> _Point:
        shift = jnp.where(inferred, (gradient.class_means + over_voxels(q * gradient.volume)) / stiffness, 0)
        own = over_classes(q / (precision + state.curvature * jnp.sqrt(problem.coherence))) * gradient.volume
        return _Point(own + over_classes(q * problem.per_class(shift)), shift)

    def iterate(_: Array, carry: tuple) -> tuple:
        point, residual, prior, direction, last_slope = carry
        gradient = prior.plus(
            1.0, _Point(problem.adjoint(weights * residual), problem.mean_loc / problem.mean_variance)
        )
        steepest = precondition(gradient)
        slope = gradient.dot(steepest)
        direction = steepest.plus(jnp.where(last_slope > 0, slope / last_slope, 0), direction)
        projected, prior_change = problem.forward(direction.volume), prior_gradient(direction)
        bend = jnp.sum(weights * projected**2) - direction.dot(prior_change)
        length = jnp.where(bend > 0, gradient.dot(direction) / bend, 0)
        return (
            point.plus(length, direction),
            residual - length * projected,
            prior.plus(length, prior_change),
            direction,
            slope,
        )

    point = _Point(state.mean, classes.means.mean)
    start = (
        point,
        state.residual,
        prior_gradient(point),
        jax.tree.map(jnp.zeros_like, point),
        jnp.zeros_like(problem.gain),
    )
    point, residual, *_ = jax.lax.fori_loop(0, num_iterations, iterate, start)
    classes = classes._replace(means=classes.means._replace(mean=point.class_means))
    return state._replace(mean=point.volume, residual=residual, classes=classes)
