"""One sweep over everything unknown, and what is written down after it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gmp_model.operators._cpu.native import compiled
from inference.gibbs.parameter_moves import (
    draw_classes,
    draw_noise,
    move_classes_with_voxels,
    move_rate_with_precisions,
    project_classes,
)
from inference.gibbs.relabel import relabel
from inference.gibbs.ridge_move import trade_variances
from inference.gibbs.target import Chain, Target
from inference.gibbs.voxel_moves import draw_voxels, swap_neighbours


class Record(NamedTuple):
    """Sums over a run of sweeps, and one row a sweep of the few things that are kept whole."""

    moments: np.ndarray
    noise_sums: np.ndarray
    classes: np.ndarray
    """Each class's mean, precision and number of voxels."""
    scalars: np.ndarray
    """The mean noise precision, the noise rate, `log_density`, and the numbers of label changes and swaps."""
    tracked: np.ndarray

    @classmethod
    def empty(cls, chain: Chain, num_sweeps: int, num_tracked: int = 0) -> "Record":
        return cls(
            np.zeros((chain.volume.size, chain.means.size, 3)),
            np.zeros_like(chain.noise_precisions),
            np.zeros((num_sweeps, chain.means.size, 3)),
            np.zeros((num_sweeps, 5)),
            np.zeros((num_sweeps, num_tracked)),
        )


@compiled
def advance(
    target: Target,
    chain: Chain,
    record: Record,
    pivot: np.ndarray,
    track: np.ndarray,
    rng: Generator,
) -> None:
    """Make as many sweeps as `record` has rows."""
    weights = np.empty(len(target.data))
    for row in range(len(record.scalars)):
        draw_classes(target, chain, rng)
        residual, parts = project_classes(target, chain)
        move_classes_with_voxels(target, chain, parts, residual, rng)
        relabel(target, chain, pivot)
        if target.infer_noise:
            draw_noise(target, chain, residual, rng)
        if target.noise_rate_shape > 0:
            move_rate_with_precisions(target, chain, residual, rng)
        for i in range(len(weights)):
            weights[i] = target.weights[i] * chain.noise_precisions[i]
        if target.has_ridge:
            trade_variances(target, chain, weights, residual, rng)
        record.scalars[row, 3] = draw_voxels(target, chain, weights, residual, record.moments, rng)
        record.scalars[row, 4] = swap_neighbours(target, chain, weights, residual, rng)
        record.scalars[row, 2] = log_density(target, chain, weights, residual)
        write_down(target, chain, record, row, track)


@compiled
def log_density(target: Target, chain: Chain, weights: np.ndarray, residual: np.ndarray) -> float:
    """log p(data, volume, labels | class and noise parameters), without the Potts log Z."""
    labels = chain.labels
    volume = chain.volume
    means = chain.means
    precisions = chain.precisions
    starts, neighbours, couplings = target.couplings
    constants, total = np.empty(len(means)), 0.0
    for k in range(len(means)):
        constants[k] = math.log(precisions[k] / (2 * math.pi))
    for i in range(len(residual)):
        if weights[i] > 0:
            total += math.log(weights[i] / (2 * math.pi)) - weights[i] * residual[i] ** 2
    for j in range(len(volume)):
        k = labels[j]
        total += 2 * target.log_class_weights[j, k] + constants[k] - precisions[k] * (volume[j] - means[k]) ** 2
        for at in range(starts[j], starts[j + 1]):
            total += couplings[at] * target.pair_scores[k, labels[neighbours[at]]]
    return total / 2


@compiled
def write_down(target: Target, chain: Chain, record: Record, row: int, track: np.ndarray) -> None:
    count, total = 0, 0.0
    for i in range(len(target.weights)):
        record.noise_sums[i] += chain.noise_precisions[i]
        if target.weights[i] > 0:
            count += 1
            total += chain.noise_precisions[i]
    record.scalars[row, 0], record.scalars[row, 1] = total / count, chain.noise_rate[0]
    for k in range(len(chain.means)):
        record.classes[row, k, 0], record.classes[row, k, 1] = chain.means[k], chain.precisions[k]
    for label in chain.labels:
        record.classes[row, label, 2] += 1
    for index in range(len(track)):
        record.tracked[row, index] = chain.volume[track[index]]
