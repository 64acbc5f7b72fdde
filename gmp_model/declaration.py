"""From a model as NumPyro runs it, under any handlers and in any wrapper, to the declaration that engines read.

A value that a handler fixes becomes a setting of the declaration. The user's model and the declaration are then both
run, and compared site by site, so that no other difference between them can pass unnoticed.
"""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, NoReturn

import numpy as np
from jax.typing import ArrayLike
from numpyro import handlers

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.handlers import Listener, given_names, given_value, is_handled
from gmp_model.model import GaussMarkovPotts
from gmp_model.operators.channels import unlisted
from gmp_model.settings import extensions

Model = Callable[..., Any]
"""A `GaussMarkovPotts`, or a function of the data that runs one."""

# Sites that the user's model may sample where the declaration holds a known value instead.
LATENT_PARAMETERS = ("inferred_class_means", "inferred_class_precisions", "noise_precision", "noise_rate")


def declared(
    model: Model, data: ArrayLike | None, mask: ArrayLike | None = None, own_sites: Collection[str] = ()
) -> tuple[GaussMarkovPotts, Any]:
    """The declaration of `model`, and its data, which a handler may hold. Refuses what a declaration cannot say.

    The user's `own_sites`, which the caller deals with, take a draw from their prior.
    """
    if is_plain(model):
        found: Any = model
        return found, data
    passed, (found, data, arguments, given) = data, _find(model, data, mask)
    if found.is_automatic:
        raise InputError(
            'A model with "auto" settings cannot run under handlers or as a subclass. '
            "Fit the plain model with VBA first, and use the result's model."
        )
    with handlers.block():
        ours = _trace(found, (data, mask), {})
    theirs = _trace(model, arguments, ours)
    # A site of the user's that a handler fixes, and that comes first, is only a number in the declaration.
    fixed = given & sites_before(model, passed, mask).keys() if given else set()
    _compare(ours, {name: site for name, site in theirs.items() if name not in {*own_sites, *fixed}})
    if unknown := sorted(given - theirs.keys()):
        sites = ", ".join(name for name, site in theirs.items() if site["type"] != "plate")
        raise InputError(f"A handler holds a value for {unknown[0]!r}, but the model's sites are {sites}. Correct it.")
    return found, data


def is_plain(model: Model) -> bool:
    """Whether this is a declaration already, with nothing around it."""
    return isinstance(model, GaussMarkovPotts) and not _has_own_call(model) and not is_handled()


def refuse_physics(model: GaussMarkovPotts, user: str) -> None:
    if model.physics is not None:
        raise InputError(f"{user} cannot honour the sites of the model's physics. Fit it with VBA or Gibbs.fit.")


def refuse_extensions(model: GaussMarkovPotts, user: str) -> None:
    if model.is_extended:
        raise InputError(
            f"{user} cannot honour a model with {extensions(model)}. Fit it with VBA's default schedule or Gibbs.fit."
        )


def check_is_model(engine: str, model: Any) -> None:
    if not callable(model) or isinstance(model, type):
        raise InputError(f"{engine} takes a GaussMarkovPotts model, not {type(model).__name__}.")


def find_model(model: Model, data: Any, mask: Any) -> tuple[GaussMarkovPotts, Any, tuple]:
    """The declaration within `model`, unchecked; the data; and the arguments to run `model` with."""
    return _find(model, data, mask)[:3]


def sites_before(model: Model, data: Any, mask: Any) -> dict[str, Any]:
    """The trace of `model` up to its declaration. A value that `substitute` gives counts as observed."""
    try:
        with handlers.trace() as sites:
            given = _find(model, data, mask)[3]
    except NotImplementedError as error:
        raise InputError("A site of this model has a prior that cannot be drawn from. Give it a proper one.") from error
    return {name: site | {"is_observed": True} if name in given else site for name, site in sites.items()}


def _find(model: Model, data: Any, mask: Any) -> tuple[GaussMarkovPotts, Any, tuple, set[str]]:
    arguments = () if data is None and mask is None else (data,) if mask is None else (data, mask)
    try:
        with handlers.seed(rng_seed=0), _Finder():
            model(*arguments)
    except _Found as stop:
        found, given, names = stop.args
    else:
        raise InputError("This function never runs a GaussMarkovPotts model. Fit it with NumPyro's own samplers.")
    given, data = (unlisted(found.operator, "data", each) for each in (given, data))
    if not (given is None or data is None or np.array_equal(given, data, equal_nan=True)):
        raise InputError("The model is conditioned on 'data', and other data are given to the fit. Give them once.")
    return found, data if given is None else given, arguments, names


class _Found(BaseException):
    """Stops the run. A model's own `except Exception` must not catch it."""


class _Finder(Listener):
    def notify(self, model: Any) -> NoReturn:
        if _has_own_call(model):
            model = GaussMarkovPotts(
                **{field.name: getattr(model, field.name) for field in dataclasses.fields(GaussMarkovPotts)}
            )
        raise _Found(_with_given_values(model), given_value("data"), given_names())


def _has_own_call(model: GaussMarkovPotts) -> bool:
    return type(model).__call__ is not GaussMarkovPotts.__call__


def _with_given_values(model: GaussMarkovPotts) -> GaussMarkovPotts:
    if model.is_automatic:
        return model
    for site, setting in {"class_means": "class_means", "class_stds": "class_stds", "labels": "known_labels"}.items():
        if (value := given_value(site)) is not None:
            model = model.replace(**{setting: value})
    if (value := given_value("inferred_class_means")) is not None:
        model = model.replace(class_means=_filled_in("inferred_class_means", model.known_means, value))
    if (value := given_value("inferred_class_precisions")) is not None:
        precisions = _filled_in("inferred_class_precisions", model.known_stds**-2, value)
        model = model.replace(class_stds=precisions**-0.5)
    if (value := given_value("noise_precision")) is not None:
        if model.operator.is_complex and np.ndim(value):
            _refuse("fixes the precisions of single real and imaginary parts")
        if model.has_channels:
            _refuse("fixes the precisions of its channels' noise, and not their noise_std")
        weights = model.relative_precisions * value if np.ndim(value) else model.noise_weights
        return model.replace(noise_weights=weights, noise_std=1.0 if np.ndim(value) else float(value) ** -0.5)
    if (value := given_value("noise_std")) is not None:
        return model.replace(noise_std=value)
    return model


def _filled_in(site: str, known: np.ndarray, value: Any) -> np.ndarray:
    unknown, value = np.isnan(known), checks.real_array(site, value)
    if value.shape != (unknown.sum(),):
        raise InputError(f"{site!r} is given values of shape {value.shape}. Give the {unknown.sum()} that it infers.")
    filled = known.copy()
    filled[unknown] = value
    return filled


def _trace(model: Model, arguments: tuple, like: dict[str, Any]) -> dict[str, Any]:
    """One run, at the values of the trace `like`. Where that has none, at a point in the bulk of the prior."""
    rng = np.random.default_rng(0)

    def choose(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["value"] is not None:
            return None
        prior = site["fn"]
        if site["name"] in like:
            value = like[site["name"]]["value"]
            return value if np.shape(value) == prior.shape() else None
        # Draws from a vague Gamma prior underflow.
        is_precision = "precision" in site["name"] or site["name"] == "noise_rate"
        return prior.mean * rng.uniform(0.5, 2, prior.shape()) if is_precision and not like else None

    return handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=choose)).get_trace(*arguments)


def _compare(ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    for name, site in theirs.items():
        if site["type"] in ("plate", "deterministic"):
            continue
        if name in ours and site["type"] == ours[name]["type"]:
            if not _is_same(ours[name], site):
                _refuse(f"fixes, scales or changes the site {name!r}")
        elif name not in LATENT_PARAMETERS:
            hint = "VBA.fit and Gibbs.fit infer the sites that are sampled before the GaussMarkovPotts runs. "
            _refuse(f"has a site {name!r} that its declaration lacks", hint * (not site.get("is_observed", True)))
    for name, site in ours.items():
        if site["type"] == "sample" and name not in theirs:
            _refuse(f"hides or renames the site {name!r}")


def _is_same(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    """Whether two sites hold the same value, and add the same to the log density, entry by entry."""
    with np.errstate(all="ignore"):
        densities = [
            np.asarray(site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"]))
            for site in (ours, theirs)
        ]
    if densities[0].shape != densities[1].shape or np.shape(ours["value"]) != np.shape(theirs["value"]):
        return False
    # A masked measurement adds nothing, and may hold anything.
    counts = densities[0] != 0 if ours["name"] == "data" else True
    first, second = (np.where(counts, site["value"], 0) for site in (ours, theirs))
    return bool(
        np.allclose(first, second, rtol=1e-5, atol=0) and np.allclose(densities[0], densities[1], rtol=1e-4, atol=1e-4)
    )


def _refuse(fault: str, hint: str = "") -> NoReturn:
    raise InputError(
        f"As NumPyro runs it, this model {fault}, which this engine cannot honour. {hint}Declare the change as a "
        "setting or a Term, or fit it with NumPyro: NUTS given the labels, or validation.stock_posterior."
    )
