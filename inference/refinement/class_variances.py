"""The posterior of each class's variance, with the volume integrated out.

The data see a class through some number of patterns, each a sum of the class's own scatter and of noise. Taking
the patterns to be alike gives the likelihood a closed form, of the right slope and curvature at the present value.
"""

import numpy as np

from inference.problem import Problem

_LOG_RATIOS = np.concatenate([-np.geomspace(8, 1e-4, 400), np.geomspace(1e-4, 8, 400)])


def variance_posterior(
    problem: Problem, variances: np.ndarray, square: np.ndarray, expected: np.ndarray, redundancy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Candidate variances, (class, candidate), and their probabilities."""
    # The redundancy was measured against all classes together, and a class's own part of it is smaller.
    redundancy = redundancy * np.sqrt((variances * expected + 1e-9) / (variances @ expected + 1e-9))
    count, excess = (variances * expected / redundancy)[:, None], (square / (expected + 1e-30))[:, None]
    candidates = variances[:, None] * np.exp(_LOG_RATIOS)
    scale = 1 + redundancy[:, None] * np.expm1(_LOG_RATIOS)
    log_density = -count / 2 * (np.log(scale) + excess / scale)
    log_density -= float(problem.class_shape) * np.log(candidates) + float(problem.class_rate) / candidates
    # A prior with no mean would let a class that the data do not see grow without end.
    log_density = np.where(candidates > np.maximum(variances[:, None], 0.25), -np.inf, log_density)
    mass = np.exp(log_density - log_density.max(axis=1, keepdims=True)) * np.gradient(_LOG_RATIOS)
    known = 1 / np.asarray(problem.known_precisions, float)[:, None]
    return np.where(np.isnan(known), candidates, known), mass / mass.sum(axis=1, keepdims=True)
