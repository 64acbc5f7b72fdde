"""Fan beam, and what it shares with cone beam."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmp_model.checks import is_traced
from gmp_model.errors import InputError
from gmp_model.operators.ct.filters import fan_weights, ramp_filter
from gmp_model.operators.ct.projector import Backend, Projector, geometry_number
from gmp_model.operators.footprints import Beam


class PointSource(Projector):
    """Rays from a point on a circular orbit to a flat detector."""

    source_origin: float
    source_detector: float

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "source_origin": self.source_origin,
            "source_detector": self.source_detector,
        }

    def _set_distances(self, source_origin: Any, source_detector: Any) -> None:
        self.source_origin = geometry_number("source_origin", source_origin, above=0)
        self.source_detector = geometry_number("source_detector", source_detector, above=0)
        if is_traced(self.source_origin, self.source_detector, self.voxel_size):
            return
        if self.source_detector < self.source_origin:
            raise InputError(
                f"source_detector ({self.source_detector:g}) is less than source_origin ({self.source_origin:g}). "
                "It is measured from the source: add source_origin to a distance from the axis."
            )
        corner = self.voxel_size * math.hypot(*self.shape[-2:]) / 2
        if corner >= self.source_origin:
            raise InputError(
                f"The source, at source_origin={self.source_origin:g}, would pass through the grid, whose corners "
                f"are {corner:g} from the axis. Give all lengths in one unit, or use a smaller grid or voxel_size."
            )

    @property
    def _beam(self) -> Beam:
        scale = self.voxel_size / self.pixel_size * self.source_detector / self.source_origin
        return Beam(scale, self.voxel_size / self.source_origin, self.center + 0.5)

    def _filtered(self, data: ArrayLike, across: Array, along: Array | float) -> Array:
        """Weighted and ramp-filtered (view, row, column) data. `across` and `along` are the pixels' tangents."""
        fan = fan_weights(jnp.deg2rad(self.angles_deg), jnp.arctan(across[len(across) // 2]))
        cosine = (1 + across**2 + along**2) ** -0.5
        rows = self._data(data).reshape(-1, *self._layout.detector)
        # The second cosine takes back the longer path that the adjoint gives an oblique ray.
        return (ramp_filter(rows * fan[:, None] * cosine) * cosine / self.voxel_size**2).reshape(self.data_shape)


class FanBeam(PointSource):
    """A point source and a flat row of pixels. A 3D volume is a stack of separate slices, one a row.

    Args:
        shape: the grid, (y, x) or (z, y, x).
        source_origin, source_detector: the source's distances from the axis and from the detector.
        angles_deg, num_columns, voxel_size, pixel_size, center, backend: as for `Projector`, which gives the
            conventions.
    """

    def __init__(
        self,
        shape: Sequence[int],
        *,
        angles_deg: ArrayLike | Sequence[float],
        num_columns: int,
        source_origin: float,
        source_detector: float,
        voxel_size: float = 1,
        pixel_size: float = 1,
        center: float | None = None,
        backend: Backend = "auto",
    ) -> None:
        self._set_scan(shape, angles_deg, num_columns, voxel_size, pixel_size, center, backend)
        self._set_distances(source_origin, source_detector)
        self._set_layout()

    def filtered_back_projection(self, data: ArrayLike) -> Array:
        geometry = self._for_kernels(self._beam._replace(depth_weighting=1.0))
        return self._adjoint(self._filtered(data, self._across(), 0.0), 1, geometry)

    def _ray_scale(self) -> Array:
        return self.voxel_size * jnp.sqrt(1 + self._across() ** 2)

    def _across(self) -> Array:
        """The tangent of each pixel's ray to the central one."""
        return (jnp.arange(self.num_columns)[None] - self.center) * self.pixel_size / self.source_detector
