"""Parallel beam."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmp_model.operators.ct.filters import ramp_filter, view_arcs
from gmp_model.operators.ct.projector import Backend, Projector
from gmp_model.operators.footprints import Beam


class ParallelBeam(Projector):
    """Parallel rays, as at a synchrotron. In 3D, each slice is seen by one detector row.

    Args:
        shape: the grid, (y, x) or (z, y, x).
        angles_deg, num_columns, voxel_size, pixel_size, center, backend: as for `Projector`, which gives the
            conventions.
    """

    def __init__(
        self,
        shape: Sequence[int],
        *,
        angles_deg: ArrayLike | Sequence[float],
        num_columns: int,
        voxel_size: float = 1,
        pixel_size: float = 1,
        center: float | None = None,
        backend: Backend = "auto",
    ) -> None:
        self._set_scan(shape, angles_deg, num_columns, voxel_size, pixel_size, center, backend)
        self._set_layout()

    @property
    def _beam(self) -> Beam:
        return Beam(self.voxel_size / self.pixel_size, 0.0, self.center + 0.5)

    def filtered_back_projection(self, data: ArrayLike) -> Array:
        data = self._data(data)
        arcs = view_arcs(jnp.deg2rad(self.angles_deg), math.pi).reshape(-1, *[1] * (data.ndim - 1))
        return self.adjoint(ramp_filter(data) * arcs) / self.voxel_size**2
