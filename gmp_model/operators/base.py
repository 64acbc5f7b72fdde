"""What every forward operator provides."""

import abc

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike


class LinearOperator(eqx.Module):
    """A matrix H from volumes of `shape` to data of `data_shape`, as an immutable pytree.

    A subclass sets the two shapes and implements the four products, each traceable by `jax.jit`.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    data_shape: tuple[int, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def forward(self, volume: ArrayLike) -> Array:
        """H f."""

    @abc.abstractmethod
    def adjoint(self, data: ArrayLike) -> Array:
        """H' g."""

    @abc.abstractmethod
    def forward_squared(self, volume: ArrayLike) -> Array:
        """`forward` with every entry of H squared: diag(H V H') for variances V."""

    @abc.abstractmethod
    def adjoint_squared(self, data: ArrayLike) -> Array:
        """`adjoint` with every entry of H squared: diag(H' W H) for weights W."""
