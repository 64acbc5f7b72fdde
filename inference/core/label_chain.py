"""Gibbs sampling of a Potts field under given evidence for each voxel's label.

Most voxels and their neighbours seldom change. So each keeps its conditional probabilities, draws the sweep in which
it will next change, and is left alone until then or until a neighbour changes.
"""

from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.native import compiled
from gmp_model.potts import Lattice

# The one byte that is no label.
_BORDER = 255
_NEVER = np.iinfo(np.int32).max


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
        self.rng = np.random.default_rng(seed)

    @property
    def labels(self) -> np.ndarray:
        return self._padded[self._inner]

    def run(self, log_evidence: np.ndarray, granularity: float, num_sweeps: int, pairs: Any = None) -> Visit:
        """`log_evidence` is (class, *grid), or broadcasts to that. `pairs` is a potential on pairs of classes."""
        evidence = np.zeros((len(log_evidence), *self._padded.shape), np.float32)
        evidence[:, *self._inner] = log_evidence
        chances, flat = np.zeros(evidence.shape, np.float32), (len(evidence), -1)
        pairs = np.empty((0, 0)) if pairs is None else np.array(pairs, float)
        arguments = self._steps, self._weights, float(granularity), pairs, num_sweeps, self.rng
        agreement = _run(self._padded.ravel(), evidence.reshape(flat), chances.reshape(flat), *arguments)
        return Visit(np.clip(chances[:, *self._inner], 0, 1), agreement)


@compiled
def _survey(labels: np.ndarray, steps: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Which voxels are like all their neighbours, and the agreement."""
    surrounded, agreement = np.ones(labels.size, np.bool_), 0.0
    for tap in np.flatnonzero(steps > 0):
        here, there, alike = labels[: -steps[tap]], labels[steps[tap] :], 0
        for marks in (surrounded[: -steps[tap]], surrounded[steps[tap] :]):
            for at in range(marks.size):
                marks[at] &= here[at] == there[at]
        for at in range(here.size):
            alike += (here[at] == there[at]) & (here[at] != _BORDER)
        agreement += weights[tap] * alike
    return surrounded, agreement


@compiled
def _run(
    labels: np.ndarray, evidence: np.ndarray, average: np.ndarray, steps: np.ndarray, weights: np.ndarray,
    granularity: float, pairs: np.ndarray, num_sweeps: int, rng: np.random.Generator,
) -> float:  # fmt: skip
    """Fill in the `average` conditional probabilities, and return the average agreement."""
    num_classes, size = evidence.shape
    surrounded, agreement = _survey(labels, steps, weights)
    total_agreement = 0.0
    total_weight = weights.sum()
    kept, stale = np.zeros((size, num_classes), np.float32), np.ones(size, np.bool_)
    due = np.where(labels == _BORDER, np.int32(_NEVER), np.int32(0))
    support, scores = np.zeros(_BORDER + 1), np.zeros(num_classes)

    for sweep in range(num_sweeps):
        left, voxel = num_sweeps - sweep, -1
        while True:
            voxel = _next_due(due, voxel + 1, sweep)
            if voxel == size:
                break
            own = labels[voxel]
            if stale[voxel]:
                for k in range(num_classes):
                    support[k] = total_weight * (surrounded[voxel] and k == own)
                if not surrounded[voxel]:
                    for tap in range(steps.size):
                        support[labels[voxel + steps[tap]]] += weights[tap]
                top, mass = -np.inf, 0.0
                for k in range(num_classes):
                    scores[k] = evidence[k, voxel] + granularity * support[k]
                    for other in range(len(pairs)):
                        scores[k] += pairs[k, other] * support[other]
                    top = max(top, scores[k])
                for k in range(num_classes):
                    gap = scores[k] - top
                    scores[k] = 1.0 if gap == 0 else np.exp(gap) if gap > -16 else 0.0
                    mass += scores[k]
                for k in range(num_classes):
                    # The new probabilities stand for the rest of the run, until others replace them.
                    chance = np.float32(scores[k] / mass)
                    average[k, voxel] += (chance - kept[voxel, k]) * (left / num_sweeps)
                    kept[voxel, k] = chance
                stale[voxel], due[voxel] = False, sweep + _wait(kept[voxel, own], left, rng)
                if due[voxel] > sweep:
                    continue
            labels[voxel] = drawn = _another(kept[voxel], own, rng)
            due[voxel], surrounded[voxel] = sweep + 1 + _wait(kept[voxel, drawn], left, rng), False
            for tap in range(steps.size):
                other = voxel + steps[tap]
                agreement += weights[tap] * (int(labels[other] == drawn) - int(labels[other] == own))
                if labels[other] != _BORDER:
                    stale[other], surrounded[other], due[other] = True, False, 0
        total_agreement += agreement
    return total_agreement / num_sweeps


@compiled(_nrt=False, forceinline=True)
def _next_due(due: np.ndarray, voxel: int, sweep: int) -> int:
    while voxel < due.size and due[np.uintp(voxel)] > sweep:
        voxel += 1
    return voxel


@compiled(_nrt=False, forceinline=True)
def _wait(staying: float, most: int, rng: np.random.Generator) -> int:
    """How many sweeps in a row a label stays, up to `most`."""
    if not staying < 1:
        return most
    luck = rng.random()
    return most if luck > most * (1 - staying) else int(min(np.log1p(-luck) / np.log(staying), most))


@compiled(_nrt=False, forceinline=True)
def _another(chances: np.ndarray, own: int, rng: np.random.Generator) -> int:
    """A draw from the labels other than `own`."""
    drawn, mass = own, 0.0
    for k in range(chances.size):
        if k != own and chances[k] > 0:
            mass += chances[k]
            drawn = k if rng.random() * mass < chances[k] else drawn
    return drawn
