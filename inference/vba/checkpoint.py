"""VBA's state as the named arrays that a checkpoint holds."""

import jax
import jax.numpy as jnp
import numpy as np

from inference.core.by_class import ByClass
from inference.core.problem import Domain, Problem
from inference.vba.factors import Classes, Gamma, Noise, Normal
from inference.vba.state import State

_PARAMETERS = (
    *("class_mean", "class_mean_variance", "class_precision_shape", "class_precision"),
    *("noise_precision_shape", "noise_precision", "noise_rate_shape", "noise_rate"),
)


def to_arrays(problem: Problem, state: State) -> dict[str, np.ndarray]:
    return {
        name: problem.to_host(array, domain) if (domain := _domain(name)) else np.asarray(array)
        for name, array in _named_arrays(state).items()
    }


def from_arrays(problem: Problem, arrays: dict[str, np.ndarray]) -> State:
    placed = {
        name: problem.from_host(array, domain) if (domain := _domain(name)) else jnp.asarray(array)
        for name, array in arrays.items()
    }
    return _state(placed, problem.num_classes)


def _domain(name: str) -> Domain | None:
    if name in ("residual", "noise_precision"):
        return "data"
    return None if name in _PARAMETERS else "grid"


def _named_arrays(state: State) -> dict[str, jax.Array]:
    arrays = {"mean": state.mean, "curvature": state.curvature, "residual": state.residual}
    arrays |= dict(zip(_PARAMETERS, jax.tree.leaves((state.classes, state.noise)), strict=True))
    fields = zip(
        ("probabilities", "means", "variances"),
        (state.probabilities, *(state.conditionals or ())),
        strict=False,
    )
    return arrays | {f"{name}_{k}": part for name, field in fields for k, part in enumerate(field)}


def _state(arrays: dict[str, jax.Array], num_classes: int) -> State:
    def field(name: str) -> ByClass:
        return ByClass(arrays[f"{name}_{k}"] for k in range(num_classes))

    small = [arrays[name] for name in _PARAMETERS]
    return State(
        field("probabilities"),
        arrays["mean"],
        arrays["curvature"],
        arrays["residual"],
        Classes(Normal(*small[:2]), Gamma(*small[2:4])),
        Noise(Gamma(*small[4:6]), Gamma(*small[6:])),
        (field("means"), field("variances")) if "means_0" in arrays else None,
    )
