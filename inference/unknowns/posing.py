"""The problem as a function of the unknowns."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model import GaussMarkovPotts, InputError, Priors
from gmp_model.complex_data import in_real_terms
from gmp_model.settings import extensions
from gmp_model.unknowns import Declared, Unknowns
from inference.core.problem import Posed, Problem, pose_declared
from inference.selection.gentle import may_be_learned

# The shares of a normal distribution that lie below its mean less one sd, its mean, and its mean plus one sd.
_ONE_SD = (0.159, 0.5, 0.841)


class Family:
    """One problem for each point. All have the units and the default priors of the prior's median.

    Attributes:
        middle, spread: the prior's median, and about its sd, for each entry of a point.
        base: what is posed at the `middle`. Its granularity serves every point.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        lower, self.middle, upper = np.quantile(unknowns.prior_points(), _ONE_SD, axis=0)
        self.spread = (upper - lower) / 2
        if not (np.isfinite(self.spread) & (self.spread > 0)).all():
            raise InputError("Draws from the priors of this model's own sites overflow. Give them narrower priors.")
        self.written = model = unknowns.at(self.middle).model
        if model.physics or model.is_extended:
            raise InputError(
                f"The site {next(iter(unknowns.shapes))!r} cannot be inferred with {extensions(model) or 'physics'}. "
                "Fix its value, and compare a few values with inference.compare_variants."
            )
        self.base = pose_declared(model, unknowns.measurements, unknowns.mask)

    @property
    def may_learn_granularity(self) -> bool:
        return self.written.granularity is None and may_be_learned(self.written)

    def set_granularity(self, granularity: float) -> None:
        problem = dataclasses.replace(self.base.problem, granularity=jnp.asarray(granularity, float))
        self.base = self.base._replace(problem=problem, model=self.base.model.replace(granularity=granularity))

    def declared(self, point: Any) -> Declared:
        """With every default filled in."""
        found, base = self.unknowns.at(point), self.base.model
        priors = found.model.priors or Priors()
        if found.model.follows_the_papers_start and priors.mean_loc is None:
            priors = dataclasses.replace(priors, mean_loc=base.priors.mean_loc)
        settings = {"granularity": base.granularity, "class_weights": base.class_weights}
        return found._replace(model=found.model.replace(priors=priors.filled(self.base.units.scales), **settings))

    def varied(self, problem: Problem, point: Array) -> tuple[Problem, Array]:
        """`problem` with the operator and the priors of this `point`, which may be traced, and its log prior."""
        found, units = self.declared(point), self.base.units
        model, priors = in_real_terms(found.model)[0], found.model.priors

        def number(value: Any, unit: float = 1.0) -> Array:
            return jnp.asarray(value, float) / unit

        changes = {
            "operator": model.operator,
            "known_means": number(model.known_means, units.volume),
            "known_precisions": number(model.known_stds, units.volume) ** -2,
            "mean_loc": number(priors.mean_loc, units.volume),
            "mean_variance": number(priors.mean_std, units.volume) ** 2,
            "class_shape": number(priors.class_shape),
            "class_rate": number(priors.class_rate, units.volume**2),
        }
        if model.noise_std is not None:
            changes["known_noise_precision"] = number(model.noise_std, units.noise) ** -2
        return dataclasses.replace(problem, **changes), found.log_prior

    def problem(self, point: np.ndarray) -> tuple[Problem, float]:
        """The same for the base problem, compiled."""
        problem, log_prior = self._varied(self.base.problem, point)
        return problem, float(log_prior)

    def posed(self, point: np.ndarray) -> Posed:
        model: GaussMarkovPotts = in_real_terms(self.declared(point).model)[0]
        return self.base._replace(problem=self.problem(point)[0], model=model)

    @cached_property
    def _varied(self) -> Any:
        return jax.jit(self.varied)
