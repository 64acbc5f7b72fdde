"""The part of an operator that acts on a box of its grid."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmp_model.operators.base import LinearOperator


class Window(LinearOperator):
    """The columns of `whole` for the voxels in a box of this `shape`, whose first voxel is at `start`."""

    whole: Any
    start: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, whole: LinearOperator, start: Sequence[int], shape: Sequence[int]) -> None:
        self.whole, self.data_shape = whole, whole.data_shape
        self.start, self.shape = tuple(map(int, start)), tuple(map(int, shape))

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(slice(first, first + size) for first, size in zip(self.start, self.shape, strict=True))

    def forward(self, volume: ArrayLike) -> Array:
        return self.whole.forward(self._padded(volume))

    def adjoint(self, data: ArrayLike) -> Array:
        return self.whole.adjoint(data)[self.box]

    def forward_squared(self, volume: ArrayLike) -> Array:
        return self.whole.forward_squared(self._padded(volume))

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return self.whole.adjoint_squared(data)[self.box]

    def _padded(self, volume: ArrayLike) -> Array:
        widths = [(part.start, size - part.stop) for part, size in zip(self.box, self.whole.shape, strict=True)]
        return jnp.pad(self._volume(volume), widths)


def unwrapped(operator: Any) -> tuple[Any, tuple[int, ...]]:
    """The operator that a window is cut from, and where it starts. Any other is its own, from its first voxel."""
    return (operator.whole, operator.start) if isinstance(operator, Window) else (operator, (0,) * len(operator.shape))
