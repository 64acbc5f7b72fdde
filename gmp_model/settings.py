"""Checking a model's settings, and putting them in one form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators import LinearOperator, Projector
from gmp_model.operators.channels import unlisted
from gmp_model.physics import Physics
from gmp_model.potts import Lattice
from gmp_model.priors import Priors
from gmp_model.terms import Term, checked_potentials
from gmp_model.texture import Parents

# Labels are bytes, and the label chain keeps one for the border.
MOST_CLASSES = 255


def cleaned_settings(model: Any) -> dict[str, Any]:
    """The model's numeric settings as numbers and arrays. Raises InputError for any that is wrong."""
    if not isinstance(model.operator, LinearOperator):
        raise InputError(
            f"operator must be a LinearOperator, not {type(model.operator).__name__}. "
            "Wrap a matrix as MatrixOperator(matrix, shape)."
        )
    priors = _clean_priors(model)
    by_class = [item for each in listed_priors(priors) if each for item in each.by_class.items()]
    automatic = [name for name in ("num_classes", "granularity") if _is_auto(getattr(model, name))]
    if "num_classes" in automatic:
        given_by_class = model.class_weights, model.class_means, model.class_stds, model.known_labels
        if any(given is not None for given in given_by_class) or model.terms or by_class:
            raise InputError(
                'With num_classes "auto", leave out class_weights, class_means, class_stds, known_labels, terms '
                "and priors for each class."
            )
    elif checks.whole_number("num_classes", model.num_classes, 1) > MOST_CLASSES:
        raise InputError(f"num_classes is {model.num_classes}, but labels hold at most {MOST_CLASSES}. Use fewer.")
    checks.one_of("neighbourhood", model.neighbourhood, ("full", "faces"))
    checks.one_of("noise", model.noise, ("per_measurement", "shared", "poisson"))
    for name, values in by_class:
        if len(values) != model.num_classes:
            raise InputError(f"The priors' {name} lists {len(values)} values. Give one, or {model.num_classes}.")
    if model.photons is not None and not (model.noise_std is None and model.noise_weights is None):
        raise InputError("With photons, the counts set their own noise. Leave out noise_std and noise_weights.")
    if model.operator.is_complex and not (model.photons is None and model.physics is None):
        raise InputError("Complex measurements are neither counts nor a CT scan. Leave out photons and physics.")
    _check_emission(model)
    _check_physics(model)
    cleaners: dict[str, Callable[[Any, str, Any], Any]] = {
        "num_classes": lambda *given: int(given[-1]),
        "granularity": lambda _, name, value: checks.real_number(name, value, least=0),
        "noise_std": _clean_noise_std,
        "class_weights": _clean_class_weights,
        "class_means": _per_class,
        "class_stds": _clean_class_stds,
        "noise_weights": _clean_noise_weights,
        "photons": _clean_noise_weights,
        "background": _clean_background,
        "correlation": _clean_correlation,
        "axis_weights": _clean_axis_weights,
        "known_labels": clean_known_labels,
    }
    if automatic and model.is_extended:
        raise InputError(f'{automatic[0]} cannot be "auto" with {extensions(model)}. Give a number.')
    given = {name: value for name in cleaners.keys() - automatic if (value := getattr(model, name)) is not None}
    cleaned = {
        name: (_clean_traced if checks.is_traced(*jax.tree.leaves(value)) else cleaners[name])(model, name, value)
        for name, value in sorted(given.items())
    }
    return cleaned | {"terms": _clean_terms(model), "priors": priors}


def listed_priors(priors: Any) -> tuple[Any, ...]:
    """Those of each channel, or the one that serves all."""
    return priors if isinstance(priors, tuple) else (priors,)


def extensions(model: Any) -> str:
    """What makes a model `is_extended`, as its user wrote it."""
    used = {"Channels": model.has_channels, "a correlation": model.has_texture, 'noise="poisson"': model.is_emission}
    return " and ".join(name for name, is_used in used.items() if is_used)


def _clean_traced(model: Any, name: str, values: Any) -> jax.Array:
    """A value that the user's own NumPyro model has sampled. Only its shape can be checked."""
    if name in ("granularity", "class_weights", "axis_weights"):
        raise InputError(
            f"{name} cannot be sampled, as the density lacks the Potts prior's normaliser, which depends on it. "
            'Compare a few values with inference.compare_variants, or give granularity="auto".'
        )
    if name not in ("class_means", "class_stds", "noise_std"):
        raise InputError(
            f"{name} cannot be a traced value. Only the operator, class_means, class_stds, noise_std and the "
            "classes' priors can."
        )
    shape = model.parameter_shape[:-1] if name == "noise_std" else model.parameter_shape
    allowed = [shape] if name == "class_means" else [shape, ()]
    has_gaps = isinstance(values, list | tuple) and any(each is None for each in values)
    if has_gaps or jnp.asarray(values).shape not in allowed:
        raise InputError(f"A traced {name} must be numbers of shape {shape}, with no None. Sample those too.")
    return jnp.broadcast_to(jnp.asarray(values, float), shape)


def _clean_priors(model: Any) -> Any:
    priors = model.priors
    if priors is None or isinstance(priors, Priors):
        return priors
    is_listed = model.has_channels and isinstance(priors, list | tuple) and len(priors) == model.operator.shape[0]
    if not is_listed or not all(each is None or isinstance(each, Priors) for each in priors):
        listed = ", or a list of one for each channel" * model.has_channels
        raise InputError(f"priors must be None, Priors(...) or Priors.paper(snr_db){listed}, not {priors!r}.")
    priors = tuple(each or Priors() for each in priors)
    if len({each.noise_rate is None or each.noise_rate_shape is not None for each in priors}) > 1:
        raise InputError("The noise rate is fixed in some channels' priors and learned in others. Do one in all.")
    return priors


def _check_emission(model: Any) -> None:
    if not model.is_emission:
        if model.background is not None:
            raise InputError('background is that of emission counts. Give noise="poisson" too, or leave it out.')
        return
    if model.photons is not None:
        raise InputError('photons is for transmission counts, and noise="poisson" for emission counts. Give one.')
    if not (model.noise_std is None and model.noise_weights is None):
        raise InputError('With noise="poisson", the counts set their own noise. Leave out noise_std and noise_weights.')
    if model.operator.is_complex:
        raise InputError('Complex measurements are not counts. Leave out noise="poisson".')


def _check_physics(model: Any) -> None:
    if (physics := model.physics) is None:
        return
    if not isinstance(physics, Physics):
        raise InputError(f"physics must be None, Physics() or Physics.only(...), not {physics!r}.")
    if model.is_extended:
        raise InputError(f"physics cannot go with {extensions(model)}. Leave one out.")
    if physics.needs_a_scanner and not isinstance(model.operator, Projector):
        raise InputError("Only a CT projector has an instrument to infer. Use Physics.only('shares', 'shading').")
    if model.photons is not None:
        raise InputError("physics cannot go with photons. Leave one out.")


def _per_class(model: Any, name: str, values: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    array, shape = checks.real_array(name, values).astype(float), shape or model.parameter_shape
    if array.shape != shape or np.isinf(array).any():
        rows = f"a row for each of the {shape[0]} channels, of " * (len(shape) > 1)
        raise InputError(f"{name} must hold {rows}{model.num_classes} finite numbers, one a class, not {values!r}.")
    return array


def _shared_or_per_class(model: Any, name: str, values: Any) -> np.ndarray:
    """One number serves all classes, and one row all channels."""
    array = checks.real_array(name, values)
    is_shared = array.shape in ((), (model.num_classes,)) and not np.isinf(array).any()
    return _per_class(model, name, np.broadcast_to(array, model.parameter_shape) if is_shared else values)


def _clean_correlation(model: Any, name: str, values: Any) -> np.ndarray | str | None:
    if _is_auto(values):
        return values
    array = np.array(np.nan) if isinstance(values, str | bool) else _shared_or_per_class(model, name, values)
    weights = None if model.axis_weights is None else _clean_axis_weights(model, "axis_weights", model.axis_weights)
    most = Parents.on(Lattice(model.grid, axis_weights=weights)).most_correlation
    if not ((array >= 0) & (array <= most)).all():
        raise InputError(
            f'{name} must be "auto", or numbers from 0 to {most}, one for all classes or one for each, not {values!r}.'
        )
    return array if array.any() else None


def _clean_noise_std(model: Any, name: str, values: Any) -> Any:
    if not model.has_channels:
        return checks.real_number(name, values, above=0)
    stds, count = checks.real_array(name, values).astype(float), model.operator.shape[0]
    if stds.shape not in ((), (count,)) or not (np.isfinite(stds) & (stds > 0)).all():
        raise InputError(f"{name} must be one number above zero, or {count} of them, one a channel, not {values!r}.")
    return stds * np.ones(count)


def _clean_background(model: Any, name: str, values: Any) -> np.ndarray:
    background = _on_the_data(model, name, values)
    if not (np.isfinite(background) & (background >= 0)).all():
        raise InputError(f"{name} is a mean count, so it must be finite and not negative.")
    return background


def _on_the_data(model: Any, name: str, values: Any) -> np.ndarray:
    array = checks.real_array(name, unlisted(model.operator, name, values))
    whole = checks.broadcast(name, array, model.operator.data_shape)
    return whole if model.has_channels else array


def _clean_class_stds(model: Any, name: str, values: Any) -> np.ndarray:
    stds = _shared_or_per_class(model, name, values)
    if (stds <= 0).any():
        raise InputError(f"{name} must be above zero, not {values!r}. Give a uniform class a small sd.")
    return stds


def _clean_class_weights(model: Any, name: str, values: Any) -> np.ndarray | str:
    if isinstance(values, str) and values == "start":
        if model.has_channels:
            raise InputError("The paper's start is for one channel. Give class_weights as numbers, or leave them out.")
        return values
    if checks.real_array(name, values).ndim > 1:
        raise InputError(f"{name} holds one number a class. Give a map of them as terms=[ClassMap(weights)].")
    weights = _per_class(model, name, values, (model.num_classes,))
    if not (weights > 0).all():
        raise InputError(f"{name} must all be above zero, not {values!r}. Leave out a class that cannot occur.")
    return weights / weights.sum()


def _clean_noise_weights(model: Any, name: str, values: Any) -> np.ndarray:
    weights = _on_the_data(model, name, values)
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(f"{name} must be finite and above zero. Leave measurements out with mask instead.")
    return weights


def _clean_axis_weights(model: Any, name: str, values: Any) -> tuple[float, ...]:
    weights, count = checks.real_array(name, values), len(model.grid)
    if weights.shape != (count,) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"{name} must hold {count} numbers of at least zero, one an axis, not {values!r}.")
    return tuple(weights.tolist())


def clean_known_labels(model: Any, name: str, values: Any) -> np.ndarray:
    """With -1 where a label is not known, which NaN and masked entries also say."""
    labels = np.nan_to_num(checks.real_array(name, values), nan=-1)
    checks.same_shape(name, labels.shape, model.grid, "the operator takes volumes of shape")
    if not np.isin(labels, np.arange(-1, model.num_classes)).all():
        raise InputError(f"{name} must be whole numbers from 0 to {model.num_classes - 1}, or -1 where not known.")
    return labels.astype(np.int16)


def _clean_terms(model: Any) -> tuple[Term, ...]:
    terms = (model.terms,) if isinstance(model.terms, Term) else model.terms or ()
    if not isinstance(terms, list | tuple) or not all(isinstance(term, Term) for term in terms):
        raise InputError(f"terms must list instances of Term, such as [ClassMap(weights)], not {terms!r:.80}.")
    names = [term.name for term in terms]
    for term in terms:
        if names.count(term.name) > 1:
            raise InputError(f"Two terms are called {term.name!r}. Merge them, or give one another name.")
        checked_potentials(term, model)
    return tuple(terms)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"
