"""How well a result explains its data, and how near it is to a known truth."""

import numpy as np

from gmp_model.phantoms import Phantom
from inference.posterior import Posterior


def score_against_truth(posterior: Posterior, truth: Phantom) -> dict[str, float]:
    """A label is right if its class's mean is nearest to the true material's, whatever the number of classes."""
    materials = np.unique(truth.labels)
    levels = np.array([np.median(truth.volume[truth.labels == material]) for material in materials])
    matched = materials[np.abs(posterior.class_means[:, None] - levels).argmin(axis=1)]
    lower, upper = posterior.interval(0.95)
    return {
        "rmse": float(np.sqrt(np.mean((posterior.mean - truth.volume) ** 2, dtype=float))),
        "wrong_labels": float(np.mean(matched[posterior.labels] != truth.labels)),
        "coverage_95": float(np.mean((lower <= truth.volume) & (truth.volume <= upper))),
    }


def weighted_residuals(posterior: Posterior) -> np.ndarray:
    """The residuals in units of each measurement's noise sd. NaN where it was masked."""
    return posterior.residuals * np.sqrt(posterior.model.relative_precisions) / posterior.noise_std
