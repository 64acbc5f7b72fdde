"""The sites that a user's own NumPyro model samples before it runs a `GaussMarkovPotts`, such as a blur's width.

Engines see them as one vector, the `point`, on the unconstrained scale that NumPyro's own samplers use.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to

from gmp_model.declaration import LATENT_PARAMETERS, Model, declared, find_model, is_plain, sites_before
from gmp_model.errors import InputError
from gmp_model.model import GaussMarkovPotts

_PRIOR_DRAWS = 1000
_TAKEN = {"class_means", "class_stds", "noise_std", "volume_fractions", "volume", "labels", "data", "potts"}
_TAKEN |= set(LATENT_PARAMETERS)


class Declared(NamedTuple):
    """What the user's model declares at one point."""

    model: GaussMarkovPotts
    log_prior: Array
    """Of the point, with the Jacobian of its transform and any factors of the user's."""
    values: dict[str, Array]
    """Of the user's latent and deterministic sites."""


@dataclass(frozen=True, eq=False)
class Unknowns:
    """A user's `model`, with the data and the mask that it is run on."""

    model: Model
    data: Any
    mask: Any
    shapes: dict[str, tuple[int, ...]]
    """Of each latent site, unconstrained."""

    @classmethod
    def of(cls, model: Model, data: Any, mask: Any) -> "Unknowns | None":
        """None if `model` samples nothing of its own."""
        if is_plain(model):
            return None
        sites, shapes = sites_before(model, data, mask), {}
        for name, site in sites.items():
            if name in _TAKEN:
                raise InputError(f"GaussMarkovPotts or its result already has a {name!r}. Give your site another name.")
            if site["type"] != "sample" or site["is_observed"]:
                continue
            if site["fn"].support.is_discrete:
                raise InputError(
                    f"The site {name!r} is discrete, which VBA and Gibbs cannot infer. "
                    "Fit each of its values, and compare them with inference.compare_variants."
                )
            shapes[name] = biject_to(site["fn"].support).inverse_shape(np.shape(site["value"]))
        if not shapes:
            return None
        # This compares the densities at a draw from the prior, which shows any other use that is made of the sites.
        declared(model, data, mask, own_sites=[name for name, site in sites.items() if site["type"] != "param"])
        return cls(model, data, mask, shapes)

    @property
    def measurements(self) -> Any:
        """The data, also where a handler holds them."""
        return find_model(self.model, self.data, self.mask)[1]

    def at(self, point: Any) -> Declared:
        """It may be traced."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts, jacobians = dict(zip(self.shapes, jnp.split(jnp.asarray(point, float), ends[:-1]), strict=True)), []

        def constrain(site: dict[str, Any]) -> Any:
            if site["type"] != "sample" or site["name"] not in parts:
                return None
            free, transform = parts[site["name"]].reshape(self.shapes[site["name"]]), biject_to(site["fn"].support)
            jacobians.append(jnp.sum(transform.log_abs_det_jacobian(free, value := transform(free))))
            return value

        model, sites = self._run(handlers.substitute(self.model, substitute_fn=constrain))
        densities = [
            jnp.sum(site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"]))
            for site in sites.values()
            if site["type"] == "sample"
        ]
        shown = [name for name, site in sites.items() if name in parts or site["type"] == "deterministic"]
        return Declared(
            model, sum([*densities, *jacobians], start=jnp.zeros(())), {name: sites[name]["value"] for name in shown}
        )

    def prior_points(self) -> np.ndarray:
        """Draws from the prior, along a first axis."""

        def draw(key: Array) -> Array:
            sites = self._run(handlers.seed(self.model, key))[1]
            free = (biject_to(sites[name]["fn"].support).inv(sites[name]["value"]) for name in self.shapes)
            return jnp.concatenate([jnp.ravel(part) for part in free])

        return np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), _PRIOR_DRAWS)), float)

    def _run(self, model: Model) -> tuple[GaussMarkovPotts, dict[str, Any]]:
        try:
            # What does not depend on the sites then keeps its value.
            with jax.ensure_compile_time_eval(), handlers.trace() as sites:
                return find_model(model, self.data, self.mask)[0], sites
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"The model cannot be differentiated with respect to {', '.join(map(repr, self.shapes))}. Compute with "
                f"them in jax.numpy, and let no shape or branch depend on them. JAX said: {str(error).splitlines()[0]}"
            ) from error
