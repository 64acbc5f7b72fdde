"""VBA's sweeps, with a Newton step on the unknowns before each.

The objective is the free energy at the point plus the point's log prior, and both kinds of step raise it. With the
other factors at their best, it stands for the point's log posterior. Its curvature gives the point's covariance
(Giordano, Broderick and Jordan 2015), which is far wider than with the other factors held.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.unknowns.posing import Family
from inference.vba import updates
from inference.vba.algorithm import step
from inference.vba.factors import Classes, Gamma
from inference.vba.free_energy import counts_free_energy, free_energy
from inference.vba.state import State, SweepInfo

_HALVINGS = 8
_SWEEPS_A_CURVATURE = 10
# The first differences of the gradient span this share of the prior's sd. Later ones span the point's own sd.
_FIRST_SPAN = 0.01
# The covariance is measured this many conditional sds to each side, where the labels have begun to follow.
_RESPONSE_SPAN, _RESPONSE_SWEEPS = 3.0, 20


class Joint(NamedTuple):
    state: State
    point: np.ndarray
    root: np.ndarray | None = None
    """Times its transpose, the point's covariance while the other factors are held."""
    age: int = 0
    """Of the root, in sweeps."""


class Climber:
    """The steps for one family, which share its compiled objective."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self._objective = jax.jit(jax.value_and_grad(partial(_objective, family), has_aux=True))

    def sweep(self, joint: Joint) -> tuple[Joint, SweepInfo]:
        joint = self._newton_step(joint)
        problem, log_prior = self.family.problem(joint.point)
        state, info = step(problem, joint.state, "monotone")
        return joint._replace(state=state), SweepInfo(float(info.free_energy) + log_prior, info.label_step)  # type: ignore[arg-type]

    def root(self, joint: Joint) -> np.ndarray:
        spans = np.diag(_FIRST_SPAN * self.family.spread) if joint.root is None else joint.root
        return covariance_root(lambda shift: self._at(joint.state, joint.point + shift)[1], spans, self.family.spread)

    def response_root(self, joint: Joint) -> np.ndarray:
        """The root of the point's covariance when the other factors follow it."""

        def settled_gradient(shift: np.ndarray) -> np.ndarray:
            point = joint.point + shift
            problem, state = self.family.problem(point)[0], self._at(joint.state, point)[2]
            for _ in range(_RESPONSE_SWEEPS):
                state = step(problem, state, "monotone")[0]
            return self._at(state, point)[1]

        return covariance_root(settled_gradient, _RESPONSE_SPAN * self.root(joint), self.family.spread)

    def _newton_step(self, joint: Joint) -> Joint:
        is_fresh = joint.root is not None and joint.age < _SWEEPS_A_CURVATURE
        root, age = (joint.root, joint.age + 1) if joint.root is not None and is_fresh else (self.root(joint), 0)
        before, gradient, _ = self._at(joint.state, joint.point)
        change = root @ (root.T @ gradient)
        change /= max(np.abs(change / self.family.spread).max(), 1)
        for halvings in range(_HALVINGS):
            point = joint.point + change / 2**halvings
            after, _, state = self._at(joint.state, point)
            if after > before:
                return Joint(state, point, root, age + 3 * halvings)
        return joint._replace(root=root, age=age)

    def _at(self, state: State, point: np.ndarray) -> tuple[float, np.ndarray, State]:
        (value, moved), gradient = self._objective(point, self.family.base.problem, state)
        return float(value), np.asarray(gradient, float), moved


def covariance_root(gradient: Callable[[np.ndarray], np.ndarray], spans: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """From a log density's `gradient` at shifts by the columns of `spans`. The prior's `spread` bounds it."""
    changes = np.stack([gradient(-span) - gradient(span) for span in spans.T], axis=1) / 2
    own, inverse = np.nan_to_num(spans.T @ changes), np.linalg.inv(spans / spread[:, None])
    values, vectors = np.linalg.eigh(inverse.T @ (own + own.T) @ inverse / 2)
    return spread[:, None] * vectors / np.sqrt(np.maximum(values, 1))


def _objective(family: Family, point: Array, base: Problem, state: State) -> tuple[Array, State]:
    """Up to a constant, with the state that goes with this point."""
    problem, log_prior = family.varied(base, point)
    state = _following(problem, state)
    voxels = state.voxels
    if problem.counts is not None:
        return log_prior + counts_free_energy(problem, state, problem.forward_squared(voxels.variance)), state
    errors = updates.expected_squared_errors(problem, voxels.variance, state.residual)
    # The Potts term does not depend on the point, and is so large that it would cost the rest their last digits.
    no_neighbours = 0 * state.probabilities
    return log_prior + free_energy(problem, voxels, state.classes, state.noise, errors, no_neighbours), state


def _following(problem: Problem, state: State) -> State:
    """With the known values of this problem. Voxels move with their class's mean, to which they are closely tied."""
    means = updates.keep_known_means(problem, state.classes.means)
    classes = Classes(means, updates.keep_known_precisions(problem, state.classes.precisions))
    mean = state.mean + (state.probabilities * ByClass(means.mean - state.classes.means.mean)).over_classes()
    noise = state.noise
    if problem.known_noise_precision is not None and problem.counts is None:
        noise = noise._replace(precisions=Gamma.known(jnp.asarray(problem.known_noise_precision)))
    return state._replace(mean=mean, residual=problem.data - problem.forward(mean), classes=classes, noise=noise)
