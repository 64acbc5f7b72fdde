"""The Gaussian half of expectation propagation: the data, one Gaussian site a voxel, and the class means.

A voxel's site is centred on its own mean plus its share of any shift in the class means.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmp_model.linear_solver import conjugate_gradients
from inference.core import spectrum
from inference.core.by_class import ByClass
from inference.core.problem import Problem

# The error allowed in the gradient, in units of its own sd. An unfinished solve then adds about 2% to a variance.
_GRADIENT_ERROR = 0.15
# Bounds the cost where the data are nearly exact. The next round's solve goes on from there.
_MOST_STEPS = 40


class System(NamedTuple):
    weights: Array
    """The measurements' precisions."""
    site_precisions: Array
    probabilities: ByClass
    """The label probabilities."""
    own_scale: Array
    """This and the next two precondition: each voxel's rough sd, a filter, and the class means' precisions."""
    gain: Array
    class_curvature: Array
    tolerance: Array
    """The mean square of the error in a voxel's gradient that a solution may keep."""


class Solution(NamedTuple):
    volume: Array
    shifts: Array
    residual: Array

    def data_gradient(self, system: System, site_means: Array | float) -> Array:
        """H'W(g - Hf). It is computed from the sites, where an unfinished solve disturbs it least."""
        return system.site_precisions * (self.volume - spread(system, self.shifts) - site_means)


def spread(system: System, shifts: Array) -> Array:
    return (system.probabilities * ByClass(shifts)).over_classes()


def build(
    problem: Problem,
    response: spectrum.Response,
    weights: Array,
    sites: Array,
    cavity: Array,
    probabilities: ByClass,
    class_norms: Array,
) -> System:
    """`class_norms` are the squared norms of the classes' projections under the problem's own weights."""
    level, variance = jnp.sum(weights) / problem.num_measurements, 1 / (sites + cavity / 2)
    gain = 1 + level * jnp.mean(variance) * response.spectrum
    return System(
        weights,
        sites,
        probabilities,
        jnp.sqrt(variance),
        gain,
        level * class_norms + 1 / problem.mean_variance,
        _GRADIENT_ERROR**2 * jnp.mean(cavity),
    )


@jax.jit
def solve(
    problem: Problem, system: System, start: Solution, site_means: Array, class_gradient: Array, count: int
) -> Solution:
    """At least `count` conjugate-gradient steps towards the mode, with `class_gradient` added for the shifts."""
    movable = jnp.isnan(problem.known_means)

    # The unknowns are each voxel's distance from its site, and the shifts. In those terms the gradient of
    # the shifts has no term from the sites.
    def gradient_at(point: Solution) -> tuple[Array, Array]:
        of_data = problem.adjoint(system.weights * point.residual)
        on_classes = (system.probabilities * of_data).over_voxels() + class_gradient
        return of_data - point.data_gradient(system, site_means), on_classes - point.shifts / problem.mean_variance

    def precondition(gradient: tuple[Array, Array]) -> tuple[Array, Array]:
        on_voxels = system.own_scale * spectrum.divide(problem, system.own_scale * gradient[0], system.gain)
        return on_voxels, movable * gradient[1] / system.class_curvature

    def along(direction: tuple[Array, Array]) -> tuple[Solution, Array]:
        distances, shifts = direction
        change = distances + spread(system, shifts)
        projected = problem.forward(change)
        curvature = jnp.vdot(system.weights * projected, projected) + jnp.sum(shifts**2 / problem.mean_variance)
        return Solution(change, shifts, -projected), curvature + jnp.vdot(system.site_precisions * distances, distances)

    def goes_on(gradient: tuple[Array, Array], done: Array) -> Array:
        return (jnp.mean(gradient[0] ** 2) > system.tolerance) & (done < _MOST_STEPS)

    return conjugate_gradients(start, gradient_at, along, count, precondition, goes_on)
