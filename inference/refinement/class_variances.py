"""The posterior of each class's variance, with the volume integrated out.

The data measure some number of modes of a class, each a sum of within-class variation and noise. Taking all modes to
have one signal-to-noise ratio gives the likelihood a closed form, with the right slope and curvature at the present
variance. The effective number of modes is that of MacKay (1992).
"""

from typing import NamedTuple

import numpy as np

from inference.core.problem import Problem

# Candidates, relative to the present variance: fine near it, as a large class's posterior is narrow.
_LOG_RATIOS = np.concatenate([-np.geomspace(8, 1e-4, 400), np.geomspace(1e-4, 8, 400)])


class Variances(NamedTuple):
    """Candidate variances, (class, candidate), and their probabilities."""

    candidates: np.ndarray
    chances: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return (self.candidates * self.chances).sum(axis=1)

    @property
    def relative_std(self) -> np.ndarray:
        return np.sqrt(((self.candidates / self.mean[:, None] - 1) ** 2 * self.chances).sum(axis=1))


def variance_posterior(
    problem: Problem, variances: np.ndarray, square: np.ndarray, expected: np.ndarray, signal_share: np.ndarray
) -> Variances:
    """From the `Sums` at these `variances`."""
    seen = variances * expected + 1e-9
    # A small class's signal_share is noisy, and too low a value would make it overshoot.
    signal_share = np.maximum(signal_share, signal_share @ seen / seen.sum())
    # That is the signal of all classes together. A class's own part is in proportion to its share of a ray.
    own = signal_share * (seen / seen.sum()) ** (1 / max(len(problem.lattice.shape), 2))
    count, excess = seen / own, square / (expected + 1e-30)
    # The rest of the signal is attributed to the larger classes.
    steps = np.log(_each_alone(problem, variances, count, excess, own).mean / variances)
    larger = seen * (seen > seen[:, None])
    explained = (signal_share - own) * (larger @ steps) / (seen.sum() - seen + 1e-9)
    return _each_alone(problem, variances, count, excess * np.exp(-explained), own)


def _each_alone(
    problem: Problem, variances: np.ndarray, count: np.ndarray, excess: np.ndarray, signal_share: np.ndarray
) -> Variances:
    candidates = variances[:, None] * np.exp(_LOG_RATIOS)
    scale = 1 + signal_share[:, None] * np.expm1(_LOG_RATIOS)
    log_density = -count[:, None] / 2 * (np.log(scale) + excess[:, None] / scale)
    shape, rate = (np.asarray(part, float)[..., None] for part in (problem.class_shape, problem.class_rate))
    log_density -= shape * np.log(candidates) + rate / candidates
    # A prior with no mean would let a class that the data do not see grow without end.
    log_density = np.where(candidates > np.maximum(variances[:, None], 0.25), -np.inf, log_density)
    mass = np.exp(log_density - log_density.max(axis=1, keepdims=True)) * np.gradient(_LOG_RATIOS)
    known = 1 / np.asarray(problem.known_precisions, float)[:, None]
    return Variances(np.where(np.isnan(known), candidates, known), mass / mass.sum(axis=1, keepdims=True))
