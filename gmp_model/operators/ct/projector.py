"""What the three CT geometries share."""

import abc
import math
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmp_model import checks
from gmp_model.checks import is_traced
from gmp_model.errors import InputError
from gmp_model.operators.base import LinearOperator
from gmp_model.operators.ct.portable import view_entries
from gmp_model.operators.ct.primitive import guarded, project
from gmp_model.operators.footprints import Beam, Layout, largest_shadow

if TYPE_CHECKING:
    from scipy.sparse import csc_array

Backend = Literal["auto", "numba", "jax"]

# How many pixels a shadow may touch is fixed when a projector compiles. Where lengths are traced, `replace` allows
# for this many times the shadow of the projector that it is called on, and a constructor for this many pixels.
_HEADROOM, _TRACED_SHADOW = 1.5, 6.0


class Projector(LinearOperator):
    """Line integrals through a grid that is centred on the rotation axis, without a stored matrix.

    Volumes are (y, x) or (z, y, x), with x to the right and row 0 on top. Data are (view, column) or
    (view, row, column). At angle t the columns run along (cos t, sin t) and rays come from (sin t, -cos t).
    The lengths and angles may be traced, and the products differentiated with respect to them.

    Args:
        shape: the grid.
        angles_deg: each view's angle.
        num_columns: the detector's width in pixels.
        voxel_size, pixel_size: in one unit of length, the pixel's as measured on the detector.
        center: the 0-based column that the axis falls on, by default the middle one.
        backend: "auto" is Numba on a CPU and JAX elsewhere.
    """

    angles_deg: np.ndarray
    voxel_size: float
    pixel_size: float
    center: float
    backend: Backend = eqx.field(static=True)
    _layout: Layout = eqx.field(static=True, repr=False)
    _is_cone: ClassVar[bool] = False

    @property
    def num_columns(self) -> int:
        return self.data_shape[-1]

    def forward(self, volume: ArrayLike) -> Array:
        return self._forward(volume, 1)

    def adjoint(self, data: ArrayLike) -> Array:
        return self._adjoint(data, 1)

    def forward_squared(self, volume: ArrayLike) -> Array:
        return self._forward(volume, 2)

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return self._adjoint(data, 2)

    @abc.abstractmethod
    def filtered_back_projection(self, data: ArrayLike) -> Array:
        """The classical reconstruction from `data`, with a ramp filter. NaN counts as zero."""

    def replace(self, **changes: Any) -> Self:
        """This geometry with these `changes` to its constructor's arguments."""
        arguments: dict[str, Any] = {**self.arguments(), "backend": self.backend, **changes}
        changed = type(self)(**arguments)
        if is_traced(*changed._beam_size) and not is_traced(*self._beam_size):
            object.__setattr__(changed, "_layout", changed._layout_for(_HEADROOM * np.array(self._largest_shadow)))
        return changed

    def arguments(self) -> dict[str, Any]:
        names = "shape", "angles_deg", "num_columns", "voxel_size", "pixel_size", "center"
        return {name: getattr(self, name) for name in names}

    def count_entries(self) -> int:
        beam = self._beam
        pixels = (1 + 0.9 * beam.scale) * (1 + beam.scale if self._layout.row_taps else 1)
        return int(pixels * math.prod(self.shape) * len(self.angles_deg))

    def to_sparse(self) -> "csc_array":
        from scipy import sparse

        layout, blocks = self._layout, []
        copies = 1 if layout.row_taps else layout.grid[0]
        beam = Beam(*jnp.asarray(self._beam))
        scale = np.broadcast_to(self._ray_scale(), layout.detector).ravel()
        for direction in self._directions:
            pixels, entries = map(np.asarray, _view_entries(layout, beam, direction))
            taps, voxels = np.nonzero(entries)
            pixels = pixels[taps, voxels]
            size = (math.prod(layout.detector) // copies, entries.shape[1])
            block = sparse.coo_array(
                (
                    (entries[taps, voxels] * scale[pixels]).astype(entries.dtype),
                    (pixels, voxels.astype(np.int32)),
                ),
                shape=size,
            )
            blocks.append(sparse.block_diag([block] * copies, format="csr"))
        return sparse.csc_array(sparse.vstack(blocks))

    def footprint_geometry(self) -> tuple[Beam, np.ndarray, np.ndarray]:
        """For kernels that place single shadows: the beam, each view's direction, and each pixel's unit of length."""
        return self._beam, self._directions, np.broadcast_to(self._ray_scale(), self._layout.detector)

    def _ray_scale(self) -> Any:
        """What turns the kernel's lengths into the user's, for all pixels or for each."""
        return self.voxel_size

    @property
    @abc.abstractmethod
    def _beam(self) -> Beam:
        """Worked out from the fields each time, so that a change or a gradient of theirs always counts."""

    @property
    def _beam_size(self) -> tuple[Any, ...]:
        """The numbers on which the size of a shadow depends."""
        beam = self._beam
        return beam.scale, beam.divergence, beam.tilt_cos

    @property
    def _largest_shadow(self) -> tuple[Any, Any]:
        return largest_shadow(self._beam, *self.shape[-2:])

    @property
    def _directions(self) -> Any:
        arrays = jnp if is_traced(self.angles_deg) else np
        radians = arrays.deg2rad(self.angles_deg)
        return arrays.stack([arrays.cos(radians), arrays.sin(radians)], axis=1)

    def _forward(self, volume: ArrayLike, power: int, geometry: tuple[Array, ...] | None = None) -> Array:
        values = self._volume(volume).reshape(self._layout.grid)
        beam, directions, scale = geometry or self._for_kernels(self._beam)
        options = {"layout": self._layout, "transposed": False, "power": power, "backend": self.backend}
        data = project(values, beam, directions, **options)
        return (data * scale.astype(data.dtype) ** power).reshape(self.data_shape)

    def _adjoint(self, data: ArrayLike, power: int, geometry: tuple[Array, ...] | None = None) -> Array:
        values = self._data(data).reshape(-1, *self._layout.detector)
        beam, directions, scale = geometry or self._for_kernels(self._beam)
        options = {"layout": self._layout, "transposed": True, "power": power, "backend": self.backend}
        return project(values * scale.astype(values.dtype) ** power, beam, directions, **options).reshape(self.shape)

    def _for_kernels(self, beam: Beam) -> tuple[Array, Array, Array]:
        """The beam, the directions and the `_ray_scale`."""
        numbers = (jnp if is_traced(*beam) else np).array(beam)
        arrays = (jnp.asarray(part, float) for part in (numbers, self._directions, self._ray_scale()))
        return guarded(*arrays, layout=self._layout)

    def _set_scan(
        self,
        shape: Any,
        angles_deg: Any,
        num_columns: Any,
        voxel_size: Any,
        pixel_size: Any,
        center: Any,
        backend: Any,
    ) -> None:
        """Check and keep the arguments that every geometry takes."""
        self.shape = checks.grid_shape(shape)
        if len(self.shape) not in (2, 3):
            raise InputError(f"A projector's shape is (y, x) or (z, y, x), not {self.shape}.")
        self.angles_deg = _checked_angles(angles_deg)
        self.data_shape = (
            len(self.angles_deg),
            *self.shape[:-2],
            checks.whole_number("num_columns", num_columns, 1),
        )
        self.voxel_size = geometry_number("voxel_size", voxel_size, above=0)
        self.pixel_size = geometry_number("pixel_size", pixel_size, above=0)
        self.center = (num_columns - 1) / 2 if center is None else geometry_number("center", center)
        checks.one_of("backend", backend, ("auto", "numba", "jax"))
        self.backend = backend

    def _set_layout(self) -> None:
        self._layout = self._layout_for((_TRACED_SHADOW,) * 2 if is_traced(*self._beam_size) else self._largest_shadow)

    def _layout_for(self, shadow: Any) -> Layout:
        grid: Any = (1, *self.shape)[-3:]
        column_taps, row_taps = (math.ceil(size) + 1 for size in shadow)
        detector = math.prod(self.data_shape[1:-1]), self.num_columns
        return Layout(grid, detector, column_taps, row_taps if self._is_cone else 0)


_view_entries = jax.jit(view_entries, static_argnums=0)


def geometry_number(name: str, value: Any, **bounds: float) -> Any:
    """A checked length or angle. One that is traced has no value to check."""
    return value if is_traced(value) and np.ndim(value) == 0 else checks.real_number(name, value, **bounds)


def _checked_angles(angles_deg: Any) -> Any:
    if is_traced(angles_deg) and np.ndim(angles_deg) == 1:
        return angles_deg
    angles = np.array(checks.real_array("angles_deg", angles_deg), float, ndmin=1)
    if angles.ndim != 1 or angles.size == 0 or not np.isfinite(angles).all():
        raise InputError(f"angles_deg must list one finite angle a view, but has shape {angles.shape} or holds NaN.")
    if angles.size >= 8 and np.ptp(angles) > 0.3 and np.abs(angles).max() < 2.02 * math.pi:
        raise InputError(
            f"The angles span {np.ptp(angles):.3g} degrees: are they radians? Give them in degrees. "
            "If the arc really is so short, add 360 to each."
        )
    return angles
