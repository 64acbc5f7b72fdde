"""Checks of what users pass in. They run on the host, before anything compiles."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from gmp_model.errors import InputError


def is_traced(*values: Any) -> bool:
    """Whether any of these is hidden under `jit`, `grad` or a sampler."""
    return any(isinstance(value, jax.core.Tracer) for value in values)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def real_number(
    name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf, most: float = math.inf
) -> float:
    try:
        number = float(value) if np.ndim(value) == 0 and not isinstance(value, str) else math.nan
    except (TypeError, ValueError):
        number = math.nan
    if not (math.isfinite(number) and number > above and least <= number <= most):
        bound = f" above {above:g}" if above > -math.inf else f" of at least {least:g}" * (least > -math.inf)
        bound += f" and at most {most:g}" * (most < math.inf)
        raise InputError(f"{name} must be one finite number{bound}, not {value!r}.")
    return number


def grid_shape(shape: Any) -> tuple[int, ...]:
    if np.ndim(shape) != 1 or not 1 <= len(shape) <= 3:
        raise InputError(f"shape must list one to three sizes, such as (128, 128), not {shape!r}.")
    return tuple(whole_number("Each size in shape", size, 1) for size in shape)


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def real_array(name: str, values: Any) -> np.ndarray:
    """`values` as a floating-point array, in which None and masked entries are NaN."""
    try:
        array = np.asanyarray(values)
        if np.iscomplexobj(array):
            raise InputError(f"{name} must be real, not complex. Stack the real and imaginary parts.")
        if array.dtype not in (np.float32, np.float64):
            array = array.astype(float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers, not {type(values).__name__}.") from error
    return np.asarray(np.ma.filled(array, np.nan))


def same_shape(name: str, shape: tuple[int, ...], expected: tuple[int, ...], owner: str) -> None:
    if shape == expected:
        return
    if sorted(shape) == sorted(expected):
        remedy = "The axes look swapped: transpose the array."
    elif math.prod(shape) == math.prod(expected):
        remedy = "The sizes agree: reshape the array."
    else:
        remedy = "Check the array against the operator's geometry."
    raise InputError(f"{name} has shape {shape}, but {owner} {expected}. {remedy}")


def broadcast(name: str, array: np.ndarray, data_shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(array, data_shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {array.shape}, which does not broadcast to the data's shape {data_shape}. "
            "Give one entry for each measurement."
        ) from None


def measurements(data: Any, mask: Any, data_shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The data, and which of them to use: those that `mask` keeps and that are not NaN."""
    if data is None:
        raise InputError("There are no data. Give them to the fit, or condition the model on 'data'.")
    data = real_array("data", data)
    same_shape("data", data.shape, data_shape, "the operator gives data of shape")
    used = ~np.isnan(data)
    if mask is not None:
        mask = np.asarray(mask)
        if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
            raise InputError("mask must hold True (use this measurement) or False. Weights go in noise_weights.")
        used &= broadcast("mask", mask.astype(bool), data_shape)
    if not used.any():
        raise InputError("Every measurement is masked or NaN. In mask, True means that a measurement is used.")
    if infinite := np.count_nonzero(np.isinf(data) & used):
        raise InputError(f"{infinite} measurements are infinite. Leave them out with mask=np.isfinite(data).")
    return data, used
