"""The Gaussian half of expectation propagation: the data, one Gaussian site a voxel, and the class means.

A voxel's site is centred on its own mean plus its share of any shift in the class means.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from inference.by_class import ByClass
from inference.problem import Problem
from inference.start import spectrum

# In units of the pull's own sd.
_PULL_ERROR = 0.15
_MOST_STEPS = 40


class System(NamedTuple):
    weights: Array
    """The measurements' precisions."""
    site_precisions: Array
    shares: ByClass
    own_scale: Array
    """For the preconditioner: about each voxel's sd, the gain of the rest, and the class means' precisions."""
    gain: Array
    class_stiffness: Array
    tolerance: Array
    """The mean square of the error in a voxel's pull that a solution may keep."""


class Solution(NamedTuple):
    volume: Array
    shifts: Array
    residual: Array

    def pull(self, system: System, site_means: Array | float) -> Array:
        """H'W(g - Hf), read from the sites, where an unfinished solve disturbs it least."""
        return system.site_precisions * (self.volume - spread(system, self.shifts) - site_means)


def spread(system: System, shifts: Array) -> Array:
    return (system.shares * ByClass(shifts)).over_classes()


def build(
    problem: Problem,
    response: spectrum.Response,
    weights: Array,
    sites: Array,
    cavity: Array,
    shares: ByClass,
    footprints: Array,
) -> System:
    """`footprints` are the squared norms of the classes' projections under the problem's own weights."""
    level, variance = jnp.sum(weights) / problem.num_measurements, 1 / (sites + cavity / 2)
    gain = 1 + level * jnp.mean(variance) * response.spectrum
    return System(
        weights,
        sites,
        shares,
        jnp.sqrt(variance),
        gain,
        level * footprints + 1 / problem.mean_variance,
        _PULL_ERROR**2 * jnp.mean(cavity),
    )


@jax.jit
def solve(
    problem: Problem, system: System, start: Solution, site_means: Array, class_force: Array, count: int
) -> Solution:
    """At least `count` conjugate-gradient steps towards the mode, with `class_force` pushing on the shifts."""
    movable = jnp.isnan(problem.known_means)

    def iterate(carry: tuple) -> tuple:
        point, direction, turn, last_slope, _, done = carry
        tension = point.pull(system, site_means)
        data_pull = problem.adjoint(system.weights * point.residual)
        # In terms of each voxel's distance from its site, the class means feel the data alone.
        on_voxels = data_pull - tension
        on_classes = (system.shares * data_pull).over_voxels() + class_force - point.shifts / problem.mean_variance
        steepest = system.own_scale * spectrum.divide(problem, system.own_scale * on_voxels, system.gain)
        steepest_turn = movable * on_classes / system.class_stiffness
        slope = jnp.vdot(on_voxels, steepest) + jnp.vdot(on_classes, steepest_turn)
        memory = jnp.where(last_slope > 0, slope / last_slope, 0)
        direction, turn = steepest + memory * direction, steepest_turn + memory * turn

        step = direction + spread(system, turn)
        projected = problem.forward(step)
        bend = jnp.vdot(system.weights * projected, projected) + jnp.vdot(system.site_precisions * direction, direction)
        bend += jnp.vdot(turn, turn) / problem.mean_variance
        length = jnp.where(bend > 0, (jnp.vdot(on_voxels, direction) + jnp.vdot(on_classes, turn)) / bend, 0)
        point = Solution(
            point.volume + length * step, point.shifts + length * turn, point.residual - length * projected
        )
        return point, direction, turn, slope, jnp.mean(on_voxels**2), done + 1

    def unfinished(carry: tuple) -> Array:
        *_, error, done = carry
        return (done < count) | ((error > system.tolerance) & (done < _MOST_STEPS))

    rest = jax.tree.map(jnp.zeros_like, (start.volume, start.shifts, problem.gain, problem.gain))
    first: tuple = (start, *rest, 0)
    return jax.lax.while_loop(unfinished, iterate, first)[0]
