"""In which settings two models differ."""

import dataclasses
from typing import Any

import numpy as np

from gmp_model import GaussMarkovPotts, Priors
from gmp_model.operators.storage import describe
from gmp_model.storage import describe_model


def model_differences(first: GaussMarkovPotts, second: GaussMarkovPotts) -> tuple[str, ...]:
    """Beyond rounding: defaults that were worked out twice from the same data count as the same."""
    ours, theirs = _settings(first), _settings(second)
    return tuple(name for name in ours | theirs if not _is_close(ours.get(name), theirs.get(name)))


def _settings(model: GaussMarkovPotts) -> dict[str, Any]:
    settings, arrays = describe_model(model)
    priors = dataclasses.asdict(settings.pop("priors") or Priors())
    # The middle of a range can be zero but for rounding, so it is measured in the prior's own sd.
    if None not in (priors["mean_loc"], priors["mean_std"]):
        priors["mean_loc"] = 10 + np.divide(priors["mean_loc"], priors["mean_std"])
    if physics := settings.pop("physics", None):
        settings |= {f"physics.{name}": value for name, value in dataclasses.asdict(physics).items()}
    potentials = {name: arrays.pop(name) for name in list(arrays) if name.startswith("term_")}
    geometry, matrices = describe(model.operator)
    return (
        settings
        | arrays
        | {f"priors.{name}": value for name, value in priors.items()}
        | {"terms": potentials, "operator": geometry | matrices, "noise_weights": model.relative_precisions}
    )


def _is_close(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_is_close(first[name], second[name]) for name in first)
    if any(value is None or isinstance(value, str | dict) for value in (first, second)):
        return type(first) is type(second) and first == second
    return np.shape(first) == np.shape(second) and np.allclose(first, second, rtol=1e-3, atol=0, equal_nan=True)
