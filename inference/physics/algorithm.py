"""A fit with physics, as `init` and two steps that take turns, in the problem's units.

`fit_instrument` holds the shares. It solves one Gaussian model of all else (`gaussian`), and learns how large the
noise, the scatter and each smooth field are. `fit_voxels` holds those, and moves the shares (`shares`, or `labels`).
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from gmp_model import physics as priors
from gmp_model import shares as share_prior
from gmp_model.instrument import log_attenuation_stds
from gmp_model.linear_solver import dot
from gmp_model.physics import Physics
from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.physics import fields as smooth
from inference.physics import gaussian
from inference.physics import response as bending
from inference.physics.fields import Fields
from inference.physics.gaussian import System
from inference.physics.labels import fit_labels
from inference.physics.response import Paths
from inference.physics.shares import best_mix, find_eases, fit_shares, nearby
from inference.physics.state import Setting, State, Unknowns
from inference.physics.view import View, build_view
from inference.start import Start

# Tuned as those of `shares` are.
SOLVER_STEPS, _SHARE_STEPS = 10, 8
# The sd of the share of a voxel on an edge, given its neighbours' shares.
_SHARE_STD = 0.15
_EARLY_ROUNDS = 4
# The sd of a log attenuation. After the early rounds, less is taken as none: cut edges alone mimic this much.
_SLIGHT_HARDENING = 0.13
# A material with this share of its voxels away from any edge counts as thick.
_THICK = 0.6
# How many times that cost is counted, as smoothing a thin part also raises its mean. Tuned on cones of seed 0.
_PURITY = 10.0
# The start's errors are few and smooth, not many and independent, so it counts as about this many readings.
_FIRST_READINGS = 300
# In contrasts. Wider white scatter would stand in for pores and thin walls, as it pays nothing for their edges.
_FIRST_SCATTER, _WIDEST_SCATTER = 0.005, 0.04


class RoundInfo(NamedTuple):
    system: System
    residual: Array
    """Of the state, with its changes."""
    eases: ByClass
    log_density: float


@jax.jit
def interior_levels(problem: Problem, start: Start) -> Array:
    """Each class's level away from its edges, which mix it with others."""
    members = ByClass(1.0 * (start.labels == k) for k in range(problem.num_classes))
    weights = members * (nearby(problem, members).map(lambda near: near > 0.99) + 1e-3)
    found = (weights * start.volume).over_voxels() / (weights.over_voxels() + 1e-20)
    return jnp.where(jnp.isnan(problem.known_means), found, problem.known_means)


def init(setting: Setting, physics: Physics, start: Start) -> State:
    problem, means = setting.problem, interior_levels(setting.problem, start)
    shares, variance, precisions = _first_voxels(problem, start, means, physics.shares)
    found = bending.response_priors(physics, problem, means)
    response = {name: jnp.asarray(prior.start, float) for name, prior in found.items()}
    fields, prior = smooth.blank_fields(physics, problem), bending.flat_priors(found)
    paths = _paths(setting, shares, means, fields)
    weights = problem.weights * precisions * (_FIRST_READINGS / problem.num_measurements)
    response = bending.refit(paths, response, prior, problem.data, weights)

    # Shading starts ample, so that a faint layer is not first put down to the instrument. Within a material, fine
    # shading would take the place of the broad.
    limits = _widest_fields(setting, fields, means, _room(problem, shares, find_eases(setting, shares), physics))
    stds = {field: min(limit, float(variance) ** 0.5 / 5) for field, limit in limits.items()}
    for field in (field for field in limits if field.kind == "shading"):
        is_fine = field.length < max(priors.SHADING_LENGTHS) and float(problem.known_means[field.material]) != 0
        stds[field] = limits[field] / (8 if is_fine else 2)
    scatter = jnp.where(jnp.isnan(problem.known_precisions), _FIRST_SCATTER**2, 1 / problem.known_precisions)
    blank = problem.zeros()
    probe = Unknowns(blank, jnp.zeros(prior.std.size), fields)
    return State(
        shares,
        means,
        scatter,
        blank,
        blank,
        variance,
        precisions,
        response,
        fields,
        jax.tree.map(lambda std: jnp.asarray(std, float), stds),
        probe,
        0 * variance,
        jnp.zeros(prior.std.size, bool),
    )


def fit_instrument(setting: Setting, physics: Physics, state: State, count: int) -> tuple[State, RoundInfo]:
    """`count` is that of the round."""
    # Later, the sizes of the scatter and the fields are learned in every other round, which saves a solve.
    learns = count < _EARLY_ROUNDS or count % 2 == 1
    problem = setting.problem
    named = bending.response_priors(physics, problem, state.means)
    if physics.shares:
        named["shifts"] = named["shifts"].times(*map(np.asarray, _purity_pull(problem, state)))
    if physics.hardening and count >= _EARLY_ROUNDS and _hardening(state) < _SLIGHT_HARDENING:
        named["hardening"] = named["hardening"].times(0, 1e8)
    prior = bending.flat_priors(named)
    stds = prior.std * np.where(state.is_pinned, 1e-3, 1)
    paths = _paths(setting, state.shares, state.means, state.fields)
    predicted, columns = bending.linearise(paths, state.response)
    system, target = _linearise(setting, state, paths, predicted, columns, stds, physics.shares)
    eases = find_eases(setting, state.shares)

    flat, nothing = np.asarray(ravel_pytree(state.response)[0], float), _zeros_like(state.probe)
    start, centre = (
        nothing._replace(voxels=state.changes, fields=state.fields),
        (prior.centre - flat) * (stds / prior.std) ** 2,
    )
    found, residual = gaussian.solve(problem, system, start, target, nothing._replace(response=centre), SOLVER_STEPS)
    # The linear step may overshoot the bounds or the curve, so the response is fitted to what that step predicts.
    aim = prior._replace(centre=flat + np.asarray(found.response))
    response = bending.refit(
        paths, state.response, aim, _moved(predicted, columns, found.response), system.view.weights
    )
    residual += _moved(predicted, columns, found.response) - bending.predict(paths, response)

    # A number that presses against its bound is held there, or the others would move as if it had passed.
    moved = ravel_pytree(response)[0]
    is_pinned = jnp.asarray(
        (
            np.asarray(found.response)
            * (np.isclose(moved, prior.most, atol=1e-3) - 1.0 * np.isclose(moved, prior.least, atol=1e-3))
        )
        > 0
    )

    probe, noise = state.probe, _probing_noise(system.view)
    if learns:
        probe, _ = gaussian.solve(problem, system, probe, noise, nothing, SOLVER_STEPS)
    state = state._replace(
        changes=found.voxels, response=response, fields=found.fields, probe=probe, is_pinned=is_pinned
    )
    room = _room(problem, state.shares, eases, physics)
    state, freedom, scatter, log_density = _settle(problem, state, system, noise, residual, room)
    if learns:
        limits = _widest_fields(setting, state.fields, state.means, room)
        stds = smooth.learn_stds(problem, state.fields, state.field_stds, freedom, limits)
        state = state._replace(field_stds=stds, scatter=scatter)
    return state, RoundInfo(system, residual, eases, float(log_density))


def fit_voxels(setting: Setting, physics: Physics, state: State, info: RoundInfo, count: int) -> State:
    """`count` is that of the round."""
    view = _view(setting, state, info.system.view.slope)
    if setting.problem.num_classes == 1:
        return state
    if physics.shares:
        # In the first round, the edges' pressure crushes what is only noise.
        moved = fit_shares(setting, state, view, info.residual, info.eases, _SHARE_STEPS, count > 1)
    else:
        moved = fit_labels(setting, state, view, info.residual)
    return moved._replace(move=_distance(state, moved))


@jax.jit
def _hardening(state: State) -> Array:
    return log_attenuation_stds(state.response, state.means).max()


@jax.jit
def _distance(before: State, after: State) -> Array:
    return jnp.sqrt(jnp.mean((after.ideal - before.ideal) ** 2))


@partial(jax.jit, static_argnames="are_mixed")
def _first_voxels(problem: Problem, start: Start, means: Array, are_mixed: bool) -> tuple[ByClass, Array, Array]:
    """The shares that suit the start's labels and values, and the noise that it leaves."""
    shares = ByClass(1.0 * (start.labels == k) for k in range(problem.num_classes))
    if are_mixed and len(means) > 1:
        tensions: Any = dict.fromkeys(itertools.combinations(range(len(means)), 2), 0.25)
        stiffness = 3 / (jnp.diff(jnp.sort(means)).min() ** 2 + 1e-4)
        # Only materials that are labelled nearby may mix in, which leaves a faint layer to the shading.
        costs = nearby(problem, shares).map(lambda near: 1 - near + 1e3 * (near == 0))
        shares = best_mix(costs, tensions, means, start.volume, stiffness)
    residual = problem.data - problem.forward(start.volume)
    return shares, *_fit_noise(problem, residual, jnp.ones_like(residual), 0.0)


@jax.jit
def _paths(setting: Setting, shares: ByClass, means: Array, fields: Fields) -> Paths:
    problem = setting.problem
    integrals = lengths = shares.map(problem.forward)
    integrals *= ByClass(means)
    if any(field.kind == "shading" for field in fields):
        integrals += (shares * smooth.shading(problem, fields, shares)).map(problem.forward)
    free = lengths * ByClass(jnp.isnan(problem.known_means))
    return Paths(list(integrals), list(free), means, setting.unit, setting.voxel_spread)


@jax.jit
def _view(setting: Setting, state: State, slope: Array | float) -> View:
    problem, blur = setting.problem, state.response.get("blur_variance")
    blur = None if blur is None else blur - setting.voxel_spread
    return build_view(problem, setting.filters, problem.weights * state.precisions, slope, blur)


@partial(jax.jit, static_argnames="are_mixed")
def _linearise(
    setting: Setting, state: State, paths: Paths, predicted: Array, columns: list[Array], stds: Array, are_mixed: bool
) -> tuple[System, Array]:
    """The system, and the readings that its unknowns are to explain."""
    problem, view = setting.problem, _view(setting, state, bending.slope(paths, state.response))
    steps = gaussian.squared_step(nearby(problem, state.shares), state.means)
    system = gaussian.build(problem, state, view, columns, stds, _SHARE_STD**2 * steps * are_mixed)
    shading = (state.shares * smooth.shading(problem, state.fields, state.shares)).over_classes()
    return system, problem.data - predicted + view.forward(problem, shading)


@jax.jit
def _settle(
    problem: Problem, state: State, system: System, noise: Array, residual: Array, room: Array
) -> tuple[State, Fields, Array, Array]:
    """The state with its means moved and its noise fitted; each field's freedom; the scatter; and the log density.

    A part's freedom is Hutchinson's estimate of its share of the trace of the hat matrix.
    """
    used = jax.tree.map(jnp.multiply, gaussian.pull(problem, system, state.probe, noise), state.probe)
    variance, precisions = _fit_noise(problem, residual, state.precisions, sum(map(jnp.sum, jax.tree.leaves(used))))

    # MacKay's update, from the voxels that lie on no edge.
    inside = state.shares * ((state.shares * ByClass(state.scatter)).over_classes() * system.precisions.voxels > 0.9)
    squares, freedom = (inside * state.changes**2).over_voxels(), jnp.maximum((inside * used.voxels).over_voxels(), 0)
    scatter = (2 * problem.class_rate + squares) / (2 * problem.class_shape + freedom)
    scatter = jnp.minimum(jnp.minimum(scatter, 4 * state.scatter), (_WIDEST_SCATTER * room) ** 2 + 1e-6)
    scatter = jnp.where(jnp.isnan(problem.known_precisions), scatter, state.scatter)

    weights, shifts = problem.weights * precisions, jnp.isnan(problem.known_means) * state.response["shifts"]
    misfit = jnp.sum(jnp.where(weights > 0, weights * residual**2 - jnp.log(weights / (2 * np.pi)), 0)) / 2
    edges = share_prior.edge_cost(list(state.shares), problem.lattice)
    state = state._replace(
        means=state.means + shifts,
        response=state.response | {"shifts": 0 * shifts},
        noise_variance=variance,
        precisions=precisions,
    )
    log_density = -misfit - share_prior.tension(problem.granularity, problem.lattice) * edges
    return state, jax.tree.map(jnp.sum, used.fields), scatter, log_density


def _fit_noise(problem: Problem, residual: Array, precisions: Array, freedom: Array | float) -> tuple[Array, Array]:
    """The variance and the precisions, allowing for the `freedom` with which the fit has followed the noise."""
    if problem.known_noise_precision is not None:
        return 1 / problem.known_noise_precision, jnp.full_like(residual, problem.known_noise_precision)
    count = problem.num_measurements
    errors = problem.weights * residual**2 / jnp.clip(1 - freedom / count, 0.1, 1)
    if problem.noise == "shared":
        variance = jnp.sum(errors) / count + 1e-10
        return variance, jnp.full_like(residual, 1 / variance)
    degrees = 2 * problem.noise_shape

    def update(_: int, variance: Array) -> Array:
        return jnp.sum(errors * (degrees + 1) / (degrees + errors / variance)) / count + 1e-10

    variance = jax.lax.fori_loop(0, 6, update, dot(errors, precisions) / jnp.mean(precisions) / count + 1e-10)
    return variance, (degrees + 1) / (degrees * variance + errors)


@partial(jax.jit, static_argnames="physics")
def _room(problem: Problem, shares: ByClass, eases: ByClass, physics: Physics) -> Array:
    """How much of its prior's room each material has to vary, from 0 to 1.

    Among crowded edges, variation would be taken for pores. In thin parts, it would be traded for their thickness.
    """
    if not physics.shares:
        return jnp.ones(problem.num_classes)
    return (shares * eases).over_voxels() / (shares.over_voxels() + 1e-6) * thickness(problem, shares) + 1e-3


@jax.jit
def thickness(problem: Problem, shares: ByClass) -> Array:
    """For each material: zero if all of it lies on edges, and one if most does not."""
    inside = nearby(problem, shares).map(lambda near: near > 0.95).over_voxels()
    return jnp.minimum(inside / (shares.over_voxels() + 1e-6) / _THICK, 1)


@jax.jit
def _purity_pull(problem: Problem, state: State) -> tuple[Array, Array]:
    """On the mean of a thin material, towards what it mixes with: as a shift to aim for, and its precision.

    Less of it at a higher contrast would fit as well. But each share must then be hit more finely, which a mode
    overlooks: integrated out, it costs the log of the contrast.
    """
    mixed = 4 * state.shares * (1 - state.shares)
    contrasts = (4 * state.shares * (ByClass(state.means) - state.ideal)).over_voxels() / (mixed.over_voxels() + 1e-6)
    counts = _PURITY * mixed.over_voxels() * (1 - thickness(problem, state.shares)) ** 2
    # The slope of that log, and a curvature that lets no round take off more than a quarter.
    return -contrasts / 4, 4 * counts / (contrasts**2 + 1e-3) * jnp.isnan(problem.known_means)


def _widest_fields(setting: Setting, fields: Fields, means: Array, room: Array) -> dict[smooth.Field, float]:
    """Two of each prior's scales. Beyond that, a field would stand in for a material."""
    shading = priors.SHADING_SCALE * (np.ptp(np.asarray(means)) + 1e-6) * np.asarray(room) ** 3
    offsets = priors.OFFSET_SCALE / float(setting.unit)
    limits = {field: 2 * float(shading[field.material] if field.kind == "shading" else offsets) for field in fields}
    if (white := smooth.Field("offsets", 0.0)) in limits:
        limits[white] = min(limits[white], float(setting.widest_offsets) + 1e-8)
    return limits


@jax.jit
def _probing_noise(view: View) -> Array:
    signs = np.random.default_rng(0).integers(0, 2, view.weights.shape, np.int8)
    return jnp.where(view.weights > 0, (2 * signs - 1) * jax.lax.rsqrt(view.weights), 0)


@jax.jit
def _moved(predicted: Array, columns: list[Array], changes: Array) -> Array:
    return sum((change * column for change, column in zip(changes, columns, strict=True)), start=predicted)


@jax.jit
def _zeros_like(unknowns: Unknowns) -> Unknowns:
    return jax.tree.map(jnp.zeros_like, unknowns)
