"""Gamma by stochastic EM: draw labels from the posterior, and maximise their pseudo-likelihood (Besag 1975).

The likelihood itself would be a poor guide. Real objects are not Potts fields, and for any object with large
regions it peaks just above the critical gamma, where edges are rough.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from gmp_model.potts import Lattice
from inference.core.by_class import ByClass
from inference.core.label_chain import LabelChain
from inference.core.problem import Problem
from inference.refinement import algorithm as propagation
from inference.vba import updates
from inference.vba.state import State

# Rounds of stochastic EM, and the last ones, whose mean is the answer. Checked by `python -m benchmarks granularity`.
_ROUNDS, _AVERAGED = 40, 12
# Probes are the expensive part of a round, and change slowly.
_ROUNDS_A_PROBE = 3
_DRAWS, _SWEEPS_A_DRAW = 4, 10
# The most nats that a voxel may gain by agreeing with all neighbours. A smooth object would take gamma to infinity.
_MOST_GAIN = 16.0


def learn_granularity(problem: Problem, state: State) -> float:
    """The estimated granularity, starting from a fit at the problem's own."""
    most = _most(problem)
    refined, path = propagation.init(problem, state, False, seed=0), []
    for count in range(_ROUNDS):
        refined, info = propagation.step(refined)
        if count % _ROUNDS_A_PROBE == 0:
            refined, *_ = propagation.learn(refined, info)
        estimate = float(_pseudo_likelihood_peak(problem, refined.chain.labels, refined.granularity, most))
        if not np.isfinite(estimate + refined.beliefs.leverage):
            return float(problem.granularity)
        refined = refined._replace(granularity=estimate)
        path.append(estimate)
    return float(np.mean(path[-_AVERAGED:]))


def quick_estimate(problem: Problem, state: State) -> float:
    """One cheap round of the same. The labels are drawn under the evidence that VBA gives each voxel."""
    chain = LabelChain(problem.lattice, np.argmax(state.probabilities.parts, axis=0))
    evidence, granularity, peaks = np.asarray(_label_evidence(problem, state)), float(problem.granularity), []
    for _ in range(_DRAWS):
        chain.run(evidence, granularity, _SWEEPS_A_DRAW)
        peaks.append(_pseudo_likelihood_peak(problem, chain.labels, granularity, _most(problem)))
    return float(np.mean(peaks))


def is_rougher_than(granularity: float, lattice: Lattice, labels: np.ndarray, num_classes: int) -> bool:
    """Whether the pseudo-likelihood of `labels` peaks below this. It is in NumPy, so that asking compiles nothing."""
    members = labels == np.arange(num_classes).reshape(-1, *[1] * labels.ndim)
    support = np.zeros(members.shape, np.float32)
    for first, second, weight in lattice.pair_windows():
        support[:, *first] += np.float32(weight) * members[:, *second]
        support[:, *second] += np.float32(weight) * members[:, *first]
    return bool(np.sum((members - softmax(np.float32(granularity) * support, axis=0)) * support) < 0)


def _most(problem: Problem) -> float:
    return _MOST_GAIN / max(sum(problem.lattice.offsets.values()), 1)


@jax.jit
def _label_evidence(problem: Problem, state: State) -> Array:
    """VBA's update of log q(z), without the neighbours' part."""
    gradient = problem.adjoint(updates.measurement_precisions(problem, state.noise) * state.residual)
    alone = 0 * state.probabilities
    return jnp.stack(
        updates.update_labels(problem, state.voxels, state.classes, state.curvature, gradient, alone).parts
    )


@jax.jit
def _pseudo_likelihood_peak(problem: Problem, labels: Array, start: float, most: float) -> Array:
    members = jnp.stack([(labels == k).astype(float) for k in range(problem.num_classes)], axis=-1)
    support = jax.vmap(problem.lattice.neighbour_sum, -1, -1)(members)

    rest = dataclasses.replace(problem, granularity=jnp.zeros(())).prior_field(
        ByClass(jnp.moveaxis(support, -1, 0)), problem.label_potential
    )
    log_weights = problem.log_class_weights + jnp.stack(rest.parts, axis=-1)

    def newton(_: Array, gamma: Array) -> Array:
        chances = jax.nn.softmax(log_weights + gamma * support)
        centred = support - jnp.sum(chances * support, axis=-1, keepdims=True)
        step = jnp.sum(members * centred) / (jnp.sum(chances * centred**2) + 1e-6)
        return jnp.clip(gamma + jnp.clip(step, -most / 10, most / 10), 0, most)

    return jax.lax.fori_loop(0, 3, newton, jnp.asarray(start, float))
