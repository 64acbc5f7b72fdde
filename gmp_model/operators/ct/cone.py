"""Cone beam."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators.ct.fan import PointSource
from gmp_model.operators.ct.projector import Backend, geometry_number
from gmp_model.operators.footprints import Beam

# A shadow is sheared and not turned, which suits a small tilt only.
_MOST_TILT_DEG = 20


class ConeBeam(PointSource):
    """A point source on a circular orbit, and a flat panel of square pixels.

    Args:
        shape: the grid, (z, y, x).
        num_rows, num_columns: the panel's size in pixels.
        source_origin, source_detector: the source's distances from the axis and from the panel.
        center, center_row: the 0-based column and row that the central ray meets, by default the panel's middle.
        tilt_deg: how far the panel is turned about that pixel, up to 20 degrees. The image of the axis then lies at
            column center + tan(tilt) * (row - center_row).
        z_offset: how far the middle of the volume lies above the orbit's plane.
        angles_deg, voxel_size, pixel_size, backend: as for `Projector`, which gives the conventions.
    """

    center_row: float
    tilt_deg: float
    z_offset: float
    _is_cone: ClassVar[bool] = True

    def __init__(
        self,
        shape: Sequence[int],
        *,
        angles_deg: ArrayLike | Sequence[float],
        num_rows: int,
        num_columns: int,
        source_origin: float,
        source_detector: float,
        voxel_size: float = 1,
        pixel_size: float = 1,
        center: float | None = None,
        center_row: float | None = None,
        tilt_deg: float = 0,
        z_offset: float = 0,
        backend: Backend = "auto",
    ) -> None:
        self._set_scan(shape, angles_deg, num_columns, voxel_size, pixel_size, center, backend)
        if len(self.shape) != 3:
            raise InputError(f"ConeBeam takes a shape (z, y, x), not {self.shape}. For one slice, use FanBeam.")
        self.data_shape = len(self.angles_deg), checks.whole_number("num_rows", num_rows, 1), self.num_columns
        self.center_row = (num_rows - 1) / 2 if center_row is None else geometry_number("center_row", center_row)
        self.tilt_deg = geometry_number("tilt_deg", tilt_deg)
        if not checks.is_traced(tilt_deg) and abs(self.tilt_deg) > _MOST_TILT_DEG:
            raise InputError(
                f"tilt_deg is {tilt_deg}, beyond {_MOST_TILT_DEG}. Turn the images so that the axis is upright."
            )
        self.z_offset = geometry_number("z_offset", z_offset)
        self._set_distances(source_origin, source_detector)
        self._set_layout()

    @property
    def _beam(self) -> Beam:
        arrays = jnp if checks.is_traced(self.tilt_deg) else np
        tilt = arrays.deg2rad(self.tilt_deg)
        return super()._beam._replace(
            orbit_row=self.center_row + 0.5,
            tilt_cos=arrays.cos(tilt),
            tilt_sin=arrays.sin(tilt),
            bottom=self.z_offset / self.voxel_size - self.shape[0] / 2,
        )

    @property
    def num_rows(self) -> int:
        return self.data_shape[1]

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            name: getattr(self, name) for name in ("num_rows", "center_row", "tilt_deg", "z_offset")
        }

    def filtered_back_projection(self, data: ArrayLike) -> Array:
        """The reconstruction of Feldkamp, Davis and Kress (1984), which is exact only in the orbit's plane."""
        return self.adjoint(self._filtered(data, *self._tangents())) / self._beam.scale

    def rows_seeing(self, first: int, stop: int) -> range:
        """The detector rows that the slices from `first` to below `stop` can reach."""
        beam, radius = self._beam, math.hypot(*self.shape[1:]) / 2
        scales = [beam.scale / (1 + side * beam.divergence * radius) for side in (-1, 1)]
        heights = [(beam.bottom + z) * scale * beam.tilt_cos for z in (first, stop) for scale in scales]
        sway = abs(beam.tilt_sin) * radius * max(scales)
        low, high = beam.orbit_row + min(heights) - sway, beam.orbit_row + max(heights) + sway
        return range(max(math.floor(low), 0), min(math.ceil(high), self.num_rows))

    def shifted(self, slices: ArrayLike, rows: ArrayLike) -> "ConeBeam":
        """With the grid and the panel's window moved up by so many slices and rows, which may be traced."""
        moved = self.center_row - rows, self.z_offset + slices * self.voxel_size
        return eqx.tree_at(lambda cone: (cone.center_row, cone.z_offset), self, moved)

    def _ray_scale(self) -> Array:
        across, along = self._tangents()
        return self.voxel_size * jnp.sqrt(1 + across**2 + along**2)

    def _tangents(self) -> tuple[Array, Array]:
        """The tangents of the angle between each pixel's ray and the central one: across the axis, and along it."""
        beam, pitch = self._beam, self.pixel_size / self.source_detector
        column = (jnp.arange(self.num_columns) - self.center) * pitch
        row = (jnp.arange(self.num_rows)[:, None] - self.center_row) * pitch
        return column * beam.tilt_cos - row * beam.tilt_sin, column * beam.tilt_sin + row * beam.tilt_cos
