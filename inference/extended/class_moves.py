"""Moves of one channel's class parameters where the ordinary ones do not hold: under texture, and for counts."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from gmp_model.texture import Parents, Regression
from inference.gibbs.target import Chain, Target

# Each takes a step of a random size, so that several cover the range and none needs tuning.
_METROPOLIS_STEPS = 3


def draw_textured_classes(
    target: Target,
    chain: Chain,
    products: np.ndarray,
    parents: Parents,
    correlations: np.ndarray,
    regression: Regression,
    infers_correlations: bool,
    rng: Generator,
) -> None:
    """Each class's mean, then its correlation with any inferred precision integrated out, then that precision.

    The `products` are those of `products_by_set`. The `correlations` and their `regression` change in place.
    """
    gains = regression.filters.sum(axis=-1) / regression.variances
    slope = chain.precisions * np.einsum("ks,ksa,ksa->k", gains, regression.filters, products[..., -1, :-1])
    sizes = products[..., -1, -1]
    curvature = chain.precisions * np.sum(sizes * gains**2 * regression.variances, axis=1) + 1 / target.mean_variance
    slope += (target.mean_loc - chain.means) / target.mean_variance
    shifts = target.infer_means * rng.normal(slope / curvature, curvature**-0.5)
    chain.means[:] += shifts
    shapes = target.class_shape + sizes.sum(axis=1) / 2

    def squares(tried: Regression) -> np.ndarray:
        filters = np.concatenate([tried.filters, -shifts[:, None, None] * tried.filters.sum(-1, keepdims=True)], -1)
        return np.einsum("ksa,ksab,ksb->k", filters / tried.variances[..., None], products, filters)

    def log_density(tried: Regression) -> np.ndarray:
        halves = squares(tried) / 2
        misfits = np.where(
            target.infer_precisions, shapes * np.log(target.class_rate + halves), chain.precisions * halves
        )
        return -misfits - np.sum(sizes * np.log(tried.variances), axis=1) / 2

    for _ in range(_METROPOLIS_STEPS * infers_correlations):
        # The steps are in log(1 - correlation), whose Jacobian is the step itself.
        steps = np.exp(-4 * rng.random(len(shapes))) * rng.standard_normal(len(shapes))
        proposed = 1 - (1 - correlations) * np.exp(steps)
        is_allowed = (proposed > 0) & (proposed < parents.most_correlation)
        tried = parents.regression(np.where(is_allowed, proposed, correlations))
        gain = log_density(tried) - log_density(regression) + steps
        accepted = is_allowed & (gain > -rng.standard_exponential(len(shapes)))
        for old, new in zip((correlations, *regression), (proposed, *tried), strict=True):
            old[accepted] = new[accepted]
    drawn = np.maximum(rng.gamma(shapes, 1 / (target.class_rate + squares(regression) / 2)), 1e-30)
    chain.precisions[target.infer_precisions] = drawn[target.infer_precisions]


def move_classes_under_counts(
    target: Target,
    chain: Chain,
    parts: np.ndarray,
    residual: np.ndarray,
    log_likelihood: Callable[[np.ndarray], float],
    rng: Generator,
) -> None:
    """`move_classes_with_voxels`, by Metropolis steps on the exact `log_likelihood` of a residual."""
    before, stretches, height = chain.means.copy(), np.ones(len(chain.means)), log_likelihood(residual)

    def is_accepted(change: np.ndarray, prior_gain: float) -> bool:
        nonlocal height
        if (new := log_likelihood(residual - change)) - height + prior_gain < -rng.standard_exponential():
            return False
        height = new
        residual[:] -= change
        return True

    for k, (indicator, deviations) in enumerate(np.moveaxis(parts, -1, 1)):
        loc, variance = target.mean_loc[k], target.mean_variance[k]
        std = (np.sum(target.weights * chain.noise_precisions * indicator**2) + 1 / variance) ** -0.5
        for _ in range(_METROPOLIS_STEPS * int(target.infer_means[k])):
            step = 3 * std * np.exp(-2 * rng.random()) * rng.standard_normal()
            if is_accepted(step * indicator, -step * (step / 2 + chain.means[k] - loc) / variance):
                chain.means[k] += step
        for _ in range(_METROPOLIS_STEPS * int(target.infer_precisions[k])):
            step = np.exp(-4 * rng.random()) * rng.standard_normal()
            prior_gain = -2 * target.class_shape[k] * step - target.class_rate[k] * chain.precisions[k] * np.expm1(
                -2 * step
            )
            if is_accepted(stretches[k] * np.expm1(step) * deviations, prior_gain):
                stretches[k] *= np.exp(step)
                chain.precisions[k] *= np.exp(-2 * step)
    labels = chain.labels
    chain.volume[:] = chain.means[labels] + stretches[labels] * (chain.volume - before[labels])
