"""A small copy of a large CT problem, on which the slow part of finding a start is cheap."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmp_model import ConeBeam, Projector
from gmp_model.potts import Lattice
from inference.problem import Problem

# The least width of the small copy, by how many axes are merged.
_WIDTH = {2: 128, 3: 72}


def coarseness(problem: Problem) -> int:
    """How many voxels a side to merge: one where the grid is small, or the operator knows no other grid."""
    if not isinstance(_whole(problem), Projector):
        return 1
    factors = range(min(problem.lattice.shape[-2:]) // _WIDTH[_merged_axes(problem)], 1, -1)
    return next((factor for factor in factors if problem.holding.suits(_projector(problem, factor))), 1)


def coarsen(problem: Problem, factor: int) -> Problem:
    projector, holding = _projector(problem, factor), problem.holding
    data, weights, count = _bin(problem.data, problem.weights, (factor,) * (_merged_axes(problem) - 1))
    lattice = holding.lattice(Lattice(projector.shape, problem.lattice.neighbourhood))
    return dataclasses.replace(
        problem,
        operator=holding.operator(projector),
        data=data,
        weights=weights,
        num_measurements=count,
        lattice=lattice,
    )


def _projector(problem: Problem, factor: int) -> Projector:
    fine = _whole(problem)
    axes = _merged_axes(problem)
    changes = {
        "shape": (*fine.shape[:-axes], *(-(-size // factor) for size in fine.shape[-axes:])),
        "voxel_size": fine.voxel_size * factor,
        "pixel_size": fine.pixel_size * factor,
        "num_columns": -(-fine.num_columns // factor),
        "center": (fine.center + 0.5) / factor - 0.5,
    }
    if axes == 3:
        changes |= {
            "num_rows": -(-fine.num_rows // factor),
            "center_row": (fine.center_row + 0.5) / factor - 0.5,
        }
    return fine.replace(**changes)


def _whole(problem: Problem) -> Any:
    return problem.holding.whole(problem.operator)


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
    return 3 if isinstance(_whole(problem), ConeBeam) else 2


@partial(jax.jit, static_argnames="block")
def _bin(data: Array, weights: Array, block: tuple[int, ...]) -> tuple[Array, ...]:
    window = (1,) * (data.ndim - len(block)) + block
    padding = [(0, -size % width) for size, width in zip(data.shape, window, strict=True)]
    total, mass = (
        jax.lax.reduce_window(part, 0.0, jax.lax.add, window, window, padding) for part in (weights * data, weights)
    )
    return (
        jnp.where(mass > 0, total / mass, 0),
        mass / jnp.mean(mass, where=mass > 0),
        jnp.sum(mass > 0, dtype=data.dtype),
    )
