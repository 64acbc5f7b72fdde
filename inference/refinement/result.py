"""From the rounds of expectation propagation to a Posterior in the user's units."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inference.core.by_class import ByClass
from inference.core.problem import Posed
from inference.refinement import rounds, tilted, totals
from inference.refinement.algorithm import State
from inference.refinement.class_variances import Variances
from inference.results.class_order import class_order, reordered, unless_known
from inference.results.draws import DRAWS, parameter_draws, relative_gamma
from inference.results.posterior import Posterior
from inference.vba.factors import Voxels
from inference.vba.result import measurement_fields, noise_level

Moments = tuple[ByClass, ByClass, ByClass]
"""Sums over rounds of q, and of q times the first two moments about the class mean."""

_grid_variance = jax.jit(tilted.grid_variance)


@jax.jit
def add_round(moments: Moments | None, voxels: Voxels, centres: Array) -> Moments:
    # A class that is never drawn still needs moments.
    q, offset = voxels.probabilities + 1e-12, voxels.means - ByClass(centres)
    own = q, q * offset, q * (voxels.variances + offset**2)
    return own if moments is None else jax.tree.map(jnp.add, moments, own)


@jax.jit
def average(moments: Moments, centres: Array) -> Voxels:
    mass, first, second = moments
    variances = (second / mass - (first / mass) ** 2).map(jnp.maximum, 1e-5 * second / mass)
    return Voxels(mass / mass.over_classes(), ByClass(centres) + first / mass, variances)


def to_posterior(
    posed: Posed, state: State, class_variances: Variances, voxels: Voxels, rng: np.random.Generator, **record: Any
) -> Posterior:
    problem, units, model, data = posed
    beliefs, means = state.beliefs, np.asarray(state.beliefs.materials.means, float)
    mean_covariance = totals.class_mean_covariance(problem, rounds.system_for(state.setting, beliefs, 1.0))
    order = class_order(model, means)
    stds = [rng.choice(np.sqrt(values), DRAWS, p=odds) for values, odds in zip(*class_variances, strict=True)]
    per_class = {
        "class_means": unless_known(model.known_means, units.volume * _normal(rng, means, mean_covariance)),
        "class_stds": unless_known(model.known_stds, units.volume * np.stack(stds, axis=-1)),
        "volume_fractions": _fraction_draws(state, voxels, rng),
    }
    noise_std, _ = noise_level(posed, beliefs.noise, np.asarray(beliefs.noise.precisions.mean))
    noise_draws = noise_std * relative_gamma(rng, _noise_shape(posed, float(beliefs.leverage))) ** -0.5

    variances = voxels.variances + _grid_variance(problem, beliefs.materials, voxels.probabilities)
    variances += ByClass(np.diag(mean_covariance).tolist())

    residual = np.asarray(problem.data - problem.forward(voxels.mean))

    def stacked(field: ByClass) -> np.ndarray:
        return np.stack([field.parts[k] for k in order], axis=-1)

    return Posterior(
        model=reordered(model, order),
        data=data,
        label_probabilities=stacked(voxels.probabilities),
        conditional_means=units.volume * stacked(voxels.means),
        conditional_stds=units.volume * np.sqrt(stacked(variances)),
        class_means=unless_known(model.known_means, units.volume * means)[order],
        class_stds=unless_known(model.known_stds, np.mean(per_class["class_stds"] ** -2, axis=(0, 1)) ** -0.5)[order],
        noise_std=noise_std,
        groups={
            "posterior": parameter_draws(
                **{name: draws[..., order] for name, draws in per_class.items()},
                noise_std=noise_draws,
                independent=True,
            )
        },
        **measurement_fields(posed, residual, np.asarray(beliefs.noise.precisions.mean)),
        **record,
    )


def _fraction_draws(state: State, voxels: Voxels, rng: np.random.Generator) -> np.ndarray:
    problem, materials = state.setting.problem, state.beliefs.materials
    system = rounds.system_for(state.setting, state.beliefs, rounds.EDGE_INFLATION)
    covariance = totals.count_covariance(problem, system, voxels, rounds.EDGE_INFLATION)
    if materials.cut_share > 0:
        # Labels shift every edge a little to one side. The values estimate that bias, which is added as one sd.
        bias = np.asarray(totals.cut_transfer(problem, voxels, materials.means), float)
        covariance += np.outer(bias, bias)
    counts = np.array([np.sum(part, dtype=float) for part in map(np.asarray, voxels.probabilities)])
    return np.clip(_normal(rng, counts, covariance) / state.beliefs.mean.size, 0, 1)


def _normal(rng: np.random.Generator, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return rng.multivariate_normal(mean, covariance, DRAWS, check_valid="ignore")


def _noise_shape(posed: Posed, leverage: float) -> np.ndarray:
    """The Fisher information on the log of the noise variance, from the residual degrees of freedom."""
    if posed.model.has_known_noise:
        return np.array(np.inf)
    freedom = 2 * float(posed.problem.noise_shape)
    efficiency = 1 if posed.model.noise == "shared" else freedom / (freedom + 3)
    return np.array(1 + efficiency * float(posed.problem.num_measurements) * (1 - leverage) ** 2 / 2)
