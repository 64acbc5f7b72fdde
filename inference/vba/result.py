"""From the solver's state to a Posterior in the user's units."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model import GaussMarkovPotts
from gmp_model.emission import SOFTNESS
from gmp_model.model import HALF_COUNT
from inference.core.problem import Posed, Problem
from inference.results.class_order import class_order, reordered, unless_known
from inference.results.draws import DRAWS, independent_volume_fractions, parameter_draws, relative_gamma
from inference.results.posterior import Posterior
from inference.vba.factors import Gamma, Noise
from inference.vba.state import State

if TYPE_CHECKING:
    import xarray


def to_posterior(posed: Posed, state: State, order: np.ndarray | None = None, **record: Any) -> Posterior:
    """`record` holds the Posterior's account of the run: engine, settings, free energy, why it stopped."""
    problem, units, model, data = posed
    order = class_order(model, np.asarray(state.classes.means.mean)) if order is None else order
    mixture = _mixture(state, tuple(order.tolist()), units.volume)
    probabilities, means, stds = (problem.to_host(field, "grid") for field in mixture)
    precisions = problem.to_host(state.noise.precisions.mean, "data")
    classes = jax.tree.map(lambda values: np.asarray(values, float)[order], state.classes)
    model = reordered(model, order)
    noise_std, noise_shape = noise_level(posed, state.noise, precisions)
    draws = _draws(classes, Gamma(noise_shape, noise_std), probabilities, units.volume, model, problem)
    return Posterior(
        model=model,
        data=data,
        label_probabilities=probabilities,
        conditional_means=means,
        conditional_stds=stds,
        class_means=unless_known(model.known_means, units.volume * classes.means.mean),
        class_stds=unless_known(model.known_stds, units.volume / np.sqrt(classes.precisions.mean)),
        noise_std=noise_std,
        groups={"posterior": draws},
        **measurement_fields(posed, problem.to_host(state.residual, "data"), precisions),
        **record,
    )


@partial(jax.jit, static_argnames="order")
def _mixture(state: State, order: tuple[int, ...], unit: float) -> list[Array]:
    q, means, variances = state.voxels
    fields = q.map(lambda part: jnp.clip(part, 0, 1)), unit * means, unit * variances.map(jnp.sqrt)
    return [jnp.stack([field.parts[k] for k in order], axis=-1) for field in fields]


def measurement_fields(posed: Posed, residual: np.ndarray, precisions: np.ndarray) -> dict[str, Any]:
    """A Posterior's `residuals` and `noise_precisions`, from the solver's."""
    residuals = np.where(np.isnan(posed.data), np.nan, posed.units.data * residual)
    if not posed.model.has_counts:
        return {"residuals": residuals, "noise_precisions": np.asarray(precisions.astype(float) / posed.units.noise**2)}
    if posed.model.is_emission:
        return {"residuals": residuals, "noise_precisions": 1 / np.maximum(posed.data - residuals, SOFTNESS)}
    expected = (posed.data + HALF_COUNT) * np.exp(residuals)
    return {"residuals": posed.data - expected, "noise_precisions": 1 / expected}


def noise_level(posed: Posed, noise: Noise, values: np.ndarray) -> tuple[Any, Any]:
    """The model's `noise_std`, and the shape of the Gamma factor that says how well it is known."""
    model, (precisions, rate) = posed.model, noise
    if model.has_known_noise:
        return model.noise_std or 1.0, np.inf
    if model.noise_variance_per_rate is not None:
        variance = float(rate.mean) * model.noise_variance_per_rate
        return posed.units.noise * variance**0.5, float(rate.shape)
    if values.ndim == 0:
        return posed.units.noise / float(np.sqrt(values)), float(precisions.shape)
    values = values[~np.isnan(posed.data)].astype(float)
    count, total, squares = posed.problem.total([values.size, values.sum(), values @ values])
    return posed.units.noise * float(np.sqrt(count / total)), float(precisions.shape) * total**2 / squares


def _draws(
    classes: Any,
    noise: Any,
    probabilities: np.ndarray,
    unit: float,
    model: GaussMarkovPotts,
    problem: Problem,
) -> "xarray.Dataset":
    rng = np.random.default_rng(0)

    means, precisions = classes
    noise_power = -0.5 if model.noise_variance_per_rate is None else 0.5
    class_means = unit * rng.normal(means.mean, np.sqrt(means.variance), (*DRAWS, model.num_classes))
    return parameter_draws(
        class_means=unless_known(model.known_means, class_means),
        class_stds=unless_known(
            model.known_stds, unit / np.sqrt(precisions.mean * relative_gamma(rng, precisions.shape))
        ),
        noise_std=noise.mean * relative_gamma(rng, noise.shape) ** noise_power,
        volume_fractions=independent_volume_fractions(probabilities, DRAWS, rng, problem.total),
        independent=True,
    )
