"""Any matrix."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators.base import LinearOperator


class MatrixOperator(LinearOperator):
    """Any matrix. Data are one value a row.

    Args:
        matrix: dense or `scipy.sparse`, with one column a voxel, in C order. A dense one may be traced.
        shape: the grid.
    """

    _entries: Array
    _places: tuple[Array, Array] | None
    """The row and column of each entry of a sparse matrix."""

    def __init__(self, matrix: Any, shape: Sequence[int]) -> None:
        self.shape = checks.grid_shape(shape)
        if sparse.issparse(matrix):
            matrix = sparse.coo_array(matrix, copy=True)
            matrix.sum_duplicates()
            entries = checks.real_array("matrix", matrix.data)
        else:
            entries = matrix = matrix if checks.is_traced(matrix) else checks.real_array("matrix", matrix)
        if matrix.ndim != 2 or matrix.shape[1] != math.prod(self.shape) or matrix.shape[0] == 0:
            raise InputError(
                f"matrix has shape {matrix.shape}, but a volume of shape {self.shape} needs "
                f"{math.prod(self.shape)} columns. Give one row a measurement and one column a voxel."
            )
        if not checks.is_traced(entries) and not np.isfinite(entries).all():
            raise InputError("matrix holds NaN or infinite entries. Replace them, or leave those rows out.")
        self.data_shape = (int(matrix.shape[0]),)
        self._entries = jnp.asarray(entries, float)
        self._places = (jnp.asarray(matrix.row), jnp.asarray(matrix.col)) if sparse.issparse(matrix) else None

    def forward(self, volume: ArrayLike) -> Array:
        return self._times(self._entries, volume)

    def adjoint(self, data: ArrayLike) -> Array:
        return self._transposed_times(self._entries, data)

    def forward_squared(self, volume: ArrayLike) -> Array:
        return self._times(self._entries**2, volume)

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return self._transposed_times(self._entries**2, data)

    def arguments(self) -> dict[str, Any]:
        return {
            "matrix": np.asarray(self._entries) if self._places is None else self.to_sparse(),
            "shape": self.shape,
        }

    def to_sparse(self) -> sparse.csc_array:
        if self._places is None:
            return sparse.csc_array(np.asarray(self._entries))
        places = tuple(map(np.asarray, self._places))
        return sparse.csc_array((np.asarray(self._entries), places), (*self.data_shape, math.prod(self.shape)))

    def count_entries(self) -> int:
        return int(np.count_nonzero(self._entries))

    def _times(self, entries: Array, volume: ArrayLike) -> Array:
        values = self._volume(volume).ravel()
        if self._places is None:
            return jnp.matmul(entries, values, precision="highest")
        rows, columns = self._places
        return jax.ops.segment_sum(entries * values[columns], rows, self.data_shape[0])

    def _transposed_times(self, entries: Array, data: ArrayLike) -> Array:
        values = self._data(data)
        if self._places is None:
            return jnp.matmul(values, entries, precision="highest").reshape(self.shape)
        rows, columns = self._places
        return jax.ops.segment_sum(entries * values[rows], columns, math.prod(self.shape)).reshape(self.shape)
