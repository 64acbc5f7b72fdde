"""The uncertainty of quantities that involve all voxels at once, from the Gaussian half's full covariance."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.refinement import gaussian
from inference.refinement.effort import effort_for
from inference.refinement.gaussian import Solution, System
from inference.refinement.tilted import contacts
from inference.results.draws import nearest_covariance
from inference.vba.factors import Voxels

# Between classes closer than this fraction of the means' range, a value says nothing of partial-volume fractions.
_LEAST_GAP = 0.1


def class_mean_covariance(problem: Problem, system: System) -> np.ndarray:
    """The covariance of the class means, with zeros for those that are known."""
    free, nothing = np.isnan(problem.known_means), problem.zeros()
    rows = [_respond(problem, system, nothing, unit).shifts if unit.any() else unit for unit in np.diag(1.0 * free)]
    return nearest_covariance(np.array(rows, float))


def count_covariance(problem: Problem, system: System, voxels: Voxels, inflation: float) -> np.ndarray:
    """The covariance of the numbers of voxels in the classes.

    A label is a multiple of its voxel's distance from its site, plus a remainder. The data tie the distances
    together; the remainders are tied only to their neighbours', which `inflation` allows for.
    """
    slopes, remainder = _regress_labels(voxels)
    covariance = np.zeros((problem.num_classes,) * 2)
    for k, slope in enumerate(slopes.parts[:-1]):
        covariance[k] = _project(system, slopes, _respond(problem, system, slope, np.zeros(problem.num_classes)))
    # The counts add up to a constant.
    covariance[-1] = -covariance.sum(axis=0)
    return nearest_covariance(covariance + inflation * np.asarray(remainder, float))


@jax.jit
def cut_transfer(problem: Problem, voxels: Voxels, means: Array) -> Array:
    """How many more voxels of each material there are by the values on the edges than by their labels."""
    q = voxels.probabilities
    touching = contacts(q.map(problem.lattice.neighbour_sum))
    moved = []
    for mean, own, value in zip(means, q, voxels.means, strict=True):
        gaps = ByClass(means - mean)
        reach = (touching * gaps**2).over_classes() + (_LEAST_GAP * jnp.ptp(means)) ** 2 + 1e-20
        moved.append((touching * gaps * (own * (value - mean) / reach)).over_voxels())
    return jnp.stack(moved).sum(axis=0) - jnp.stack(moved).sum(axis=1)


def _respond(problem: Problem, system: System, on_voxels: Array, on_classes: np.ndarray) -> Solution:
    """The linear response to gradients on the voxels' distances from their sites, and on the class means."""
    rest = Solution(problem.zeros(), jnp.zeros(problem.num_classes), jnp.zeros_like(problem.data))
    return gaussian.solve(
        problem, system, rest, on_voxels / system.site_precisions, on_classes, 2 * effort_for(problem).solver_steps
    )


@jax.jit
def _regress_labels(voxels: Voxels) -> tuple[ByClass, Array]:
    q = voxels.probabilities
    covariances = q * (voxels.means - voxels.mean)
    slopes = covariances / voxels.variance
    explained = jnp.stack(
        [(q * own + slopes * shared).over_voxels() for own, shared in zip(q, covariances, strict=True)]
    )
    # The diagonal follows from the rest; computed directly, it would drown in the voxels that are certain.
    across = explained - jnp.diag(jnp.diag(explained))
    return slopes, jnp.diag(across.sum(axis=1)) - across


@jax.jit
def _project(system: System, slopes: ByClass, solution: Solution) -> Array:
    return (slopes * (solution.volume - gaussian.spread(system, solution.shifts))).over_voxels()
