"""The negative free energy E_q[log p - log q], with every constant but the Potts log Z.

It is the paper's equation 29: the entropy of equation 27 plus the expected log joint of equation 28. Here their terms
are paired, factor by factor, so that large numbers cancel before they are added. The symbols are those of `updates`.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.vba.factors import Classes, Gamma, Noise, Voxels
from inference.vba.state import State
from inference.vba.updates import active_precisions, class_terms, learns_noise_rate


def free_energy(
    problem: Problem,
    voxels: Voxels,
    classes: Classes,
    noise: Noise,
    squared_errors: Array,
    neighbours: ByClass,
) -> Array:
    """In the problem's units; `Units.log_density` converts it.

    The caller has at hand the `expected_squared_errors` and the neighbour sum of q(z). The Potts term is line 4 of
    equation 28, with each pair counted once: gamma sum_pairs w_ij sum_k q_ik q_jk.
    """
    # Each pair appears in the neighbour sums of both its voxels.
    of_labels = (voxels.probabilities * problem.prior_field(neighbours / 2, problem.label_potential)).total()
    return voxel_terms(problem, voxels, classes) + of_labels + other_terms(problem, classes, noise, squared_errors)


def voxel_terms(problem: Problem, voxels: Voxels, classes: Classes) -> Array:
    """The part that is a sum over single voxels: line 1 of equation 27, and line 3 and alpha_k of equation 28.

    sum_jk q_jk (`class_terms` - log q_jk)
    """
    q = voxels.probabilities
    return (q * class_terms(problem, voxels, classes) - q.map(x_log_x)).total()


def other_terms(problem: Problem, classes: Classes, noise: Noise, squared_errors: Array) -> Array:
    """The likelihood, less the divergences of the parameters' factors from their priors."""
    divergences = class_divergence(problem, classes) + _noise_divergence(problem, noise)
    return _likelihood(problem, noise, squared_errors) - divergences


def counts_free_energy(problem: Problem, state: State, spread: Array) -> Array:
    """The same for Poisson counts, where `spread` is Var(Hf). `inference.core.counts` has their term."""
    counts: Any = problem.counts

    def on_block(voxels: Voxels, _: Array, neighbours: ByClass, potential: ByClass | None) -> tuple[tuple, Array]:
        of_labels = (voxels.probabilities * problem.prior_field(neighbours / 2, potential)).total()
        return (), voxel_terms(problem, voxels, state.classes) + of_labels

    neighbours = state.probabilities.map(problem.lattice.neighbour_sum)
    _, energy = state.map_voxels(problem, on_block, neighbours, problem.label_potential)
    return energy + counts.log_likelihood(state.residual, spread) - class_divergence(problem, state.classes)


def x_log_x(q: Array) -> Array:
    """With a gradient at zero too."""
    return q * jnp.log(jnp.where(q > 0, q, 1))


def _likelihood(problem: Problem, noise: Noise, squared_errors: Array) -> Array:
    """Lines 1 and 2 of equation 28, for measurements of known weights u_i.

    sum_i (log u_i + <log zeta_i> - log 2 pi - <zeta_i> u_i <(g - Hf)_i^2>) / 2
    """
    used = problem.weights > 0
    log_precision = jnp.log(jnp.where(used, problem.weights, 1)) + noise.precisions.mean_log
    terms = log_precision - math.log(2 * math.pi) - noise.precisions.mean * squared_errors
    return jnp.sum(jnp.where(used, terms, 0)) / 2


def class_divergence(problem: Problem, classes: Classes) -> Array:
    """Line 3 of equation 27 with lines 6 and 7 of equation 28, over what is inferred.

    sum_k KL(q(m_k) || Normal(m_0, v_0)) + KL(q(rho_k) || Gamma(alpha_0, beta_0))
    """
    mean, variance = classes.means
    squares = (variance + (mean - problem.mean_loc) ** 2) / problem.mean_variance
    of_means = (squares - 1 - jnp.log(jnp.where(variance > 0, variance, 1) / problem.mean_variance)) / 2
    of_precisions = _gamma_divergence(classes.precisions, problem.class_shape, Gamma.known(problem.class_rate))
    return jnp.sum(of_means, where=jnp.isnan(problem.known_means)) + jnp.sum(
        of_precisions, where=jnp.isnan(problem.known_precisions)
    )


def _noise_divergence(problem: Problem, noise: Noise) -> Array | float:
    """Line 2 of equation 27 with line 5 of equation 28. The last term is that of a learned rate.

    sum_i <KL(q(zeta_i) || Gamma(alpha_zeta0, beta_zeta0))> + KL(q(beta_zeta0) || its prior)
    """
    if problem.known_noise_precision is not None:
        return 0.0
    each = _gamma_divergence(noise.precisions, problem.noise_shape, noise.rate)
    total = jnp.sum(jnp.where(active_precisions(problem), each, 0))
    if learns_noise_rate(problem):
        shape = jnp.asarray(problem.noise_rate_shape)
        total += _gamma_divergence(noise.rate, shape, Gamma.known(shape / problem.noise_rate))
    return total


def _gamma_divergence(factor: Gamma, prior_shape: Array, prior_rate: Gamma) -> Array:
    """KL(factor || Gamma(prior_shape, rate)), averaged over the rate."""
    # In terms of the ratio of the two means, which is near one, so that little cancels in float32.
    ratio = prior_rate.mean * factor.mean / prior_shape
    mismatch = prior_shape * (ratio - 1 - jnp.log(ratio) - prior_rate.log_gap)
    of_prior_shape = gammaln(prior_shape) + prior_shape * (1 - jnp.log(prior_shape))
    return mismatch + (of_prior_shape + (1 - prior_shape) * factor.log_gap - factor.unit_entropy)
