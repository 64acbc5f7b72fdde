"""Moves of the class and noise parameters.

Each parameter is drawn twice: from its conjugate conditional, and again with what it governs carried along.
Given its thousands of voxels a class's mean or sd can hardly move, however little the data say about it.
"""

import math

import numpy as np
from numpy.random import Generator

from gmp_model.operators._cpu.native import compiled
from inference.gibbs.target import Chain, Target

# Gamma draws of tiny shape underflow to zero.
_LEAST_PRECISION = 1e-30
# A Metropolis step costs little beside a projection, so several are taken to cover the range of step sizes.
_STRETCH_STEPS = 8


@compiled
def draw_classes(target: Target, chain: Chain, rng: Generator) -> None:
    """The conjugate draws of each class's mean and precision."""
    labels = chain.labels
    volume = chain.volume
    means = chain.means
    precisions = chain.precisions
    counts, sums, squares = np.zeros(len(means)), np.zeros(len(means)), np.zeros(len(means))
    for j in range(len(volume)):
        k = labels[j]
        counts[k] += 1
        sums[k] += volume[j] - means[k]
        squares[k] += (volume[j] - means[k]) ** 2
    for k in range(len(means)):
        shift = 0.0
        if target.infer_means[k]:
            shift = _draw_shift(target, k, means[k], precisions[k] * sums[k], precisions[k] * counts[k], rng)
            means[k] += shift
        if target.infer_precisions[k]:
            about_mean = max(squares[k] - 2 * shift * sums[k] + counts[k] * shift**2, 0.0)
            precisions[k] = _gamma(target.class_shape[k] + counts[k] / 2, target.class_rate[k] + about_mean / 2, rng)


@compiled
def project_classes(target: Target, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """The residual, and the projections of each class's indicator and of its deviations from its mean."""
    labels, volume, means = chain.labels, chain.volume, chain.means
    starts, rows, values = target.matrix
    parts = np.zeros((len(means), len(target.data), 2))
    for j in range(len(volume)):
        k = labels[j]
        deviation = volume[j] - means[k]
        for at in range(starts[j], starts[j + 1]):
            parts[k, rows[at], 0] += values[at]
            parts[k, rows[at], 1] += values[at] * deviation
    residual = target.data.copy()
    for k in range(len(means)):
        for i in range(len(residual)):
            residual[i] -= means[k] * parts[k, i, 0] + parts[k, i, 1]
    return residual, parts


@compiled
def move_classes_with_voxels(
    target: Target, chain: Chain, parts: np.ndarray, residual: np.ndarray, rng: Generator
) -> None:
    """Shift each class's mean and stretch its sd, holding every (f_j - mean) / sd fixed."""
    labels = chain.labels
    volume = chain.volume
    means = chain.means
    precisions = chain.precisions
    weights, noise_precisions = target.weights, chain.noise_precisions
    before, stretches = means.copy(), np.ones(len(means))
    for k in range(len(means)):
        for part in range(2):
            gradient, curvature, step = 0.0, 0.0, 0.0
            for i in range(len(residual)):
                weighted = weights[i] * noise_precisions[i] * parts[k, i, part]
                gradient += weighted * residual[i]
                curvature += weighted * parts[k, i, part]
            if part == 0 and target.infer_means[k]:
                step = _draw_shift(target, k, means[k], gradient, curvature, rng)
                means[k] += step
            if part == 1 and target.infer_precisions[k]:
                stretches[k] = _draw_stretch(target, k, precisions[k], gradient, curvature, rng)
                precisions[k] /= stretches[k] ** 2
                step = stretches[k] - 1
            for i in range(len(residual)):
                residual[i] -= step * parts[k, i, part]
    for j in range(len(volume)):
        k = labels[j]
        volume[j] = means[k] + stretches[k] * (volume[j] - before[k])


@compiled
def draw_noise(target: Target, chain: Chain, residual: np.ndarray, rng: Generator) -> None:
    """The conjugate draws of the noise precisions and of their learned rate."""
    weights, precisions, shape = target.weights, chain.noise_precisions, target.noise_shape
    rate, rate_shape = chain.noise_rate[0], target.noise_rate_shape
    count, total = 0, 0.0
    for i in range(len(residual)):
        misfit = weights[i] * residual[i] ** 2
        count += weights[i] > 0
        if target.shared_noise:
            total += misfit
        elif weights[i] > 0:
            precisions[i] = _gamma(shape + 0.5, rate + misfit / 2, rng)
            total += precisions[i]
        else:
            precisions[i] = _gamma(shape, target.noise_rate, rng)
    if target.shared_noise:
        precisions[:] = _gamma(shape + count / 2, rate + total / 2, rng)
        count, total = 1, precisions[0]
    if rate_shape > 0:
        chain.noise_rate[0] = _gamma(rate_shape + count * shape, rate_shape / target.noise_rate + total, rng)


@compiled
def move_rate_with_precisions(target: Target, chain: Chain, residual: np.ndarray, rng: Generator) -> None:
    """Rescale the noise rate, holding rate x precision fixed. The likelihood proposes; the prior accepts."""
    weights, precisions, rate = target.weights, chain.noise_precisions, chain.noise_rate[0]
    count, misfit = 0, 0.0
    for i in range(len(residual)):
        count += weights[i] > 0
        misfit += weights[i] * precisions[i] * residual[i] ** 2
    factor = _gamma(count / 2, misfit / 2 + _LEAST_PRECISION, rng)
    gain = -target.noise_rate_shape * (math.log(factor) + (rate / factor - rate) / target.noise_rate)
    if gain > -rng.standard_exponential():
        chain.noise_rate[0] = rate / factor
        for i in range(len(residual)):
            if target.shared_noise or weights[i] > 0:
                precisions[i] *= factor


@compiled
def _draw_shift(target: Target, k: int, mean: float, gradient: float, curvature: float, rng: Generator) -> float:
    """A change of `mean`, under its prior and a log likelihood of gradient x - curvature x^2 / 2."""
    variance = 1 / (curvature + 1 / target.mean_variance[k])
    centre = variance * (gradient + (target.mean_loc[k] - mean) / target.mean_variance[k])
    return centre + math.sqrt(variance) * rng.standard_normal()


@compiled
def _draw_stretch(target: Target, k: int, precision: float, gradient: float, curvature: float, rng: Generator) -> float:
    """A factor on a class's sd, by Metropolis steps in its log. Sizes from 0.003 to 1 leave none to tune."""
    current, height = 0.0, -target.class_rate[k] * precision
    for _ in range(_STRETCH_STEPS):
        proposed = current + math.exp(-6 * rng.random()) * rng.standard_normal()
        step, moved = math.expm1(proposed), precision * math.exp(-2 * proposed)
        log_prior = -2 * target.class_shape[k] * proposed - target.class_rate[k] * moved
        new_height = log_prior + step * gradient - step**2 * curvature / 2
        if moved > _LEAST_PRECISION and new_height - height > -rng.standard_exponential():
            current, height = proposed, new_height
    return math.exp(current)


@compiled
def _gamma(shape: float, rate: float, rng: Generator) -> float:
    return max(rng.standard_gamma(shape) / rate, _LEAST_PRECISION)
