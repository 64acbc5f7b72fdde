"""Whether a Posterior's stated uncertainty holds against a known truth."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from gmp_model.phantoms import Phantom
from inference import Posterior

LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
# Finer towards the ends, where most labels lie.
_BIN_EDGES = np.array([0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.99])


def coverage(posterior: Posterior, volume: np.ndarray, where: Any = ..., levels: Any = LEVELS) -> np.ndarray:
    """For each level, the share of the voxels `where` whose central interval holds `volume`."""
    # A point estimate covers nothing.
    stds = np.maximum(posterior.conditional_stds.astype(float), 1e-100)
    scores = (volume[..., None] - posterior.conditional_means) / stds
    below = np.sum(posterior.label_probabilities * ndtr(scores), axis=-1)[where].ravel()
    return np.mean(np.abs(2 * below[:, None] - 1) <= levels, axis=0)


def reliability(posterior: Posterior, labels: np.ndarray) -> dict[str, list]:
    """Label probabilities in bins: the mean stated, how often the label was true, and the count."""
    stated = posterior.label_probabilities.ravel()
    true = (labels[..., None] == np.arange(posterior.model.num_classes)).ravel()
    bins = np.digitize(stated, _BIN_EDGES)
    counts = np.bincount(bins)
    averages = {"stated": np.bincount(bins, stated), "observed": np.bincount(bins, true)}
    curve = {name: (sums[counts > 0] / counts[counts > 0]).tolist() for name, sums in averages.items()}
    return curve | {"count": counts[counts > 0].tolist()}


def against_truth(posterior: Posterior, truth: Phantom, doubtful: np.ndarray) -> dict[str, Any]:
    """Errors, coverage and reliability, as plain values."""

    def curve(where: np.ndarray) -> dict[str, list] | None:
        if not where.any():
            return None
        return {"stated": LEVELS.tolist(), "observed": coverage(posterior, truth.volume, where).tolist()}

    return {
        "rmse": float(np.sqrt(np.mean((posterior.mean.astype(float) - truth.volume) ** 2))),
        "labels_wrong": int(np.sum(posterior.labels != truth.labels)),
        "labels_expected_wrong": float(posterior.label_doubt.sum(dtype=float)),
        "coverage": curve(np.ones_like(doubtful)),
        "coverage_doubtful": curve(doubtful),
        "reliability": reliability(posterior, truth.labels),
    }
