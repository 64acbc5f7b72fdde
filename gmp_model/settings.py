"""Checking a model's settings, and putting them in one form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators import LinearOperator
from gmp_model.priors import Priors

# Labels are bytes, and the label chain keeps one for the border.
MOST_CLASSES = 255


def cleaned_settings(model: Any) -> dict[str, Any]:
    """The model's numeric settings as numbers and arrays. Raises InputError for any that is wrong."""
    if not isinstance(model.operator, LinearOperator):
        raise InputError(
            f"operator must be a LinearOperator, not {type(model.operator).__name__}. "
            "Wrap a matrix as MatrixOperator(matrix, shape)."
        )
    if model.priors is not None and not isinstance(model.priors, Priors):
        raise InputError(f"priors must be None, Priors(...) or Priors.paper(snr_db), not {model.priors!r}.")
    automatic = [name for name in ("num_classes", "granularity") if _is_auto(getattr(model, name))]
    if "num_classes" in automatic:
        if any(given is not None for given in (model.class_weights, model.class_means, model.class_stds)):
            raise InputError('With num_classes "auto", leave out class_weights, class_means and class_stds.')
    elif checks.whole_number("num_classes", model.num_classes, 1) > MOST_CLASSES:
        raise InputError(f"num_classes is {model.num_classes}, but labels hold at most {MOST_CLASSES}. Use fewer.")
    checks.one_of("neighbourhood", model.neighbourhood, ("full", "faces"))
    checks.one_of("noise", model.noise, ("per_measurement", "shared"))
    cleaners: dict[str, Callable[[Any, str, Any], Any]] = {
        "num_classes": lambda *given: int(given[-1]),
        "granularity": lambda _, name, value: checks.real_number(name, value, least=0),
        "noise_std": lambda _, name, value: checks.real_number(name, value, above=0),
        "class_weights": _clean_class_weights,
        "class_means": _per_class,
        "class_stds": _clean_class_stds,
        "noise_weights": _clean_noise_weights,
    }
    given = {name: value for name in cleaners.keys() - automatic if (value := getattr(model, name)) is not None}
    return {name: cleaners[name](model, name, value) for name, value in sorted(given.items())}


def _per_class(model: Any, name: str, values: Any) -> np.ndarray:
    array = checks.real_array(name, values).astype(float)
    if array.shape != (model.num_classes,) or np.isinf(array).any():
        raise InputError(f"{name} must hold {model.num_classes} finite numbers, one a class, not {values!r}.")
    return array


def _clean_class_stds(model: Any, name: str, values: Any) -> np.ndarray:
    stds = _per_class(model, name, [values] * model.num_classes if np.ndim(values) == 0 else values)
    if (stds <= 0).any():
        raise InputError(f"{name} must be above zero, not {values!r}. Give a uniform class a small sd.")
    return stds


def _clean_class_weights(model: Any, name: str, values: Any) -> np.ndarray:
    weights = _per_class(model, name, values)
    if not (weights > 0).all():
        raise InputError(f"{name} must all be above zero, not {values!r}. Leave out a class that cannot occur.")
    return weights / weights.sum()


def _clean_noise_weights(model: Any, name: str, values: Any) -> np.ndarray:
    weights = checks.real_array(name, values)
    checks.broadcast(name, weights, model.operator.data_shape)
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(f"{name} must be finite and above zero. Leave measurements out with mask instead.")
    return weights


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"
