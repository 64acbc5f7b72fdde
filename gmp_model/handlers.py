"""How the model reads the NumPyro handlers around it. No other module looks at their stack."""

import warnings
from typing import Any

import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.primitives import _PYRO_STACK, Messenger

from gmp_model.errors import ResultWarning


def given_value(name: str) -> Any:
    """What the innermost `condition` or `substitute` holds for this site, or None.

    Those act on one sample site each. By asking first, the model can honour a value of a deterministic site too.
    """
    site = {"type": "sample", "name": name, "fn": dist.Normal(), "value": None, "is_observed": False, "infer": {}}
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, handlers.block) and handler.hide_fn(site):
            break
        # A `substitute_fn` is a sampler's own, and sets latent values.
        has_values = isinstance(handler, handlers.substitute) and handler.data is not None
        if has_values or isinstance(handler, handlers.condition | handlers.scope):
            handler.process_message(site)
        if site["value"] is not None:
            break
    return site["value"]


def given_names() -> set[str]:
    """The sites for which any `condition` or `substitute` holds a value."""
    holders = [each for each in _PYRO_STACK if isinstance(each, handlers.condition | handlers.substitute)]
    return {name for handler in holders for name in handler.data or ()}


def is_handled() -> bool:
    return bool(_PYRO_STACK)


def is_in_a_plate() -> bool:
    return any(isinstance(handler, numpyro.plate) for handler in _PYRO_STACK)


def prior_factor(name: str, log_factor: ArrayLike) -> None:
    """`numpyro.factor`, but left out by `numpyro.infer.log_likelihood`, and so by ArviZ.

    NumPyro has no site for an unnormalised prior: a factor counts as observed, and a site that does not is sampled.
    Samplers look for latent sites under `seed`, while densities are evaluated without it.
    """
    if any(isinstance(handler, handlers.seed) for handler in _PYRO_STACK):
        return numpyro.factor(name, log_factor)
    with _Unobserved():
        return numpyro.factor(name, log_factor)


class _Unobserved(Messenger):
    def process_message(self, message: Any) -> None:
        message["is_observed"] = False


class CheckedLabels(Messenger):
    """Warns if labels are drawn to be used, by `Predictive` or by a run without data. A factor cannot shape a draw."""

    def __init__(self, is_coupled: bool, has_data: bool) -> None:
        super().__init__()
        # `Predictive` masks the whole model. A sampler's first run draws labels too, but only to learn the shapes.
        predicts = any(isinstance(each, handlers.mask) and each.mask is False for each in _PYRO_STACK)
        is_given = any(isinstance(each, handlers.substitute) for each in _PYRO_STACK)
        self._matters = is_coupled and (predicts or not (has_data or is_given))

    def postprocess_message(self, message: Any) -> None:
        is_drawn = message["type"] == "sample" and message["kwargs"]["rng_key"] is not None
        if self._matters and is_drawn and not message["is_observed"]:
            warnings.warn(
                "NumPyro draws each label by itself, without the Potts prior, so these volumes are noise and not "
                "draws from the model. Use model.simulate(seed), or give Predictive the labels of a fit.",
                ResultWarning,
                stacklevel=2,
            )


class Listener(Messenger):
    """A handler that is told of a model as it begins to run."""

    def notify(self, model: Any) -> None:
        raise NotImplementedError


def announce(model: Any) -> None:
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, Listener):
            handler.notify(model)
