"""The paper's five closed-form updates. Each gives the best factor while the others are held fixed.

The paper is Chapdelaine (2018), arXiv:1808.09552. The numbers are those of its equations, and docs/model.md has the
table of symbols. <x> is a mean under q. With W the expected noise precisions, the log likelihood has the `gradient`
p = H'W(g - Hm) and the `curvature` c = diag(H'WH).
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.vba.factors import Classes, Gamma, Members, Noise, Normal, Voxels


def update_volume(voxels: Voxels, classes: Classes, curvature: Array, gradient: Array) -> Voxels:
    """q(f_j | z_j = k) = Normal(m_jk, v_jk), equation 33.

    v_jk = 1 / (<rho_k> + c_j)
    m_jk = m_j + v_jk (<rho_k> (<m_k> - m_j) + p_j)
    """
    precision, class_mean = ByClass(classes.precisions.mean), ByClass(classes.means.mean)
    variances = 1 / (precision + curvature)
    means = voxels.mean + variances * (precision * (class_mean - voxels.mean) + gradient)
    return voxels._replace(means=means, variances=variances)


def update_labels(
    problem: Problem,
    voxels: Voxels,
    classes: Classes,
    curvature: Array,
    gradient: Array,
    neighbours: ByClass,
    potential: ByClass | None = None,
) -> ByClass:
    """log q(z_j = k), equations 34 and 35. `neighbours` is the sum over i below.

    q(z_j = k) is proportional to exp(alpha_jk + gamma sum_i w_ij q(z_i = k))
    alpha_jk = `class_terms` + (m_jk - m_j) p_j - (v_jk + (m_jk - m_j)^2) c_j / 2

    A model's terms add their potentials; `potential` is that of these voxels.
    """
    # The paper's data term, expanded about m_j: what that drops is the same for every class.
    shift = voxels.means - voxels.mean
    data_term = shift * gradient - curvature * (voxels.variances + shift**2) / 2
    scores = class_terms(problem, voxels, classes) + data_term + problem.prior_field(neighbours, potential)
    scores -= functools.reduce(jnp.maximum, scores)
    return scores - jnp.log((scores.map(jnp.exp)).over_classes())


def update_noise_precisions(problem: Problem, squared_errors: Array, rate: Gamma) -> Gamma:
    """q(zeta_i) = Gamma(shape, rate), equation 37. For a shared precision, the halves are summed over the data.

    shape = alpha_zeta0 + 1 / 2
    rate = <beta_zeta0> + `expected_squared_errors` / 2
    """
    if problem.known_noise_precision is not None:
        return Gamma.known(problem.known_noise_precision)
    count, errors = noise_statistics(problem, squared_errors)
    return Gamma.from_rate(problem.noise_shape + count / 2, rate.mean + errors / 2)


def noise_of_counts(problem: Problem, residual: Array, spread: Array | float) -> Noise:
    """For Poisson counts, the precisions that stand in for q(zeta_i): the likelihood's expected curvature."""
    counts: Any = problem.counts
    precisions = Gamma(
        jnp.full_like(problem.gain, jnp.inf), problem.known_noise_precision * counts.excess(residual, spread)
    )
    return Noise(precisions, Gamma.known(problem.noise_rate))


def working_residual(problem: Problem, noise: Noise) -> Array:
    """For Poisson counts, the residual that goes with `noise_of_counts`."""
    counts: Any = problem.counts
    known: Any = problem.known_noise_precision
    return counts.working_residual(noise.precisions.mean / known)


def update_class_means(problem: Problem, members: Members, precisions: Gamma) -> Normal:
    """q(m_k) = Normal(mean, variance), equation 39.

    variance = 1 / (1 / v_0 + <rho_k> sum_j q_jk)
    mean = variance (m_0 / v_0 + <rho_k> sum_j q_jk m_jk)
    """
    variance = 1 / (1 / problem.mean_variance + precisions.mean * members.size)
    slope = (problem.mean_loc - members.centre) / problem.mean_variance + precisions.mean * members.offset
    return keep_known_means(problem, Normal(members.centre + variance * slope, variance))


def update_class_precisions(problem: Problem, members: Members, means: Normal) -> Gamma:
    """q(rho_k) = Gamma(shape, rate), equation 41.

    shape = alpha_0 + sum_j q_jk / 2
    rate = beta_0 + sum_j q_jk (Var m_k + v_jk + (m_jk - <m_k>)^2) / 2
    """
    shift = means.mean - members.centre
    squares = members.square - 2 * shift * members.offset + members.size * (shift**2 + means.variance)
    rate = problem.class_rate + (jnp.maximum(squares, 0) + members.variance) / 2
    return keep_known_precisions(problem, Gamma.from_rate(problem.class_shape + members.size / 2, rate))


def class_sums(voxels: Voxels, centre: Array) -> list[Array]:
    """The sufficient statistics that `Members` holds."""
    q, offset = voxels.probabilities, voxels.means - ByClass(centre)
    return [part.over_voxels() for part in (q, q * offset, q * offset**2, q * voxels.variances)]


def update_classes(problem: Problem, voxels: Voxels, before: Classes) -> Classes:
    """q(m_k), then q(rho_k)."""
    members = Members(before.means.mean, *class_sums(voxels, before.means.mean))
    means = update_class_means(problem, members, before.precisions)
    return Classes(means, update_class_precisions(problem, members, means))


def update_noise_rate(problem: Problem, precisions: Gamma) -> Gamma:
    """q(beta_zeta0) = Gamma(shape, rate), for a prior of shape s and mean b. The paper holds beta_zeta0 fixed.

    shape = s + sum_i alpha_zeta0
    rate = s / b + sum_i <zeta_i>
    """
    if problem.noise_rate_shape is None or problem.known_noise_precision is not None:
        return Gamma.known(problem.noise_rate)
    active = active_precisions(problem)
    return Gamma.from_rate(
        problem.noise_rate_shape + problem.noise_shape * jnp.sum(active, dtype=float),
        problem.noise_rate_shape / problem.noise_rate + jnp.sum(active * precisions.mean),
    )


def class_terms(problem: Problem, voxels: Voxels, classes: Classes) -> ByClass:
    """alpha_k + <log p(f_j | z_j = k) - log q(f_j | z_j = k)>: lines 1 and 3 of equation 35, and a constant.

    alpha_k + (1 + <log rho_k> + log v_jk - <rho_k> (v_jk + Var m_k + (m_jk - <m_k>)^2)) / 2
    """
    precision = ByClass(classes.precisions.mean)
    constant = ByClass(problem.log_class_weights + (1 + classes.precisions.mean_log) / 2)
    return constant + (voxels.variances.map(jnp.log) - precision * _spread(voxels, classes.means)) / 2


def expected_squared_errors(problem: Problem, variance: Array, residual: Array) -> Array:
    """<(g - Hf)_i^2> as in equation 37, times the measurement's known weight.

    (g - Hm)_i^2 + sum_j H_ij^2 v_j^(2)
    """
    return problem.weights * (residual**2 + problem.forward_squared(variance))


def measurement_precisions(problem: Problem, noise: Noise) -> Array:
    """W: each measurement's known weight times its expected noise precision."""
    return problem.weights * noise.precisions.mean


def noise_statistics(problem: Problem, squared_errors: Array) -> tuple[Array, Array]:
    """How many measurements each noise precision governs, and their summed squared errors."""
    if problem.noise == "shared":
        return problem.num_measurements, jnp.sum(squared_errors)
    return jnp.ones((), squared_errors.dtype), squared_errors


def active_precisions(problem: Problem) -> Array:
    """Which noise precisions govern a measurement in use. The others keep their prior and cost nothing."""
    return jnp.array(True) if problem.noise == "shared" else problem.weights > 0


def learns_noise_rate(problem: Problem) -> bool:
    return problem.known_noise_precision is None and problem.noise_rate_shape is not None


def keep_known_means(problem: Problem, means: Normal) -> Normal:
    inferred = jnp.isnan(problem.known_means)
    return Normal(jnp.where(inferred, means.mean, problem.known_means), jnp.where(inferred, means.variance, 0))


def keep_known_precisions(problem: Problem, precisions: Gamma) -> Gamma:
    inferred = jnp.isnan(problem.known_precisions)
    shape = jnp.where(inferred, precisions.shape, jnp.inf)
    return Gamma(shape, jnp.where(inferred, precisions.mean, problem.known_precisions))


def _spread(voxels: Voxels, means: Normal) -> ByClass:
    """E[(f_j - m_k)^2 | z_j = k]."""
    offset = voxels.means - ByClass(means.mean)
    return voxels.variances + ByClass(means.variance) + offset**2
