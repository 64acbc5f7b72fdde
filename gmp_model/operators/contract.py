"""The test that every operator must pass, users' own too."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from gmp_model.errors import InputError
from gmp_model.operators.base import LinearOperator
from gmp_model.operators.fourier import Fourier

# A wrong product fails nearly any random probe, so a few will do.
_PROBES = 4


def check_operator(operator: LinearOperator, *, tolerance: float = 1e-3, seed: int = 0) -> None:
    """Raise InputError unless the four products, under `jit`, belong to one matrix.

    Args:
        operator: of any size, as only a few random vectors are sent through it.
        tolerance: the relative error that is put down to rounding.
        seed: picks those vectors.
    """
    rng = np.random.default_rng(seed)
    operator = operator.parts if isinstance(operator, Fourier) else operator

    def apply(name: str, values: np.ndarray) -> np.ndarray:
        try:
            result = np.asarray(_product(operator, name, jnp.asarray(values, float)), float)
        except (TypeError, jax.errors.TracerIntegerConversionError) as error:
            raise InputError(
                f"{name} does not run under jax.jit. Write it with jax.numpy, and declare fields that are not "
                f"arrays with equinox.field(static=True). JAX said: {error}"
            ) from error
        shape = operator.data_shape if name.startswith("forward") else operator.shape
        if result.shape != shape or not np.isfinite(result).all():
            raise InputError(f"{name} must return finite values of shape {shape}, but gave shape {result.shape}.")
        return result

    def require(gap: np.ndarray | float, scale: np.ndarray | float, fault: str) -> None:
        size, error = float(np.linalg.norm(scale)), float(np.linalg.norm(gap))
        if error > tolerance * size:
            raise InputError(f"{fault}: the relative error is {error / max(size, 1e-300):.2g}. Correct that method.")

    for _ in range(_PROBES):
        volume, other, data = (
            rng.normal(size=shape) for shape in (operator.shape, operator.shape, operator.data_shape)
        )
        for suffix in ("", "_squared"):
            image, mixed = (apply(f"forward{suffix}", values) for values in (volume, volume - 2 * other))
            require(mixed - image + 2 * apply(f"forward{suffix}", other), image, f"forward{suffix} is not linear")
            gap = np.vdot(image, data) - np.vdot(volume, apply(f"adjoint{suffix}", data))
            require(gap, image, f"adjoint{suffix} is not the transpose of forward{suffix}")
        unit = np.zeros(operator.shape)
        unit.flat[rng.integers(math.prod(operator.shape))] = 1
        squares = apply("forward", unit) ** 2
        require(
            apply("forward_squared", unit) - squares,
            squares,
            "forward_squared does not square forward's entries",
        )


_product = jax.jit(lambda operator, name, values: getattr(operator, name)(values), static_argnums=1)
