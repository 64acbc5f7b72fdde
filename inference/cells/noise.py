"""The noise's precisions and their rate: their marginal density, their variational update and their draws.

`errors` are each reading's squared residual, or its expectation, times the reading's weight.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from gmp_model.operators._cpu.native import in_runs
from inference.cells.kernel.sums import sum_of_products
from inference.cells.moves import Proposer
from inference.core.problem import Posed, Problem

_RATE_STEPS = 5


class Noise(NamedTuple):
    rate: Any
    precisions: Any
    """One for each reading, or one for all."""

    def weights(self, problem: Problem) -> np.ndarray:
        return np.asarray(problem.weights) * np.asarray(self.precisions, problem.weights.dtype)


def std_of(posed: Posed, noise: Noise) -> float:
    """The model's `noise_std`, in the user's units."""
    problem, units, model, _ = posed
    if model.noise_std is not None:
        return model.noise_std
    if model.noise_variance_per_rate is not None:
        return units.noise * float(noise.rate * model.noise_variance_per_rate) ** 0.5
    used = np.asarray(problem.weights) > 0
    return units.noise * float(np.mean(np.broadcast_to(noise.precisions, used.shape)[used], dtype=float)) ** -0.5


def errors_of(problem: Problem, residual: Any, variances: Any = 0) -> np.ndarray:
    return np.asarray(problem.weights) * (np.square(residual) + variances)


class _Pooled(NamedTuple):
    """The readings in groups that share a precision."""

    halves: np.ndarray
    """Half the sum of each group's errors."""
    groups: float
    shape: float
    """Of each precision, given the data."""


def _pooled(problem: Problem, errors: np.ndarray) -> _Pooled:
    readings, shape = float(problem.num_measurements), float(problem.noise_shape)
    if problem.noise == "shared":
        return _Pooled(np.asarray(errors.sum(dtype=float) / 2), 1, shape + readings / 2)
    return _Pooled(errors / 2, readings, shape + 0.5)


def _of_rate(problem: Problem, pooled: _Pooled, rate: float) -> tuple[float, float]:
    """The log density of the errors and the rate's log, with the precisions integrated out; and its slope there."""
    shape, halves = float(problem.noise_shape), pooled.halves.reshape(-1)

    def sums(run: slice) -> tuple[float, float]:
        relative = halves[run] / halves.dtype.type(rate)
        return sum_of_products(np.log1p(relative)), sum_of_products(relative / (1 + relative))

    (of_logs, of_ratios), powers = np.sum(in_runs(sums, halves.size), axis=0), pooled.groups * (shape - pooled.shape)
    value, slope = powers * np.log(rate) - pooled.shape * of_logs, powers + pooled.shape * of_ratios
    if problem.noise_rate_shape is not None:
        prior, ratio = float(problem.noise_rate_shape), rate / float(problem.noise_rate)
        value, slope = value + prior * (np.log(prior * ratio) - ratio) - gammaln(prior), slope + prior * (1 - ratio)
    return value + pooled.groups * (gammaln(pooled.shape) - gammaln(shape)), slope


def _information(problem: Problem, pooled: _Pooled) -> float:
    """Fisher's, on the log of the rate."""
    shape = float(problem.noise_shape)
    return pooled.groups * shape * (pooled.shape - shape) / (pooled.shape + 1)


def log_density(problem: Problem, errors: np.ndarray, rate: float) -> float:
    """With the precisions integrated out, which is also their part of the free energy after their update."""
    weights, count = np.asarray(problem.weights), float(problem.num_measurements)
    constant = (sum_of_products(np.log(np.where(weights > 0, weights, 1))) - count * np.log(2 * np.pi)) / 2
    if (known := problem.known_noise_precision) is not None:
        return float(constant + (count * np.log(float(known)) - float(known) * errors.sum(dtype=float)) / 2)
    return float(constant + _of_rate(problem, _pooled(problem, errors), rate)[0])


def update(problem: Problem, errors: np.ndarray, rate: float | None = None) -> Noise:
    """The likeliest rate, sought from `rate`, and the expected precisions."""
    if problem.known_noise_precision is not None:
        return Noise(np.array(1.0), np.array(problem.known_noise_precision))
    pooled = _pooled(problem, errors)
    if problem.noise_rate_shape is None:
        rate = float(problem.noise_rate)
    else:
        own_shape = pooled.shape - float(problem.noise_shape)
        rate = rate or float(problem.noise_shape) * pooled.halves.sum(dtype=float) / (own_shape * pooled.groups) + 1e-12
        for _ in range(_RATE_STEPS):
            step = _of_rate(problem, pooled, rate)[1] / _information(problem, pooled)
            rate = max(rate * np.exp(np.clip(step, -2, 2)), 1e-12)
            if abs(step) < 1e-4:
                break
    return Noise(np.array(rate), pooled.shape / (pooled.halves.dtype.type(rate) + pooled.halves))


def draw(problem: Problem, errors: np.ndarray, noise: Noise, rng: np.random.Generator, is_greedy: bool) -> Noise:
    """The rate with the precisions integrated out, as given them it could hardly move; and then those."""
    if problem.known_noise_precision is not None:
        return noise
    pooled, rate = _pooled(problem, errors), float(noise.rate)
    if problem.noise_rate_shape is not None:

        def at(logs: np.ndarray) -> tuple[float, np.ndarray, None]:
            value, slope = _of_rate(problem, pooled, float(np.exp(logs[0])))
            return value, np.array([slope]), None

        information = np.array([[_information(problem, pooled)]])
        proposer = Proposer.of(information, 0.2 * information[0], np.array([-30.0]), np.array([30.0]))
        rate = float(np.exp(proposer.move(at, np.log([rate]), rng, is_greedy).place[0]))
    if problem.noise == "shared":
        return Noise(np.array(rate), np.array(rng.gamma(pooled.shape) / (rate + pooled.halves)))
    halves, precisions, seed = pooled.halves.reshape(-1), np.empty(errors.size, errors.dtype), rng.integers(2**63)

    def draw_run(run: slice) -> None:
        gammas = np.random.default_rng([seed, run.start]).standard_gamma(pooled.shape, halves[run].size, np.float32)
        np.divide(gammas, np.float32(rate) + halves[run], out=precisions[run])

    in_runs(draw_run, errors.size)
    return Noise(np.array(rate), precisions.reshape(errors.shape))
