"""A projector with a free pose for each view: helices, laminography, tomosynthesis."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators.base import LinearOperator


class VectorBeam(LinearOperator):
    """Line integrals for ASTRA's `cone_vec` or `parallel3d_vec` geometry. It is far slower than `ConeBeam`.

    Data are (view, row, column).

    Args:
        shape: the grid, (z, y, x). It is centred on the origin, and as in ASTRA each coordinate rises with its index.
        vectors: a row of four (x, y, z) for each view: the source, or the rays' direction; the detector's middle; the
            step to the next column; and the step to the next row.
        num_rows, num_columns: the detector's size in pixels.
        voxel_size: in the vectors' unit of length.
        beam: "cone" if each row begins with a source, or "parallel" if with a direction.
    """

    vectors: np.ndarray
    voxel_size: float
    beam: Literal["cone", "parallel"] = eqx.field(static=True)
    _taps: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        shape: Sequence[int],
        *,
        vectors: ArrayLike,
        num_rows: int,
        num_columns: int,
        voxel_size: float = 1,
        beam: Literal["cone", "parallel"] = "cone",
    ) -> None:
        self.shape, self.vectors = checks.grid_shape(shape), checked_vectors(vectors)
        if len(self.shape) != 3:
            raise InputError(f"VectorBeam takes a shape (z, y, x), not {self.shape}. Give one slice as (1, y, x).")
        checks.one_of("beam", beam, ("cone", "parallel"))
        detector = checks.whole_number("num_rows", num_rows, 1), checks.whole_number("num_columns", num_columns, 1)
        self.data_shape, self.beam = (len(self.vectors), *detector), beam
        self.voxel_size = checks.real_number("voxel_size", voxel_size, above=0)
        # Shadows are largest at a corner of the grid, or nearly so.
        points = np.meshgrid(*[np.linspace(-1, 1, 3) * size * self.voxel_size / 2 for size in self.shape[::-1]])
        with np.errstate(all="ignore"):
            shadows = [self._shadows(np, pose, points) for pose in self.vectors]
        widths = np.array([[np.max(wide + narrow) for _, wide, narrow in axes] for axes, _ in shadows])
        if not (all(np.min(weight) > 0 for _, weight in shadows) and widths.max() < 64):
            raise InputError(
                "In some views the source lies in or behind the grid, or the detector lies along the rays. "
                "Check the order of the vectors' twelve numbers, and that all lengths have one unit."
            )
        self._taps = tuple(math.ceil(1.02 * width) + 1 for width in widths.max(axis=0))

    def arguments(self) -> dict[str, Any]:
        sizes = dict(zip(("num_rows", "num_columns"), self.data_shape[1:], strict=True))
        return {"shape": self.shape, "vectors": self.vectors, "voxel_size": self.voxel_size, "beam": self.beam} | sizes

    def forward(self, volume: ArrayLike) -> Array:
        return _forward(self, self._volume(volume), 1)

    def adjoint(self, data: ArrayLike) -> Array:
        return _adjoint(self, self._data(data), 1)

    def forward_squared(self, volume: ArrayLike) -> Array:
        return _forward(self, self._volume(volume), 2)

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return _adjoint(self, self._data(data), 2)

    @property
    def taps(self) -> tuple[int, ...]:
        """The most rows and columns that a voxel's shadow touches."""
        return self._taps

    def frame(self, arrays: Any, pose: Any) -> tuple[Any, Any]:
        """A pose's origin; and as columns, the steps to the next row, to the next column and along the rays."""
        first, middle, across, up = pose.reshape(4, 3)
        origin, ahead = (first, middle - first) if self.beam == "cone" else (middle, first / arrays.linalg.norm(first))
        return origin, arrays.stack([up, across, ahead], axis=1)

    def _shadows(self, arrays: Any, pose: Any, points: Any) -> tuple[list[tuple[Any, Any, Any]], Any]:
        """For voxels at `points`: along the rows and the columns, a trapezoid's middle and the widths of the two boxes
        that make it; and the sum of a voxel's entries, which is negative behind the source."""
        origin, frame = self.frame(arrays, pose)
        inverse, offsets = arrays.linalg.inv(frame), [point - at for point, at in zip(points, origin, strict=True)]
        *places, depth = (sum(by * offset for by, offset in zip(row, offsets, strict=True)) for row in inverse)
        is_cone, weight = self.beam == "cone", self.voxel_size**3 / arrays.abs(arrays.linalg.det(frame))
        if is_cone:
            weight *= arrays.sqrt(sum(offset**2 for offset in offsets)) / depth**3
        axes = []
        for place, row, size in zip(places, inverse, self.data_shape[1:], strict=False):
            at = place / depth if is_cone else place
            slopes = [(row[k] - at * inverse[2, k]) / depth if is_cone else row[k] for k in range(3)]
            wide = arrays.maximum(arrays.maximum(abs(slopes[0]), abs(slopes[1])), abs(slopes[2]))
            narrow = arrays.sqrt(arrays.maximum(sum(slope**2 for slope in slopes) - wide**2, (wide / 20) ** 2))
            axes.append((at + size / 2, self.voxel_size * wide, self.voxel_size * narrow))
        return axes, weight

    def _entries(self, pose: Array, power: int) -> list[tuple[Array, Array]]:
        """For each tap, every voxel's pixel and entry."""
        indices = jnp.indices(self.shape, sparse=True)
        points = [(index - (size - 1) / 2) * self.voxel_size for index, size in zip(indices, self.shape, strict=True)]
        axes, weight = self._shadows(jnp, pose, points[::-1])
        rows, columns = (
            _spread(*axis, taps, size) for axis, taps, size in zip(axes, self._taps, self.data_shape[1:], strict=True)
        )
        return [
            (row * self.data_shape[2] + column, (weight * a * b) ** power) for row, a in rows for column, b in columns
        ]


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


def _spread(middle: Array, wide: Array, narrow: Array, taps: int, size: int) -> list[tuple[Array, Array]]:
    """The pixels along one axis that a trapezoid may touch, and its share in each."""
    first = jnp.floor(middle - (wide + narrow) / 2)

    def below(edge: Array) -> Array:
        def ramp(at: Array) -> Array:
            return jnp.clip(at + narrow / 2, 0, narrow) ** 2 / (2 * narrow) + jnp.maximum(at - narrow / 2, 0)

        offset = jnp.minimum(edge - middle, (wide + narrow) / 2)
        return (ramp(offset + wide / 2) - ramp(offset - wide / 2)) / wide

    sums = [below(first + tap) for tap in range(taps + 1)]
    pixels = [first.astype(int) + tap for tap in range(taps)]
    return [
        (jnp.clip(pixel, 0, size - 1), jnp.where((pixel >= 0) & (pixel < size), jnp.maximum(after - before, 0), 0))
        for pixel, before, after in zip(pixels, sums, sums[1:], strict=False)
    ]


@partial(jax.jit, static_argnames="power")
def _forward(operator: VectorBeam, volume: Array, power: int) -> Array:
    def view(pose: Array) -> Array:
        image = jnp.zeros(math.prod(operator.data_shape[1:]), volume.dtype)
        for pixels, entries in operator._entries(pose, power):
            image = image.at[pixels].add((entries * volume).astype(volume.dtype), mode="promise_in_bounds")
        return image

    return jax.lax.map(view, operator.vectors).reshape(operator.data_shape)


@partial(jax.jit, static_argnames="power")
def _adjoint(operator: VectorBeam, data: Array, power: int) -> Array:
    def add(volume: Array, view: tuple) -> tuple[Array, None]:
        pose, image = view
        parts = (entries * image.ravel()[pixels] for pixels, entries in operator._entries(pose, power))
        return sum(parts, start=volume).astype(data.dtype), None

    return jax.lax.scan(add, jnp.zeros(operator.shape, data.dtype), (operator.vectors, data))[0]
