"""From the solver's state to a Posterior in the user's units."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model import GaussMarkovPotts
from inference.draws import independent_volume_fractions, parameter_draws
from inference.holding import DATA_AXIS, VOLUME_AXIS, Holding
from inference.posterior import Posterior
from inference.problem import Posed
from inference.vba.factors import Gamma
from inference.vba.state import State

if TYPE_CHECKING:
    import xarray

_DRAWS = (1, 1000)


def to_posterior(posed: Posed, state: State, **record: Any) -> Posterior:
    """`record` holds the Posterior's account of the run: engine, settings, free energy, why it stopped."""
    problem, units, model, data = posed
    order = class_order(model, np.asarray(state.classes.means.mean))
    holding, mixture = problem.holding, _mixture(state, tuple(order.tolist()), units.volume)
    probabilities, means, stds = (holding.fetch(field, VOLUME_AXIS - 1) for field in mixture)
    precisions = state.noise.precisions.mean
    precisions = holding.fetch(precisions, DATA_AXIS) if precisions.ndim else np.asarray(precisions)
    classes = jax.tree.map(lambda values: np.asarray(values, float)[order], state.classes)
    model = model.replace(
        class_weights=model.class_weights[order],
        class_stds=None if model.class_stds is None else model.class_stds[order],
    )
    noise_std, noise_shape = _noise_level(posed, state, precisions)
    draws = _draws(classes, Gamma(noise_shape, noise_std), probabilities, units.volume, model, holding)
    return Posterior(
        model=model,
        data=data,
        label_probabilities=probabilities,
        conditional_means=means,
        conditional_stds=stds,
        class_means=_unless_known(model.known_means, units.volume * classes.means.mean),
        class_stds=_unless_known(model.known_stds, units.volume / np.sqrt(classes.precisions.mean)),
        noise_std=noise_std,
        noise_precisions=precisions.astype(float) / units.noise**2,
        residuals=np.where(np.isnan(data), np.nan, units.data * holding.fetch(state.residual, DATA_AXIS)),
        groups={"posterior": draws},
        **record,
    )


def class_order(model: GaussMarkovPotts, means: np.ndarray) -> np.ndarray:
    """The permutation that sorts the inferred classes by rising mean and leaves the known in their places."""
    order, inferred = np.arange(model.num_classes), np.flatnonzero(np.isnan(model.known_means))
    order[inferred] = inferred[np.argsort(means[inferred], kind="stable")]
    return order


@partial(jax.jit, static_argnames="order")
def _mixture(state: State, order: tuple[int, ...], unit: float) -> list[Array]:
    q, means, variances = state.voxels
    fields = q.map(lambda part: jnp.clip(part, 0, 1)), unit * means, unit * variances.map(jnp.sqrt)
    return [jnp.stack([field.parts[k] for k in order], axis=-1) for field in fields]


def _unless_known(known: np.ndarray, inferred: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(known), inferred, known)


def _noise_level(posed: Posed, state: State, values: np.ndarray) -> tuple[Any, Any]:
    """The model's `noise_std`, and the shape of the Gamma factor that says how well it is known."""
    model, (precisions, rate) = posed.model, state.noise
    if model.noise_std is not None:
        return model.noise_std, np.inf
    if model.noise_variance_per_rate is not None:
        return posed.units.noise * float(np.sqrt(rate.mean * model.noise_variance_per_rate)), float(
            rate.shape
        )
    if values.ndim == 0:
        return posed.units.noise / float(np.sqrt(values)), float(precisions.shape)
    values = values[~np.isnan(posed.data)].astype(float)
    count, total, squares = posed.problem.holding.total([values.size, values.sum(), values @ values])
    return posed.units.noise * float(np.sqrt(count / total)), float(precisions.shape) * total**2 / squares


def _draws(
    classes: Any,
    noise: Any,
    probabilities: np.ndarray,
    unit: float,
    model: GaussMarkovPotts,
    holding: Holding,
) -> "xarray.Dataset":
    rng = np.random.default_rng(0)

    def relative_gamma(shape: np.ndarray) -> np.ndarray:
        finite = np.minimum(shape, 1e30)
        draws = rng.gamma(finite, 1 / finite, _DRAWS + np.shape(shape))
        return np.where(np.isinf(shape), 1, np.maximum(draws, 1e-30))

    means, precisions = classes
    noise_power = -0.5 if model.noise_variance_per_rate is None else 0.5
    class_means = unit * rng.normal(means.mean, np.sqrt(means.variance), (*_DRAWS, model.num_classes))
    return parameter_draws(
        class_means=_unless_known(model.known_means, class_means),
        class_stds=_unless_known(
            model.known_stds, unit / np.sqrt(precisions.mean * relative_gamma(precisions.shape))
        ),
        noise_std=noise.mean * relative_gamma(noise.shape) ** noise_power,
        volume_fractions=independent_volume_fractions(probabilities, _DRAWS, rng, holding.total),
        independent=True,
    )
