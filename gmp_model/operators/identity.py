"""Denoising."""

import math
from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike
from scipy import sparse

from gmp_model.checks import grid_shape
from gmp_model.operators.base import LinearOperator


class Identity(LinearOperator):
    """Each voxel of a grid of `shape` is measured once, by itself."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = self.data_shape = grid_shape(shape)

    def forward(self, volume: ArrayLike) -> Array:
        return self._volume(volume)

    def adjoint(self, data: ArrayLike) -> Array:
        return self._data(data)

    def forward_squared(self, volume: ArrayLike) -> Array:
        return self._volume(volume)

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return self._data(data)

    def arguments(self) -> dict[str, Any]:
        return {"shape": self.shape}

    def to_sparse(self) -> sparse.csc_array:
        return sparse.eye_array(math.prod(self.shape), format="csc")
