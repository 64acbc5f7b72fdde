"""The discrete gradient and divergence that define total variation, on a grid with free boundaries."""

import jax
import jax.numpy as jnp
from jax import Array

Field = tuple[Array, ...]
"""One array an axis."""


def gradient(volume: Array) -> Field:
    """Forward differences, zero at the far end of each axis."""
    return tuple(_pad(jnp.diff(volume, axis=axis), axis, (0, 1)) for axis in range(volume.ndim))


def divergence(field: Field) -> Array:
    """Minus the adjoint of `gradient`, for fields that end in zero as its results do."""
    parts = [part - _pad(jax.lax.slice_in_dim(part, 0, -1, axis=axis), axis, (1, 0)) for axis, part in enumerate(field)]
    return sum(parts[1:], start=parts[0])


def magnitude(field: Field) -> Array:
    return jnp.sqrt(sum(part**2 for part in field))


def edge_strength(volume: Array) -> Array:
    """The size of the central-difference gradient."""
    slopes = [jnp.gradient(volume, axis=axis) for axis, size in enumerate(volume.shape) if size > 1]
    return magnitude((jnp.zeros_like(volume), *slopes))  # type: ignore[arg-type]


def _pad(array: Array, axis: int, widths: tuple[int, int]) -> Array:
    return jnp.pad(array, [widths if other == axis else (0, 0) for other in range(array.ndim)])
