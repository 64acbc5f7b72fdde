"""Complex measurements. The real and the imaginary part of each count as two real measurements.

Users and NumPyro see complex values. Engines see the same model with a real operator, whose data have the two parts
along a first axis, so that a mask or weights for the complex values broadcast to them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators.fourier import FourierParts


class ComplexNormal(dist.Distribution):
    """Independent normal real and imaginary parts, whose sds lie along the second last axis of `scales`."""

    arg_constraints = {"loc": constraints.complex, "scales": constraints.positive}  # noqa: RUF012
    support = constraints.complex

    def __init__(self, loc: Array, scales: Array) -> None:
        self.loc, self.scales = loc, scales
        super().__init__(jnp.broadcast_shapes(loc.shape, scales[..., 0, :].shape), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        real, imaginary = jax.random.normal(key, (2, *sample_shape, *self.batch_shape))
        return self.loc + self.scales[..., 0, :] * real + 1j * self.scales[..., 1, :] * imaginary

    def log_prob(self, value: Any) -> Array:
        error = value - self.loc
        return dist.Normal(0, self.scales).log_prob(jnp.stack([error.real, error.imag], -2)).sum(-2)


def in_real_terms(model: Any, data: Any = None) -> tuple[Any, Any]:
    """The model and the data as engines take them. A model of real measurements stays as it is."""
    if not model.operator.is_complex:
        return model, data
    if data is not None:
        data = complex_array(data, model.operator)
        checks.same_shape("data", data.shape, model.operator.data_shape, "the operator gives data of shape")
        data = np.where(np.isnan(data), np.nan, np.stack([data.real, data.imag]))
    return model.replace(operator=model.operator.parts), data


def in_complex_terms(model: Any, **arrays: np.ndarray) -> dict[str, Any]:
    """The reverse, for the `model` and any arrays of the data's shape. It is empty if there is nothing to change."""
    if not isinstance(model.operator, FourierParts):
        return {}
    joined = {name: real + 1j * imaginary for name, (real, imaginary) in arrays.items()}
    return joined | {"model": model.replace(operator=model.operator.whole)}


def complex_array(data: Any, operator: Any) -> np.ndarray:
    """`data` as complex numbers, which are NaN where masked. They may also be given as a row of each part."""
    if not np.iscomplexobj(data):
        parts = checks.real_array("data", data)
        if parts.shape == (2, *operator.data_shape):
            return parts[0] + 1j * parts[1]
        raise InputError(
            f"The operator gives {operator.data_shape[0]} complex values, but the data are real, of shape "
            f"{parts.shape}. Give complex values, or a row of real parts and a row of imaginary parts."
        )
    values = np.asarray(np.ma.filled(np.asanyarray(data), np.nan))
    if values.shape == operator.shape != operator.data_shape:
        raise InputError("The data cover the whole grid of frequencies. Give only the measured ones, as data[mask].")
    return values
