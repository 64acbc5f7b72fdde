"""Moves of the labels and the volume. Each keeps the residual g - Hf up to date.

`weights` is W, the whole precision of each measurement.
"""

import math

import numpy as np
from numpy.random import Generator

from gmp_model.operators._cpu.native import compiled
from inference.gibbs.target import Chain, Columns, Target


@compiled
def draw_voxels(
    target: Target,
    chain: Chain,
    weights: np.ndarray,
    residual: np.ndarray,
    moments: np.ndarray,
    rng: Generator,
) -> int:
    """Draw each (z_j, f_j) in turn: z_j with f_j integrated out, then f_j. Returns how many labels changed.

    The conditionals' own moments of order 0, 1 and 2 are added to `moments` (voxel, class, order). Their
    averages are far less noisy than those of the draws.
    """
    labels = chain.labels
    volume = chain.volume
    class_means = chain.means
    precisions = chain.precisions
    matrix, (starts, neighbours, couplings) = target.matrix, target.couplings
    num_classes = len(class_means)
    odds, means, variances = np.empty(num_classes), np.empty(num_classes), np.empty(num_classes)
    log_class_weights, pair_scores, changes = target.log_class_weights, target.pair_scores, 0
    support = np.empty(num_classes)
    for j in range(len(volume)):
        gradient, curvature = gradient_and_curvature(matrix, j, weights, residual)
        best = -1e300
        for k in range(num_classes):
            gap = class_means[k] - volume[j]
            variances[k] = 1 / (precisions[k] + curvature)
            means[k] = volume[j] + variances[k] * (precisions[k] * gap + gradient)
            evidence = gradient**2 + precisions[k] * gap * (2 * gradient - curvature * gap)
            odds[k] = log_class_weights[j, k] + variances[k] * evidence / 2
            support[k] = 0
        for at in range(starts[j], starts[j + 1]):
            support[labels[neighbours[at]]] += couplings[at]
        for k in range(num_classes):
            for other in range(num_classes):
                odds[k] += pair_scores[k, other] * support[other]
            best = max(best, odds[k])
        total = 0.0
        for k in range(num_classes):
            # The floor keeps a class's conditional moments defined where it is all but impossible.
            odds[k] = math.exp(max(odds[k] - best, -200.0)) * math.sqrt(precisions[k] * variances[k])
            total += odds[k]

        label, remaining = 0, rng.random()
        for k in range(num_classes):
            probability = odds[k] / total
            moments[j, k, 0] += probability
            moments[j, k, 1] += probability * means[k]
            moments[j, k, 2] += probability * (variances[k] + means[k] ** 2)
            if remaining >= 0:
                label = k
            remaining -= probability
        value = means[label] + math.sqrt(variances[label]) * rng.standard_normal()
        add_column(matrix, j, volume[j] - value, residual)
        changes += label != labels[j]
        labels[j], volume[j] = label, value
    return changes


@compiled
def swap_neighbours(target: Target, chain: Chain, weights: np.ndarray, residual: np.ndarray, rng: Generator) -> int:
    """Offer each pair of neighbours of unlike label to trade places. Returns how many did.

    Where the data fix how much material there is better than where it is, a single change of label costs far
    more than this pair of opposite ones.
    """
    labels, volume = chain.labels, chain.volume
    matrix, couplings = target.matrix, target.couplings
    starts, neighbours, strengths = couplings
    scores, log_weights = target.pair_scores, target.log_class_weights
    scratch, swaps = np.zeros_like(residual), 0
    for j in range(len(volume)):
        for at in range(starts[j], starts[j + 1]):
            i = np.int64(neighbours[at])
            if i < j or labels[i] == labels[j]:
                continue
            a, b = labels[i], labels[j]
            potts = prior_gain(couplings, scores, log_weights, labels, j, a)
            potts += prior_gain(couplings, scores, log_weights, labels, i, b)
            # Each voxel's gain counted a match with the other one, but after the swap they still differ.
            potts -= strengths[at] * (scores[a, a] + scores[b, b] - 2 * scores[a, b])
            # Delayed acceptance (Christen and Fox 2005): half of the Potts term rejects most swaps before any
            # column is read.
            if potts / 2 < -rng.standard_exponential():
                continue
            step = volume[i] - volume[j]
            gradient_j, curvature_j = gradient_and_curvature(matrix, j, weights, residual)
            gradient_i, curvature_i = gradient_and_curvature(matrix, i, weights, residual)
            add_column(matrix, j, 1.0, scratch)
            overlap, _ = gradient_and_curvature(matrix, i, weights, scratch)
            add_column(matrix, j, -1.0, scratch)
            fit = step * (gradient_j - gradient_i) - step**2 * (curvature_j + curvature_i - 2 * overlap) / 2
            if fit + potts / 2 > -rng.standard_exponential():
                add_column(matrix, j, -step, residual)
                add_column(matrix, i, step, residual)
                labels[i], labels[j] = labels[j], labels[i]
                volume[i], volume[j] = volume[j], volume[i]
                swaps += 1
    return swaps


@compiled
def gradient_and_curvature(matrix: Columns, j: int, weights: np.ndarray, residual: np.ndarray) -> tuple[float, float]:
    """Entry j of H'W residual and of diag(H'WH)."""
    gradient, curvature = 0.0, 0.0
    starts, rows, values = matrix
    for at in range(starts[j], starts[j + 1]):
        weighted = values[at] * weights[rows[at]]
        gradient += weighted * residual[rows[at]]
        curvature += weighted * values[at]
    return gradient, curvature


@compiled
def add_column(matrix: Columns, j: int, factor: float, out: np.ndarray) -> None:
    starts, rows, values = matrix
    for at in range(starts[j], starts[j + 1]):
        out[rows[at]] += factor * values[at]


@compiled
def prior_gain(
    couplings: Columns, scores: np.ndarray, log_weights: np.ndarray, labels: np.ndarray, j: int, label: int
) -> float:
    """What the prior on the labels gains if voxel j alone takes `label`."""
    own = labels[j]
    gain = log_weights[j, label] - log_weights[j, own]
    for at in range(couplings.starts[j], couplings.starts[j + 1]):
        other = labels[couplings.rows[at]]
        gain += couplings.values[at] * (scores[label, other] - scores[own, other])
    return gain
