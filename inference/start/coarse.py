"""A CT problem on a coarser grid, where the slow part of finding a start is cheap. A factor of one changes nothing."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmp_model import Projector
from gmp_model.operators.ct.binning import binned_data, coarser_projector, num_merged_axes
from inference.core.problem import Problem

# The least width of the coarse grid, by how many axes are merged. The start was tuned at about these sizes.
_WIDTH = {2: 128, 3: 72}


def coarseness(problem: Problem) -> int:
    """How many voxels to merge along each side. It is one if the grid is small, or the operator is no CT projector."""
    if not isinstance(fine := problem.geometry, Projector):
        return 1
    factors = range(min(fine.shape[-2:]) // _WIDTH[num_merged_axes(fine)], 1, -1)
    return next((factor for factor in factors if problem.can_use(coarser_projector(fine, factor))), 1)


def coarsen(problem: Problem, factor: int) -> Problem:
    """The problem with voxels and detector pixels that are `factor` times as wide."""
    if factor == 1:
        return problem
    fine: Any = problem.geometry
    data, mass = binned_data(fine, factor, problem.data, problem.weights)
    return problem.regridded(coarser_projector(fine, factor), data, *_normalised(mass))


def shrink(volume: ArrayLike, small: Problem) -> Array:
    """A volume or a mask on the fine grid, interpolated onto the grid of the `small` problem."""
    return jax.image.resize(jnp.asarray(volume, float), small.lattice.shape, "linear")


def enlarge(problem: Problem, volume: Array, factor: int) -> Array:
    """A volume on the grid of `coarsen(problem, factor)`, interpolated onto the problem's own."""
    return volume if factor == 1 else _interpolated(problem, volume, factor)


@partial(jax.jit, static_argnames="factor")
def _interpolated(problem: Problem, volume: Array, factor: int) -> Array:
    for axis in range(-num_merged_axes(problem.geometry), 0):
        fine, coarse = problem.lattice.shape[axis], volume.shape[axis]
        place = jnp.clip((jnp.arange(fine) - (fine - 1) / 2) / factor + (coarse - 1) / 2, 0, coarse - 1)
        below, above = (jnp.take(volume, end(place).astype(int), axis) for end in (jnp.floor, jnp.ceil))
        volume = below + (above - below) * (place % 1).reshape(-1, *[1] * (-axis - 1))
    return volume


@jax.jit
def _normalised(weights: Array) -> tuple[Array, Array]:
    """The weights, scaled to a mean of one over the measurements in use, and the number of those."""
    return weights / jnp.mean(weights, where=weights > 0), jnp.sum(weights > 0, dtype=weights.dtype)
