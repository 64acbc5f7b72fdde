"""Any operator, on a grid whose voxels are cut into equal cells."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmp_model.operators.base import LinearOperator
from gmp_model.operators.ct.cone import ConeBeam
from gmp_model.operators.ct.projector import Projector


class Subdivided(LinearOperator):
    """Each voxel is `factor` cells a side. A projector sees where in its voxel a cell lies; others see their mean."""

    _inner: LinearOperator
    _pooled: tuple[int, ...] = eqx.field(static=True)
    """How many cells along each axis make one voxel of `_inner`."""

    def __init__(self, operator: LinearOperator, factor: int) -> None:
        self.shape, self.data_shape = tuple(factor * size for size in operator.shape), operator.data_shape
        if isinstance(operator, Projector):
            # Outside a cone, a slice has one detector row to itself.
            resolved = 3 if isinstance(operator, ConeBeam) else 2
            shape = operator.shape[:-resolved] + self.shape[-resolved:]
            operator = operator.replace(shape=shape, voxel_size=operator.voxel_size / factor)
        self._inner = operator
        self._pooled = tuple(fine // size for fine, size in zip(self.shape, operator.shape, strict=True))

    def forward(self, volume: ArrayLike) -> Array:
        return self._inner.forward(block_means(self._volume(volume), self._inner.shape))

    def adjoint(self, data: ArrayLike) -> Array:
        return repeated(self._inner.adjoint(self._data(data) / math.prod(self._pooled)), self.shape)

    def forward_squared(self, volume: ArrayLike) -> Array:
        means = block_means(self._volume(volume), self._inner.shape)
        return self._inner.forward_squared(means) / math.prod(self._pooled)

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return repeated(self._inner.adjoint_squared(self._data(data) / math.prod(self._pooled) ** 2), self.shape)


def block_means(fine: Array, shape: tuple[int, ...]) -> Array:
    """On a grid whose sizes divide those of `fine`."""
    for axis, size in enumerate(shape):
        if (factor := fine.shape[axis] // size) > 1:
            # Strided sums, as XLA reduces short axes slowly.
            fine = sum(fine[(slice(None),) * axis + (slice(start, None, factor),)] for start in range(factor)) / factor  # type: ignore[assignment]
    return fine


def repeated(coarse: Array, shape: tuple[int, ...]) -> Array:
    """On a grid whose sizes are multiples of those of `coarse`."""
    blocks = np.array([coarse.shape, np.floor_divide(shape, coarse.shape)]).T.ravel().tolist()
    return jnp.broadcast_to(jnp.expand_dims(coarse, range(1, len(blocks), 2)), blocks).reshape(shape)
