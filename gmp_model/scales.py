"""The rough size of the data and of the volume behind them, so that no default depends on units."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmp_model.errors import InputError
from gmp_model.linear_solver import conjugate_gradients, dot
from gmp_model.operators import LinearOperator

# These steps are enough for large shapes to reach their level, and too few for noise to widen the range.
_LEAST_SQUARES_STEPS = 4


class Scales(NamedTuple):
    level: float
    """The middle of the volume's range of values."""
    contrast: float
    """The width of that range."""
    signal: float
    """The most that the noise could be: the root mean square of the weighted data."""


_shared = ContextVar[Scales | None]("shared", default=None)


@contextmanager
def sharing_scales(scales: Scales) -> Iterator[None]:
    """Within this block every problem takes these scales, as a slab that holds only air has none of its own."""
    token = _shared.set(scales)
    try:
        yield
    finally:
        _shared.reset(token)


def measure_scales(operator: LinearOperator, data: ArrayLike, weights: ArrayLike) -> Scales:
    """Scales from a blurred least-squares volume. A weight of zero leaves its measurement out."""
    if (shared := _shared.get()) is not None:
        return shared
    peak, *relative = map(float, _measure(operator, data, weights))
    if peak == 0:
        raise InputError(
            "Every measurement in use is zero, so there is nothing to reconstruct. Check the data and the mask."
        )
    signal, low, high = (peak * value for value in relative)
    # A flat volume has no range of its own.
    contrast = max(high - low, 0.01 * abs(high))
    if not (np.isfinite([low, high]).all() and contrast > 0):
        raise InputError(
            "The back-projection of the data is zero or not finite. "
            "Check that the operator sees the volume at the measurements in use, and that it holds no NaN."
        )
    return Scales((low + high) / 2, contrast, signal)


@jax.jit
def _measure(operator: LinearOperator, data: Array, weights: Array) -> tuple[Array, ...]:
    """The data's peak and, relative to it, their root mean square and the volume's extremes."""
    data = jnp.where(weights > 0, data, 0)
    peak = jnp.max(jnp.abs(data))
    signal = jnp.sqrt(jnp.sum(weights * (data / peak) ** 2) / jnp.sum(weights > 0, dtype=float))
    volume = least_squares(operator, data / peak, weights / jnp.max(weights))
    return peak, signal, jnp.min(volume), jnp.max(volume)


def least_squares(operator: LinearOperator, data: Array, weights: Array) -> Array:
    """The volume after a few conjugate-gradient steps on the normal equations."""
    # Dividing out the operator's gain keeps the squared norms below within float32.
    gain = jnp.max(jnp.abs(operator.adjoint(weights * data)))

    def along(direction: Array) -> tuple[tuple[Array, Array], Array]:
        curved = operator.adjoint(weights * operator.forward(direction / gain)) / gain
        return (direction, -curved), dot(direction, curved)

    gradient = operator.adjoint(weights * data) / gain
    volume, _ = conjugate_gradients((0 * gradient, gradient), lambda state: state[1], along, _LEAST_SQUARES_STEPS)
    return volume / gain
