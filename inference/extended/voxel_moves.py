"""Moves of a voxel's label together with its value in every channel. Each keeps the residual up to date.

The channels' measurements lie end to end, and column c N + j of the matrix is voxel j of channel c. For counts, the
residuals and weights are those of a Gaussian stand-in, and each move is accepted on the exact Poisson likelihood.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gmp_model.emission import LEAST_RATE, SOFTNESS
from gmp_model.model import HALF_COUNT
from gmp_model.operators._cpu.native import compiled
from inference.gibbs.target import Columns
from inference.gibbs.voxel_moves import add_column, gradient_and_curvature, prior_gain

GAUSSIAN, EMISSION, TRANSMISSION = range(3)
# With counts, the draws themselves are averaged. This much of each proposal defines the moments of an unvisited class.
_TRACE = 1e-9
# Counting references to the arrays of a tuple would take longer than these functions do.
_helper = compiled(_nrt=False)


class Likelihood(NamedTuple):
    kind: int
    matrix: Columns
    counts: np.ndarray
    units: np.ndarray
    """For each measurement: what one of its problem's units of data is."""


class Prior(NamedTuple):
    couplings: Columns
    pair_scores: np.ndarray
    log_class_weights: np.ndarray
    """These three are as in a `Target`."""
    parents: np.ndarray
    children: np.ndarray
    """These two are as in `Parents`. Without texture they have no columns."""


class Point(NamedTuple):
    """What the moves change in place. All but the labels have the channel first."""

    labels: np.ndarray
    volumes: np.ndarray
    means: np.ndarray
    precisions: np.ndarray
    filters: np.ndarray
    variances: np.ndarray
    """These two are the `Regression` of each class."""


@compiled
def draw_voxels(
    likelihood: Likelihood,
    prior: Prior,
    point: Point,
    weights: np.ndarray,
    residual: np.ndarray,
    moments: np.ndarray,
    rng: Generator,
) -> int:
    """Draw each z_j with its values integrated out, and then those. Returns how many labels changed.

    Moments of order 0, 1 and 2 are added to `moments` (channel, voxel, class, order).
    """
    labels, volumes, matrix = point.labels, point.volumes, likelihood.matrix
    num_channels, num_classes = point.means.shape
    means, variances = np.empty((num_channels, num_classes)), np.empty((num_channels, num_classes))
    odds, values, changes = np.empty(num_classes), np.empty(num_channels), 0
    is_exact = likelihood.kind == GAUSSIAN
    for j in range(len(labels)):
        for k in range(num_classes):
            odds[k] = prior_gain(prior.couplings, prior.pair_scores, prior.log_class_weights, labels, j, k)
        for c in range(num_channels):
            gradient, curvature = gradient_and_curvature(matrix, c * len(labels) + j, weights, residual)
            for k in range(num_classes):
                mean, precision, height = _prior_of_value(prior, point, c, j, k)
                gap = mean - volumes[c, j]
                variances[c, k] = 1 / (precision + curvature)
                means[c, k] = volumes[c, j] + variances[c, k] * (precision * gap + gradient)
                evidence = gradient**2 + precision * gap * (2 * gradient - curvature * gap)
                odds[k] += height + (variances[c, k] * evidence + math.log(variances[c, k])) / 2
        best, total = -1e300, 0.0
        for k in range(num_classes):
            best = max(best, odds[k])
        for k in range(num_classes):
            odds[k] = math.exp(max(odds[k] - best, -200.0))
            total += odds[k]

        label, remaining = 0, rng.random()
        for k in range(num_classes):
            for c in range(num_channels):
                _add_moments(
                    moments, c, j, k, odds[k] / total * (1 if is_exact else _TRACE), means[c, k], variances[c, k]
                )
            if remaining >= 0:
                label = k
            remaining -= odds[k] / total
        excess = 0.0
        for c in range(num_channels):
            values[c] = means[c, label] + math.sqrt(variances[c, label]) * rng.standard_normal()
            exact, stand_in = _shift(likelihood, c * len(labels) + j, values[c] - volumes[c, j], weights, residual)
            excess += exact - stand_in
        is_accepted = is_exact or excess > -rng.standard_exponential()
        if is_accepted:
            changes += label != labels[j]
            labels[j] = label
        for c in range(num_channels):
            if is_accepted:
                volumes[c, j] = values[c]
            else:
                add_column(matrix, c * len(labels) + j, values[c] - volumes[c, j], residual)
            if not is_exact:
                _add_moments(moments, c, j, labels[j], 1.0, volumes[c, j], 0.0)
    return changes


@compiled
def swap_neighbours(
    likelihood: Likelihood, prior: Prior, point: Point, weights: np.ndarray, residual: np.ndarray, rng: Generator
) -> int:
    """Offer each pair of neighbours of unlike label to trade labels and values. Returns how many did."""
    labels, volumes, swaps = point.labels, point.volumes, 0
    couplings, scores, log_weights = prior.couplings, prior.pair_scores, prior.log_class_weights
    for j in range(len(labels)):
        for at in range(couplings.starts[j], couplings.starts[j + 1]):
            i = np.int64(couplings.rows[at])
            if i < j or labels[i] == labels[j]:
                continue
            a, b = np.int64(labels[i]), np.int64(labels[j])
            potts = prior_gain(couplings, scores, log_weights, labels, j, a)
            potts += prior_gain(couplings, scores, log_weights, labels, i, b)
            potts -= couplings.values[at] * (scores[a, a] + scores[b, b] - 2 * scores[a, b])
            # Half of the Potts term rejects most swaps before any column is read, as in the ordinary sampler.
            if potts / 2 < -rng.standard_exponential():
                continue
            of_i, of_j = volumes[:, i].copy(), volumes[:, j].copy()
            gain = _set_voxel(likelihood, prior, point, j, a, of_i, weights, residual)
            gain += _set_voxel(likelihood, prior, point, i, b, of_j, weights, residual)
            if gain + potts / 2 > -rng.standard_exponential():
                swaps += 1
                continue
            labels[i], labels[j] = a, b
            for c in range(len(volumes)):
                add_column(likelihood.matrix, c * len(labels) + j, of_i[c] - of_j[c], residual)
                add_column(likelihood.matrix, c * len(labels) + i, of_j[c] - of_i[c], residual)
                volumes[c, i], volumes[c, j] = of_i[c], of_j[c]
    return swaps


@compiled
def log_count_density(kind: int, counts: np.ndarray, unit: float, weights: np.ndarray, residual: np.ndarray) -> float:
    """Of one channel, up to a constant."""
    total = 0.0
    for i in range(len(counts)):
        if weights[i] > 0:
            total += _log_poisson(kind, counts[i], unit * residual[i])
    return total


@compiled
def products_by_set(prior: Prior, point: Point, c: int) -> np.ndarray:
    """(class, set, a, b): the sums of products of a voxel's deviation, those of its parents, and a one."""
    labels, count = point.labels, prior.parents.shape[1]
    sums, members = np.zeros((point.means.shape[1], 2**count, count + 2, count + 2)), np.ones(count + 2)
    for j in range(len(labels)):
        k = np.int64(labels[j])
        members[0] = point.volumes[c, j] - point.means[c, k]
        for p in range(count):
            members[1 + p] = point.volumes[c, prior.parents[j, p]] - point.means[c, k]
        own = _set_of(prior.parents, labels, j, k)
        for a in range(count + 2):
            for b in range(count + 2):
                sums[k, own, a, b] += members[a] * members[b]
    return sums


@_helper
def _prior_of_value(prior: Prior, point: Point, c: int, j: int, k: int) -> tuple[float, float, float]:
    """If z_j = k, the log prior is height - precision (f_j - mean)^2 / 2, up to what is the same for every class."""
    parents, labels, own_precision = prior.parents, point.labels, point.precisions[c, k]
    own = _set_of(parents, labels, j, k)
    precision, rest = own_precision / point.variances[c, k, own], _from_parents(parents, point, c, j, k, own)
    slope, height = -precision * rest, (math.log(precision) - precision * rest**2) / 2
    # A child of class k is regressed on this voxel only if this voxel is of that class too.
    for p in range(parents.shape[1]):
        child = prior.children[j, p]
        if child < 0 or labels[child] != k:
            continue
        others, deviation = _set_of(parents, labels, child, k) & ~(1 << p), point.volumes[c, child] - point.means[c, k]
        for sign in (1, -1):
            members = others | (1 << p) if sign > 0 else others
            weight, coefficient = own_precision / point.variances[c, k, members], point.filters[c, k, members, 1 + p]
            rest = deviation + _from_parents(parents, point, c, child, k, members, p)
            precision += weight * coefficient**2
            slope -= weight * coefficient * rest
            height += sign * (math.log(weight) - weight * rest**2) / 2
    return point.means[c, k] + slope / precision, precision, height + slope**2 / precision / 2


@_helper
def _set_of(parents: np.ndarray, labels: np.ndarray, j: int, k: int) -> int:
    members = 0
    for p in range(parents.shape[1]):
        if parents[j, p] >= 0 and labels[parents[j, p]] == k:
            members |= 1 << p
    return members


@_helper
def _from_parents(parents: np.ndarray, point: Point, c: int, j: int, k: int, members: int, but: int = -1) -> float:
    """What this set of parents, `but` for one, adds to the innovation of voxel j."""
    total = 0.0
    for p in range(parents.shape[1]):
        if p != but and members >> p & 1:
            total += point.filters[c, k, members, 1 + p] * (point.volumes[c, parents[j, p]] - point.means[c, k])
    return total


@_helper
def _set_voxel(
    likelihood: Likelihood,
    prior: Prior,
    point: Point,
    j: int,
    label: int,
    values: np.ndarray,
    weights: np.ndarray,
    residual: np.ndarray,
) -> float:
    """Returns the gain in log p(data, volume | labels)."""
    gain = 0.0
    for c in range(len(values)):
        for k, value, sign in ((label, values[c], 1), (np.int64(point.labels[j]), point.volumes[c, j], -1)):
            mean, precision, height = _prior_of_value(prior, point, c, j, k)
            gain += sign * (height - precision * (value - mean) ** 2 / 2)
        gain += _shift(likelihood, c * len(point.labels) + j, values[c] - point.volumes[c, j], weights, residual)[0]
        point.volumes[c, j] = values[c]
    point.labels[j] = label
    return gain


@_helper
def _shift(
    likelihood: Likelihood, column: int, step: float, weights: np.ndarray, residual: np.ndarray
) -> tuple[float, float]:
    """Add `step` to a value. Returns what the log likelihood gains, and what its Gaussian stand-in does."""
    kind, (starts, rows, values), counts, units = likelihood
    exact, stand_in = 0.0, 0.0
    for at in range(starts[column], starts[column + 1]):
        i = rows[at]
        before = residual[i]
        residual[i] = after = before - step * values[at]
        stand_in += weights[i] * (before - after) * (before + after) / 2
        if kind != GAUSSIAN and weights[i] > 0:
            exact += _poisson_gain(kind, counts[i], units[i] * before, units[i] * after)
    return stand_in if kind == GAUSSIAN else exact, stand_in


@_helper
def _poisson_gain(kind: int, count: float, before: float, after: float) -> float:
    centre = count + min(count, 1.0)
    # Away from a mean of zero, the rate is that mean, and one logarithm does.
    if kind == EMISSION and centre - max(before, after) > 30 * SOFTNESS:
        return count * math.log((centre - after) / (centre - before)) + after - before
    return _log_poisson(kind, count, after) - _log_poisson(kind, count, before)


@_helper
def _log_poisson(kind: int, count: float, residual: float) -> float:
    """Up to a constant, for a `residual` of the stand-in's data, in the user's units."""
    if kind == TRANSMISSION:
        return count * residual - (count + HALF_COUNT) * math.exp(min(residual, 300.0))
    mean = count + min(count, 1.0) - residual
    rate = max(mean, 0.0) + SOFTNESS * math.log1p(math.exp(-abs(mean) / SOFTNESS)) + LEAST_RATE
    return count * math.log(rate) - rate - min(mean, 0.0) ** 2 / (2 * SOFTNESS)


@_helper
def _add_moments(moments: np.ndarray, c: int, j: int, k: int, weight: float, mean: float, variance: float) -> None:
    moments[c, j, k, 0] += weight
    moments[c, j, k, 1] += weight * mean
    moments[c, j, k, 2] += weight * (variance + mean**2)
