"""What every forward operator provides."""

import abc
import math
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmp_model.checks import same_shape

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# Entries are counted in this many columns. The estimate only has to refuse what is far too large.
_PROBES = 16


class LinearOperator(eqx.Module):
    """A matrix H from volumes of `shape` to data of `data_shape`, as an immutable pytree.

    A subclass sets the two shapes and implements the four products, each traceable by `jax.jit`.
    `check_operator` tests that they agree.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    data_shape: tuple[int, ...] = eqx.field(static=True)
    is_complex: ClassVar[bool] = False

    @abc.abstractmethod
    def forward(self, volume: ArrayLike) -> Array:
        """H f, for a `volume` f."""

    @abc.abstractmethod
    def adjoint(self, data: ArrayLike) -> Array:
        """H' g, for `data` g."""

    @abc.abstractmethod
    def forward_squared(self, volume: ArrayLike) -> Array:
        """`forward` with every entry of H squared: diag(H V H') for a `volume` of variances V."""

    @abc.abstractmethod
    def adjoint_squared(self, data: ArrayLike) -> Array:
        """`adjoint` with every entry of H squared: diag(H' W H) for weights W, given as `data`."""

    def to_sparse(self) -> "csc_array":
        """H, with its rows and columns in C order. Unless overridden, this projects every voxel in turn."""
        from scipy import sparse

        size = math.prod(self.shape)
        batch = min(size, max(2**22 // math.prod(self.data_shape), 1))
        blocks = [sparse.csr_array(self._columns(start + np.arange(batch))) for start in range(0, size, batch)]
        return sparse.csc_array(sparse.vstack(blocks, format="csr")[:size].T)

    def count_entries(self) -> int:
        """About how many entries of H are not zero."""
        size = math.prod(self.shape)
        voxels = np.random.default_rng(0).integers(size, size=_PROBES)
        return int(np.count_nonzero(self._columns(voxels))) * size // _PROBES

    def _columns(self, voxels: np.ndarray) -> np.ndarray:
        columns = np.asarray(_unit_responses(self, voxels))
        # An operator that works through a transform leaves rounding where its entries are zero.
        floor = 4 * np.finfo(columns.dtype).eps * np.abs(columns).max(axis=1, keepdims=True)
        return np.where(np.abs(columns) > floor, columns, 0)

    def _volume(self, volume: ArrayLike) -> Array:
        same_shape("The volume", np.shape(volume), self.shape, "the operator takes volumes of shape")
        return _floats(volume)

    def _data(self, data: ArrayLike) -> Array:
        same_shape("data", np.shape(data), self.data_shape, "the operator gives data of shape")
        return _floats(data)


def _floats(values: ArrayLike) -> Array:
    array = jnp.asarray(values)
    return array if array.dtype in (jnp.float32, jnp.float64) else array.astype(float)


@jax.jit
def _unit_responses(operator: LinearOperator, voxels: Array) -> Array:
    def respond(voxel: Array) -> Array:
        unit = jnp.arange(math.prod(operator.shape)).reshape(operator.shape) == voxel
        return operator.forward(unit.astype(float)).ravel()

    return jax.lax.map(respond, voxels)
