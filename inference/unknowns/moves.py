"""A move of the unknowns given all else, by Hamiltonian Monte Carlo (Neal 2011).

Its target is the log density as NumPyro evaluates it. Where the point sets a class's mean or sd, the voxels keep their
standard scores and so move with it. Held at their values, they would hardly let it move.
"""

import math
import threading
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from numpyro import handlers

from inference.core.problem import Problem
from inference.gibbs.kernel import chain_sites
from inference.gibbs.target import Chain, Target, matrix_columns
from inference.unknowns.ascent import covariance_root
from inference.unknowns.posing import Family

# A trajectory is up to this many sds long, in a random number of steps, and of no more than this many.
_LENGTH, _MOST_STEPS = 2.5, 16
_TRAJECTORIES_A_MOVE = 2
# The acceptance rate that the warm-up aims at, and how fast the log step size follows the rates.
_ACCEPTANCE, _ADAPTATION = 0.75, 0.2


class Density:
    """The compiled log density of one family, which its chains share."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self._evaluate = jax.jit(jax.grad(partial(_log_density, family, family.unknowns.measurements), has_aux=True))
        # NumPyro has one stack of handlers, so only one thread may trace a model at a time.
        self._lock = threading.Lock()

    def __call__(self, point: np.ndarray, sites: dict[str, np.ndarray]) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        with self._lock:
            gradient, terms = self._evaluate(point, sites)
        return float(np.sum(np.asarray(terms), dtype=float)), np.asarray(gradient, float)

    def problem(self, point: np.ndarray) -> Problem:
        with self._lock:
            return self.family.problem(point)[0]


class Walker:
    """One chain, with its point and the `target` that this gives the other moves. `root` is a first scale of steps."""

    def __init__(self, density: Density, target: Target, chain: Chain, point: np.ndarray, root: np.ndarray) -> None:
        self.density, self.target, self.chain, self.root = density, target, chain, root
        self.step_size = point.size**-0.25
        self._operator: list[Array] | None = None
        self._go_to(point)

    def measure_curvature(self) -> None:
        """Scale the steps to the density as it is now. This belongs in the warm-up."""
        sites, spread = self._sites(), self.density.family.spread
        self.root = covariance_root(lambda shift: self.density(self.point + shift, sites)[1], self.root, spread)

    def move(self, rng: Generator, adapts: bool = False) -> None:
        sites, point = self._sites(), self.point
        value, gradient = self.density(point, sites)
        for _ in range(_TRAJECTORIES_A_MOVE):
            root, momentum = self.step_size * self.root, rng.standard_normal(point.size)
            proposal, final, new_gradient = point, momentum, gradient
            for _ in range(1 + rng.integers(min(math.ceil(_LENGTH / self.step_size), _MOST_STEPS))):
                halfway = final + root.T @ new_gradient / 2
                proposal = proposal + root @ halfway
                new_value, new_gradient = self.density(proposal, sites)
                final = halfway + root.T @ new_gradient / 2
            gain = new_value - value + (momentum @ momentum - final @ final) / 2
            chance = np.exp(np.minimum(gain, 0)) if np.isfinite(gain) else 0.0
            if rng.random() < chance:
                point, value, gradient = proposal, new_value, new_gradient
            self.step_size *= np.exp(adapts * _ADAPTATION * (chance - _ACCEPTANCE))
        if point is not self.point:
            self._go_to(point)

    def _sites(self) -> dict[str, np.ndarray]:
        chain, sites = self.chain, chain_sites(self.density.family.base, self.target, self.chain)
        scores = (chain.volume - chain.means[chain.labels]) * np.sqrt(chain.precisions)[chain.labels]
        return sites | {"volume": scores.reshape(sites["volume"].shape)}

    def _go_to(self, point: np.ndarray) -> None:
        problem, target, (labels, volume, *_) = self.density.problem(point), self.target, self.chain
        means = np.where(target.infer_means, self.chain.means, problem.known_means)
        precisions = np.where(target.infer_precisions, self.chain.precisions, problem.known_precisions)
        stretches = np.sqrt(self.chain.precisions / precisions)
        volume[:] = means[labels] + stretches[labels] * (volume - self.chain.means[labels])
        self.chain.means[:], self.chain.precisions[:] = means, precisions
        if problem.known_noise_precision is not None:
            self.chain.noise_precisions[:] = problem.known_noise_precision
        changes: dict[str, Any] = {
            name: np.zeros(means.size) + np.asarray(getattr(problem, name))
            for name in ("mean_loc", "mean_variance", "class_shape", "class_rate")
        }
        leaves = jax.tree.leaves(problem.operator)
        if self._operator is None or not all(map(np.array_equal, leaves, self._operator)):
            changes["matrix"] = matrix_columns(problem)
        self.point, self.target, self._operator = point, target._replace(**changes), leaves


def _log_density(family: Family, data: Any, point: Array, sites: dict[str, Array]) -> tuple[Array, Array]:
    """Also as partial sums, for the caller to add in double precision. The "volume" of `sites` is standard scores."""
    found, sites = family.declared(point), dict(sites)
    model, labels = found.model, sites["labels"]
    means, stds = (
        jnp.where(jnp.isnan(known), sites.pop(name), known)[labels]
        for name, known in (("class_means", model.known_means), ("class_stds", model.known_stds))
    )
    del sites["noise_std"]
    sites["volume"] = means + stds * sites["volume"]
    with handlers.block():
        trace = handlers.trace(handlers.substitute(model, sites)).get_trace(data, family.unknowns.mask)
    densities = [site["fn"].log_prob(site["value"]) for site in trace.values() if site["type"] == "sample"]
    parts = [found.log_prior, jnp.log(stds), *densities]
    terms = jnp.concatenate([jnp.atleast_2d(part).sum(axis=-1).ravel() for part in parts])
    return terms.sum(), terms
