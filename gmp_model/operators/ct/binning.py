"""Coarsening a scan: detector pixels are binned, and the grid is made coarser to match."""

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


def num_merged_axes(operator: object) -> int:
    """How many of the grid's last axes are coarsened. Only in a cone beam do rays cross from slice to slice."""
    return 3 if isinstance(operator, ConeBeam) else 2


def coarser_projector(projector: Projector, factor: int) -> Projector:
    """The projector with voxels and detector pixels that are both `factor` times as wide."""
    axes = num_merged_axes(projector)
    shape = (*projector.shape[:-axes], *(-(-size // factor) for size in projector.shape[-axes:]))
    return binned_projector(projector, factor, shape, projector.voxel_size * factor)


def binned_projector(projector: Projector, factor: int, shape: Sequence[int], voxel_size: float) -> Projector:
    """The projector on this grid, with `factor` columns binned into one, and in a cone beam as many rows.

    Pixels that are left over make one more bin.
    """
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
    """The data for `binned_projector`: each bin's weighted mean and total weight. Both are zero in a masked bin."""
    return _merge(data, weights, (factor,) * (num_merged_axes(projector) - 1))


@partial(jax.jit, static_argnames="block")
def _merge(data: Array, weights: Array, block: tuple[int, ...]) -> tuple[Array, Array]:
    window = (1,) * (data.ndim - len(block)) + block
    padding = [(0, -size % width) for size, width in zip(data.shape, window, strict=True)]
    total, mass = (
        jax.lax.reduce_window(part, 0.0, jax.lax.add, window, window, padding) for part in (weights * data, weights)
    )
    return jnp.where(mass > 0, total / mass, 0), mass
