"""VBA's sweep for channels that share q(z), each with white or textured classes and with Gaussian noise or counts.

The updates are closed. Where they move all voxels at once, or rest on a quadratic expansion of a Poisson likelihood,
the step towards them is halved until the free energy does not fall.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.extended import texture_prior
from inference.extended.texture_prior import Field, TexturePrior
from inference.vba import updates
from inference.vba.factors import Voxels
from inference.vba.free_energy import class_divergence, other_terms, x_log_x
from inference.vba.monotone_schedule import fit_classes, fit_noise
from inference.vba.state import State, SweepInfo
from inference.vba.volume_step import solve_volume

# The conjugate-gradient steps of a sweep. A texture's precision matrix is far from its diagonal, so it takes more.
_WHITE_STEPS, TEXTURE_STEPS = 4, 25
# A step is not taken if even this fraction of the whole lowers the free energy.
_LEAST_STEP = 1e-3

States = tuple[State, ...]
"""One a channel. They have the same `probabilities`, and each holds its `conditionals`."""


class Channel(NamedTuple):
    problem: Problem
    texture: TexturePrior | None


class Expansion(NamedTuple):
    """The expected log likelihood, to second order in Hf."""

    slopes: Array
    curvatures: Array
    """W, which gives the variances of q(f|z)."""
    information: Array
    """The mean of W over the data that might have been measured. Where nothing was counted, W itself is zero."""

    @property
    def weights(self) -> Array:
        """The curvature by which steps are sized."""
        return jnp.maximum(self.curvatures, self.information)

    def residual(self, weights: Array) -> Array:
        """That of a Gaussian likelihood with these `weights` and the same slope."""
        return self.slopes / jnp.where(weights > 0, weights, 1)


@jax.jit
def step(channels: tuple[Channel, ...], states: States) -> tuple[States, SweepInfo]:
    """One sweep over every factor."""
    states = tuple(map(_move_values, channels, states))
    states, label_step = _move_labels(channels, states)
    states = tuple(map(_move_noise, channels, states))
    return states, SweepInfo(free_energy(channels, states), label_step)


def free_energy(channels: tuple[Channel, ...], states: States) -> Array:
    """In the problems' units, with every constant but the Potts log Z."""
    problem, q = channels[0].problem, states[0].probabilities
    field = problem.prior_field(q.map(problem.lattice.neighbour_sum) / 2, problem.label_potential)
    of_labels = (q * (field + ByClass(problem.log_class_weights)) - q.map(x_log_x)).total()
    return sum(map(_channel_energy, channels, states), start=of_labels)


def expansion(problem: Problem, state: State) -> Expansion:
    if problem.counts is None:
        weights = updates.measurement_precisions(problem, state.noise)
        return Expansion(weights * state.residual, weights, weights)
    spread = problem.forward_squared(state.voxels.variance)
    by_residual, by_spread = jax.grad(problem.counts.log_likelihood, (0, 1))(state.residual, spread)
    information = updates.measurement_precisions(problem, updates.noise_of_counts(problem, state.residual, spread))
    return Expansion(-by_residual, jnp.maximum(-2 * by_spread, 0), information)


def _channel_energy(channel: Channel, state: State) -> Array:
    (problem, texture), voxels, classes = channel, state.voxels, state.classes
    if texture is None:
        terms = updates.class_terms(problem, voxels, classes) - ByClass(problem.log_class_weights)
        energy = (voxels.probabilities * terms).total()
    else:
        energy = texture.energy(voxels, classes)
    if problem.counts is None:
        squared_errors = updates.expected_squared_errors(problem, voxels.variance, state.residual)
        return energy + other_terms(problem, classes, state.noise, squared_errors)
    spread = problem.forward_squared(voxels.variance)
    return energy + problem.counts.log_likelihood(state.residual, spread) - class_divergence(problem, classes)


def _move_values(channel: Channel, before: State) -> State:
    """q(f|z) and the class parameters. The sds of textured classes are known here: see `texture_estimate`."""
    problem, local = channel.problem, expansion(channel.problem, before)
    residual = local.residual(local.weights)
    state = before._replace(curvature=problem.adjoint_squared(local.curvatures), residual=residual)
    if channel.texture is None:
        state = solve_volume(problem, state._replace(conditionals=None), local.weights, _WHITE_STEPS)
        state = state._replace(classes=fit_classes(problem, state))
        state = state._replace(conditionals=state.voxels[1:])
    else:
        state = texture_prior.solve_volume(problem, channel.texture, state, local.weights, TEXTURE_STEPS)
    after = state._replace(residual=before.residual + (state.residual - residual))
    if problem.counts is None:
        return after

    def part_way(share: Array) -> State:
        # A known precision has an infinite shape, which must not be interpolated.
        return jax.tree.map(lambda old, new: jnp.where(old == new, old, old + share * (new - old)), before, after)

    return part_way(_longest_step(lambda share: _channel_energy(channel, part_way(share)), jnp.ones(())))


class _Proposal(NamedTuple):
    """A channel's best q(f|z) for its present mean, and what that adds to log q(z)."""

    voxels: Voxels
    scores: ByClass
    weights: Array
    curvature: Array


def _move_labels(channels: tuple[Channel, ...], states: States) -> tuple[States, Array]:
    """Move each voxel's q(f|z) q(z) part of the way to what it would be if that voxel alone were updated."""
    problem, q = channels[0].problem, states[0].probabilities
    proposals = list(map(_propose, channels, states))
    scores = problem.prior_field(q.map(problem.lattice.neighbour_sum), problem.label_potential)
    scores = sum((each.scores for each in proposals), start=scores + ByClass(problem.log_class_weights))
    scores -= functools.reduce(jnp.maximum, scores)
    log_target = scores - jnp.log(scores.map(jnp.exp).over_classes())
    targets = [each.voxels._replace(probabilities=log_target.map(jnp.exp)) for each in proposals]

    # The first step is that of the ordinary sweep, which allows for the voxels' coupling through the data.
    gain, coupling, projections = jnp.maximum((q.map(x_log_x) - q * log_target).total(), 0), jnp.zeros(()), []
    for channel, state, proposal, target in zip(channels, states, proposals, targets, strict=True):
        change = target.mean - state.mean
        projections.append(channel.problem.forward(change))
        coupling += jnp.sum(proposal.weights * projections[-1] ** 2) - jnp.sum(proposal.curvature * change**2)

    def part_way(share: Array) -> States:
        return tuple(_mixed(*parts, share) for parts in zip(states, targets, projections, strict=True))

    first = jnp.where(coupling > gain, gain / jnp.where(coupling > gain, coupling, 1), 1)
    share = _longest_step(lambda share: free_energy(channels, part_way(share)), first)
    return part_way(share), share


def _propose(channel: Channel, state: State) -> _Proposal:
    problem, local, q = channel.problem, expansion(channel.problem, state), state.probabilities
    curvature = state.curvature if problem.counts is None else problem.adjoint_squared(local.curvatures)
    prior = _white_field(state) if channel.texture is None else channel.texture.field(state.voxels, state.classes)
    variances = 1 / (prior.precisions + curvature)
    shrunk = variances * prior.precisions * (prior.means - state.mean)
    shifts = shrunk - variances * ((q * shrunk).over_classes() / (q * variances).over_classes())
    of_prior = prior.scores - prior.precisions * ((state.mean + shifts - prior.means) ** 2 + variances) / 2
    of_data = shifts * problem.adjoint(local.slopes) - curvature * (variances + shifts**2) / 2
    scores = of_prior + of_data + variances.map(jnp.log) / 2
    return _Proposal(Voxels(q, state.mean + shifts, variances), scores, local.weights, curvature)


def _white_field(state: State) -> Field:
    means, precisions = state.classes
    return Field(
        *map(ByClass, (means.mean, precisions.mean, (precisions.mean_log - precisions.mean * means.variance) / 2))
    )


def _mixed(state: State, target: Voxels, projection: Array, share: Array) -> State:
    """The factor with the moments of a mixture of the old one and the `target`. Its entropy is no less."""
    old = state.voxels
    q = old.probabilities + share * (target.probabilities - old.probabilities)
    # Where a label has no probability either way, its conditional takes the whole step.
    new = (share * target.probabilities).map(lambda part, whole: jnp.where(whole > 0, part / whole, 1), q)
    new, gap = new.map(lambda part: jnp.minimum(part, 1)), target.means - old.means
    variances = (1 - new) * old.variances + new * (target.variances + (1 - new) * gap**2)
    return state._replace(
        probabilities=q,
        mean=state.mean + share * (target.mean - state.mean),
        residual=state.residual - share * projection,
        conditionals=(old.means + new * gap, variances),
    )


def _move_noise(channel: Channel, state: State) -> State:
    problem = channel.problem
    if problem.counts is not None:
        return state
    squared_errors = updates.expected_squared_errors(problem, state.voxels.variance, state.residual)
    return state._replace(noise=fit_noise(problem, squared_errors, state.noise.rate))


def _longest_step(energy_at: Callable[[Array], Array], first: Array) -> Array:
    """The longest of `first`, its half, its quarter and so on that does not lower the energy; or else zero."""

    # The energy is compiled once, so the loop's first pass takes it at a step of zero.
    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, floor, _ = carry
        energy, is_first = energy_at(share), share == 0
        is_found = ~is_first & (energy >= floor)
        shorter = jnp.where(is_first, first, jnp.where(share > _LEAST_STEP * first, share / 2, 0))
        share = jnp.where(is_found, share, shorter)
        return share, jnp.where(is_first, energy, floor), is_found | ~(share > 0)

    zero = jnp.zeros_like(first)
    return jax.lax.while_loop(lambda carry: ~carry[2], halve, (zero, zero, jnp.array(False)))[0]
