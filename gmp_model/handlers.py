"""How the model reads the NumPyro handlers around it. No other module looks at their stack."""

from typing import Any

import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.primitives import _PYRO_STACK, Messenger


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


class Listener(Messenger):
    """A handler that is told of a model as it begins to run."""

    def notify(self, model: Any) -> None:
        raise NotImplementedError


def announce(model: Any) -> None:
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, Listener):
            handler.notify(model)
