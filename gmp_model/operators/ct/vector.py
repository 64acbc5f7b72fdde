"""A projector with a free pose for each view: helices, laminography, tomosynthesis."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators.base import LinearOperator
from gmp_model.operators.ct.poses import Orbit, as_orbit, as_poses, posed_shadow
from gmp_model.operators.ct.primitive import project
from gmp_model.operators.ct.projector import Backend
from gmp_model.operators.footprints import Beam, Layout, largest_shadow


class VectorBeam(LinearOperator):
    """Line integrals for ASTRA's `cone_vec` or `parallel3d_vec` geometry.

    Data are (view, row, column). Views that turn about z with an upright detector, as a helix's do, have the shadows
    and the kernels of `ConeBeam`. Other poses take several times as long. The vectors cannot be traced.

    Args:
        shape: the grid, (z, y, x). It is centred on the origin, and as in ASTRA each coordinate rises with its index.
        vectors: a row of four (x, y, z) for each view: the source, or the rays' direction; the detector's middle; the
            step to the next column; and the step to the next row.
        num_rows, num_columns: the detector's size in pixels.
        voxel_size: in the vectors' unit of length.
        beam: "cone" if each row begins with a source, or "parallel" if with a direction.
        backend: "auto" is Numba on a CPU and JAX elsewhere.
    """

    vectors: np.ndarray
    voxel_size: float
    beam: Literal["cone", "parallel"] = eqx.field(static=True)
    backend: Backend = eqx.field(static=True)
    _checked: np.ndarray = eqx.field(repr=False)
    _orbit: Orbit | None = eqx.field(repr=False)
    _poses: np.ndarray | None = eqx.field(repr=False)
    _reversed: tuple[int, ...] = eqx.field(static=True, repr=False)
    _layout: Layout = eqx.field(static=True, repr=False)

    def __init__(
        self,
        shape: Sequence[int],
        *,
        vectors: ArrayLike,
        num_rows: int,
        num_columns: int,
        voxel_size: float = 1,
        beam: Literal["cone", "parallel"] = "cone",
        backend: Backend = "auto",
    ) -> None:
        self.shape, self.vectors = checks.grid_shape(shape), checked_vectors(vectors)
        if len(self.shape) != 3:
            raise InputError(f"VectorBeam takes a shape (z, y, x), not {self.shape}. Give one slice as (1, y, x).")
        checks.one_of("beam", beam, ("cone", "parallel"))
        detector = checks.whole_number("num_rows", num_rows, 1), checks.whole_number("num_columns", num_columns, 1)
        self.data_shape, self.beam = (len(self.vectors), *detector), beam
        self.voxel_size = checks.real_number("voxel_size", voxel_size, above=0)
        checks.one_of("backend", backend, ("auto", "numba", "jax"))
        self.backend, is_cone = backend, beam == "cone"
        in_voxels = self.vectors / self.voxel_size
        with np.errstate(all="ignore"):
            poses = as_poses(in_voxels, is_cone, detector)
            widest, tallest = posed_shadow(poses, self.shape)
        if not (widest < 64 and tallest < 64):
            raise InputError(
                "In some views the source lies in or behind the grid, or the detector lies along the rays. "
                "Check the order of the vectors' twelve numbers, and that all lengths have one unit."
            )
        self._orbit, self._reversed = as_orbit(in_voxels, is_cone, self.shape, detector)
        self._poses, self._checked = None if self._orbit else poses, self.vectors
        if self._orbit:
            widest, tallest = largest_shadow(self._orbit.beam, *self.shape[1:])
        grid: Any = self.shape
        self._layout = Layout(grid, detector, math.ceil(widest) + 1, math.ceil(tallest) + 1, self._orbit is None)

    def arguments(self) -> dict[str, Any]:
        sizes = dict(zip(("num_rows", "num_columns"), self.data_shape[1:], strict=True))
        return {"shape": self.shape, "vectors": self.vectors, "voxel_size": self.voxel_size, "beam": self.beam} | sizes

    def forward(self, volume: ArrayLike) -> Array:
        return _product(self, self._volume(volume), False, 1)

    def adjoint(self, data: ArrayLike) -> Array:
        return _product(self, self._data(data), True, 1)

    def forward_squared(self, volume: ArrayLike) -> Array:
        return _product(self, self._volume(volume), False, 2)

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return _product(self, self._data(data), True, 2)

    def replace(self, **changes: Any) -> "VectorBeam":
        """This geometry with these `changes` to its constructor's arguments."""
        arguments: dict[str, Any] = {**self.arguments(), "backend": self.backend, **changes}
        return VectorBeam(**arguments)

    @property
    def taps(self) -> tuple[int, ...]:
        """The most rows and columns that a voxel's shadow touches."""
        return self._layout.row_taps, self._layout.column_taps

    def frame(self, arrays: Any, pose: Any) -> tuple[Any, Any]:
        """A pose's origin; and as columns, the steps to the next row, to the next column and along the rays."""
        first, middle, across, up = pose.reshape(4, 3)
        origin, ahead = (first, middle - first) if self.beam == "cone" else (middle, first / arrays.linalg.norm(first))
        return origin, arrays.stack([up, across, ahead], axis=1)

    @property
    def is_upright(self) -> bool:
        """Whether the views have the shadows and the kernels of a circular cone."""
        return self._orbit is not None

    @property
    def views_a_voxel(self) -> float:
        """How many views see a voxel on the axis, on average. Of free poses, all are counted."""
        if self._orbit is None:
            return len(self.vectors)
        (beam, views, _), slices = self._orbit, self.shape[0]
        edges = (np.array([[0], [self.data_shape[1]]]) - beam.orbit_row - views[:, 6]) / (beam.scale * beam.aspect)
        return float(np.ptp(np.clip(edges - beam.bottom - views[:, 4], 0, slices), axis=0).sum() / slices)

    def footprint_geometry(self) -> tuple[Beam | None, np.ndarray, np.ndarray, tuple[int, ...]]:
        """As a `Projector`'s, and the axes of the data that run against the beam's. Free poses have no beam."""
        if self._orbit is None:
            return None, np.asarray(self._poses), np.array(self.voxel_size), ()
        lengths = self.voxel_size * np.flip(self._orbit.secants(np), self._reversed)
        return self._orbit.beam, self._orbit.views, lengths, self._reversed


def checked_vectors(vectors: Any) -> np.ndarray:
    array = checks.real_array("vectors", vectors).astype(float)
    if array.ndim != 2 or array.shape[1] != 12 or not array.size or not np.isfinite(array).all():
        raise InputError(
            f"vectors must hold twelve finite numbers for each view, but has shape {array.shape} or holds NaN."
        )
    first, middle, across, up = array.reshape(-1, 4, 3).transpose(1, 0, 2)
    normals = np.cross(across, up)
    if not (np.any(normals, axis=1) & (np.any(normals * first, axis=1) | np.any(normals * middle, axis=1))).all():
        raise InputError("In some views the detector has no area, or lies along the rays. Check the vectors' order.")
    return array


@partial(jax.jit, static_argnames=("transposed", "power"))
def _product(operator: VectorBeam, values: Array, transposed: bool, power: int) -> Array:
    orbit = operator._orbit
    beam, views = (orbit.beam, orbit.views) if orbit else (Beam(1.0, 0.0, 0.0), operator._poses)
    scale = jnp.asarray(operator.voxel_size * (orbit.secants() if orbit else 1), values.dtype) ** power
    # Vectors that were swapped in the pytree, and not by `replace`, would otherwise be passed over in silence.
    scale = jnp.where(jnp.array_equal(operator.vectors, operator._checked), scale, jnp.nan)
    options = {"layout": operator._layout, "transposed": transposed, "power": power, "backend": operator.backend}
    geometry = jnp.array(beam), _held(views, operator.vectors)
    if transposed:
        return project(jnp.flip(values, operator._reversed) * scale, *geometry, **options)
    return jnp.flip(project(values, *geometry, **options) * scale, operator._reversed)


@jax.custom_jvp
def _held(views: Array, vectors: Array) -> Array:
    """The `views` were worked out from the `vectors` beforehand, so a gradient would silently be zero."""
    return views


@_held.defjvp
def _refuse_a_gradient(*_: Any) -> NoReturn:
    raise InputError("VectorBeam has no gradient with respect to its vectors. ConeBeam has one for its geometry.")
