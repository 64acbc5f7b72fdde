"""A coarser copy of a scan: merged detector pixels, and a grid to match."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmp_model.operators.ct.cone import ConeBeam
from gmp_model.operators.ct.projector import Projector


def binned_position(position: float, factor: int) -> float:
    """Where a 0-based column or row lies once `factor` pixels have become one."""
    return (position - (factor - 1) / 2) / factor


def binned_projector(projector: Projector, factor: int, shape: Sequence[int], voxel_size: float) -> Projector:
    """On this grid, with `factor` columns as one, and in a cone as many rows. Those left over make one more."""
    changes: dict[str, Any] = {
        "pixel_size": projector.pixel_size * factor,
        "num_columns": -(-projector.num_columns // factor),
        "center": binned_position(projector.center, factor),
    }
    if isinstance(projector, ConeBeam):
        changes["num_rows"] = -(-projector.num_rows // factor)
        changes["center_row"] = (projector.center_row - (min(factor, projector.num_rows) - 1) / 2) / factor
    return projector.replace(shape=shape, voxel_size=voxel_size, **changes)


def binned_data(projector: Projector, factor: int, data: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    """For `binned_projector`: the weighted mean of each merged pixel, and its weight. Zero where none is used."""
    return _merge(data, weights, (factor,) * (2 if isinstance(projector, ConeBeam) else 1))


@partial(jax.jit, static_argnames="block")
def _merge(data: Array, weights: Array, block: tuple[int, ...]) -> tuple[Array, Array]:
    window = (1,) * (data.ndim - len(block)) + block
    padding = [(0, -size % width) for size, width in zip(data.shape, window, strict=True)]
    total, mass = (
        jax.lax.reduce_window(part, 0.0, jax.lax.add, window, window, padding) for part in (weights * data, weights)
    )
    return jnp.where(mass > 0, total / mass, 0), mass
