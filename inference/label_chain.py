"""Gibbs sampling of a Potts field under given evidence for each voxel's label.

Most voxels' neighbours seldom change, so their conditional probabilities are kept and not worked out again.
"""

from typing import NamedTuple

import numpy as np

from gmp_model.operators.native import compiled
from gmp_model.potts import Lattice

_BORDER = 255
_CERTAIN = 1 - 1e-6


class Visit(NamedTuple):
    """Averages over a run."""

    probabilities: np.ndarray
    """(class, *grid), from the conditional probabilities rather than the draws."""
    agreement: float
    """Of sum_pairs w_ij [z_i = z_j]."""


class LabelChain:
    def __init__(self, lattice: Lattice, labels: np.ndarray, seed: int = 0) -> None:
        self._padded = np.pad(labels.astype(np.uint8), 1, constant_values=_BORDER)
        self._inner = (slice(1, -1),) * labels.ndim
        self._steps = np.array([np.dot(step, self._padded.strides) for step in lattice.offsets], np.int64)
        self._weights = np.array(list(lattice.offsets.values()), float)
        self._rng = np.random.default_rng(seed)

    @property
    def labels(self) -> np.ndarray:
        return self._padded[self._inner]

    def run(self, log_evidence: np.ndarray, granularity: float, num_sweeps: int) -> Visit:
        """`log_evidence` is (class, *grid), or broadcasts to that."""
        evidence = np.zeros((len(log_evidence), *self._padded.shape), np.float32)
        evidence[:, *self._inner] = log_evidence
        totals, flat = np.zeros_like(evidence), (len(evidence), -1)
        arguments = self._steps, self._weights, float(granularity), num_sweeps, self._rng
        agreement = _run(self._padded.ravel(), evidence.reshape(flat), totals.reshape(flat), *arguments)
        return Visit(totals[:, *self._inner] / np.float32(num_sweeps), agreement / num_sweeps)


@compiled
def _run(
    labels: np.ndarray, evidence: np.ndarray, totals: np.ndarray, steps: np.ndarray, weights: np.ndarray,
    granularity: float, num_sweeps: int, rng: np.random.Generator,
) -> float:  # fmt: skip
    num_classes, size = evidence.shape
    kept, since = np.zeros((size, num_classes), np.float32), np.zeros(size, np.int32)
    stale, awake = np.ones(size, np.bool_), labels != _BORDER
    support, scores = np.zeros(_BORDER + 1), np.zeros(num_classes)
    agreement, total_agreement = 0.0, 0.0
    for first in np.flatnonzero(awake):
        for tap in range(steps.size):
            agreement += weights[tap] * (steps[tap] > 0 and labels[first + steps[tap]] == labels[first])

    for sweep in range(num_sweeps):
        for voxel in range(size):
            if not awake[voxel]:
                continue
            own = labels[voxel]
            if stale[voxel]:
                support[:num_classes] = 0
                for tap in range(steps.size):
                    support[labels[voxel + steps[tap]]] += weights[tap]
                top, mass = -np.inf, 0.0
                for k in range(num_classes):
                    totals[k, voxel] += kept[voxel, k] * (sweep - since[voxel])
                    scores[k] = evidence[k, voxel] + granularity * support[k]
                    top = max(top, scores[k])
                for k in range(num_classes):
                    gap = scores[k] - top
                    scores[k] = 1.0 if gap == 0 else np.exp(gap) if gap > -16 else 0.0
                    mass += scores[k]
                for k in range(num_classes):
                    kept[voxel, k] = scores[k] / mass
                since[voxel], stale[voxel] = sweep, False
                if kept[voxel, own] > _CERTAIN:
                    awake[voxel] = False
                    continue
            chance, drawn = rng.random() - kept[voxel, 0], 0
            while chance > 0 and drawn < num_classes - 1:
                drawn += 1
                chance -= kept[voxel, drawn]
            if drawn != own:
                labels[voxel] = drawn
                for tap in range(steps.size):
                    other = voxel + steps[tap]
                    agreement += weights[tap] * (int(labels[other] == drawn) - int(labels[other] == own))
                    stale[other], awake[other] = True, labels[other] != _BORDER
        total_agreement += agreement

    for k in range(num_classes):
        for voxel in range(size):
            totals[k, voxel] += kept[voxel, k] * (num_sweeps - since[voxel])
    return total_agreement
