"""Draws of the class and noise parameters, in the form that every engine records."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from inference.results.dims import CLASS_DIM

if TYPE_CHECKING:
    import xarray

DRAWS = (1, 1000)
"""The chains and draws of an approximation."""


def parameter_draws(
    *,
    class_means: np.ndarray,
    class_stds: np.ndarray,
    noise_std: np.ndarray,
    volume_fractions: np.ndarray,
    independent: bool,
) -> "xarray.Dataset":
    """ArviZ's posterior group. Arrays are (chain, draw) or (chain, draw, class).

    `independent` marks draws from an approximation, whose R-hat and ESS say nothing about convergence.
    """
    import xarray

    per_class = ("chain", "draw", CLASS_DIM)
    return xarray.Dataset(
        {
            "class_means": (per_class, class_means),
            "class_stds": (per_class, class_stds),
            "noise_std": (per_class[:2], noise_std),
            "volume_fractions": (per_class, volume_fractions),
        },
        coords={name: np.arange(size) for name, size in zip(per_class, class_means.shape, strict=True)},
        attrs={"sampling": "independent" if independent else "mcmc"},
    )


def independent_volume_fractions(
    probabilities: np.ndarray,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    total: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """Draws of each class's share if labels were independent, from the normal limit of their counts.

    `total` adds up over processes, where each holds a part of the grid.
    """
    num_classes = probabilities.shape[-1]
    counts, products = np.zeros(num_classes), np.zeros((num_classes, num_classes))
    for slab in probabilities:
        rows = slab.reshape(-1, num_classes).astype(float)
        rows /= rows.sum(axis=1, keepdims=True)
        counts += rows.sum(axis=0)
        products += rows.T @ rows
    counts, products = total(counts), total(products)
    draws = rng.multivariate_normal(counts, np.diag(counts) - products, shape, check_valid="ignore")
    return np.clip(draws / counts.sum(), 0, 1)


def relative_gamma(rng: np.random.Generator, shape: np.ndarray) -> np.ndarray:
    """Gamma draws of mean one, which for an infinite shape are all one."""
    finite = np.minimum(shape, 1e30)
    draws = rng.gamma(finite, 1 / finite, DRAWS + np.shape(shape))
    return np.where(np.isinf(shape), 1, np.maximum(draws, 1e-30))


def nearest_covariance(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * np.maximum(values, 0) @ vectors.T
