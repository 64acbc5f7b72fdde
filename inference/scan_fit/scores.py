"""How well a result explains its data, and how near it is to a known truth."""

from typing import Any

import numpy as np

from gmp_model import InputError
from gmp_model.phantoms import Phantom
from inference.results.posterior import Posterior
from inference.selection import log_evidence


def score_against_truth(posterior: Posterior, truth: Phantom) -> dict[str, float]:
    """Each class stands for the material nearest to its mean, so any number of classes can be scored."""
    materials = np.unique(truth.labels)
    levels = np.stack([np.median(truth.volume[..., truth.labels == material], axis=-1) for material in materials], -1)
    levels, means = np.atleast_2d(levels), np.atleast_2d(posterior.class_means)
    ranges = np.maximum(np.ptp(levels, axis=1), np.finfo(np.float32).tiny)[:, None, None]
    matched = materials[np.linalg.norm((means[..., None] - levels[:, None]) / ranges, axis=0).argmin(axis=1)]
    lower, upper = posterior.interval(0.95)
    return {
        "rmse": float(np.sqrt(np.mean((posterior.mean - truth.volume) ** 2, dtype=float))),
        "wrong_labels": float(np.mean(matched[posterior.labels] != truth.labels)),
        "coverage_95": float(np.mean((lower <= truth.volume) & (truth.volume <= upper))),
    }


def describe_fit(posterior: Posterior) -> dict[str, Any]:
    """The figures that can be had without a truth, as plain values."""
    return {
        "converged": posterior.converged,
        "class_means": posterior.class_means.tolist(),
        "volume_fractions": posterior.volume_fractions.tolist(),
        "noise_std": float(posterior.channels[0].noise_std),
        "residual_rms": float(np.sqrt(np.nanmean(np.abs(posterior.residuals).astype(float) ** 2))),
        "label_doubt": float(posterior.label_doubt.mean(dtype=float)),
        "num_classes": posterior.model.num_classes,
        "granularity": posterior.model.granularity,
        "log_evidence": _log_evidence(posterior),
    }


def _log_evidence(posterior: Posterior) -> float | None:
    try:
        return log_evidence(posterior)
    except InputError:
        return None
