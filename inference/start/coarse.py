"""A small copy of a large CT problem, on which the slow part of finding a start is cheap."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmp_model import ConeBeam, Projector
from gmp_model.operators.ct.binning import binned_data, binned_projector
from inference.core.problem import Problem

# The least width of the small copy, by how many axes are merged: about the sizes that the start was tuned at.
_WIDTH = {2: 128, 3: 72}


def coarseness(problem: Problem) -> int:
    """How many voxels a side to merge: one where the grid is small, or the operator knows no other grid."""
    if not isinstance(problem.geometry, Projector):
        return 1
    factors = range(min(problem.lattice.shape[-2:]) // _WIDTH[_merged_axes(problem)], 1, -1)
    return next((factor for factor in factors if problem.can_use(_projector(problem, factor))), 1)


def coarsen(problem: Problem, factor: int) -> Problem:
    fine: Any = problem.geometry
    data, mass = binned_data(fine, factor, problem.data, problem.weights)
    return problem.regridded(_projector(problem, factor), data, *_normalised(mass))


def _projector(problem: Problem, factor: int) -> Projector:
    fine: Any = problem.geometry
    axes = _merged_axes(problem)
    shape = (*fine.shape[:-axes], *(-(-size // factor) for size in fine.shape[-axes:]))
    return binned_projector(fine, factor, shape, fine.voxel_size * factor)


@partial(jax.jit, static_argnames="factor")
def enlarge(problem: Problem, volume: Array, factor: int) -> Array:
    """A volume on the grid of `coarsen(problem, factor)`, interpolated onto the problem's own."""
    for axis in range(-_merged_axes(problem), 0):
        fine, coarse = problem.lattice.shape[axis], volume.shape[axis]
        place = jnp.clip((jnp.arange(fine) - (fine - 1) / 2) / factor + (coarse - 1) / 2, 0, coarse - 1)
        below, above = (jnp.take(volume, end(place).astype(int), axis) for end in (jnp.floor, jnp.ceil))
        volume = below + (above - below) * (place % 1).reshape(-1, *[1] * (-axis - 1))
    return volume


def shrink_support(support: Array, shape: tuple[int, ...]) -> Array:
    return jax.image.resize(support.astype(float), shape, "linear") > 0


def _merged_axes(problem: Problem) -> int:
    return 3 if isinstance(problem.geometry, ConeBeam) else 2


@jax.jit
def _normalised(weights: Array) -> tuple[Array, Array]:
    """The weights with a mean of one where they are used, and how many are."""
    return weights / jnp.mean(weights, where=weights > 0), jnp.sum(weights > 0, dtype=weights.dtype)
