"""A fit with physics, as `init` and two steps that take turns, in the problem's units.

`fit_instrument` holds the shares. It solves one Gaussian model of all else (`gaussian`), and learns how large the
noise, the scatter and each smooth field are. `fit_voxels` holds those, and moves the shares (`shares`, or `labels`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model.physics import Physics
from gmp_model.shares import is_a_volume
from inference.core.by_class import ByClass
from inference.physics import fields as smooth
from inference.physics import gaussian
from inference.physics import response as bending
from inference.physics.beginning import init, interior_levels
from inference.physics.gaussian import System, zeros_like
from inference.physics.labels import fit_labels
from inference.physics.linearising import find_paths, linear_system, present_view
from inference.physics.noise import probing_noise, settle
from inference.physics.shares import find_eases, fit_shares
from inference.physics.state import Setting, State
from inference.physics.thin_parts import allowances, widest_fields

__all__ = ["RoundInfo", "fit_instrument", "fit_voxels", "init", "interior_levels"]

# Tuned as those of `shares` are.
SOLVER_STEPS, _SHARE_STEPS = 10, 8
# In a large volume, the steps of a later solve and of its probe. Each goes on from the last round's solution.
_WARM_STEPS = 6, 3
_EARLY_ROUNDS = 4
# The sd of a log attenuation. After the early rounds, less is taken as none: cut edges alone mimic this much.
_SLIGHT_HARDENING = 0.13


class RoundInfo(NamedTuple):
    system: System
    residual: Array
    """Of the state, with its changes."""
    eases: ByClass
    log_density: float


def fit_instrument(setting: Setting, physics: Physics, state: State, count: int) -> tuple[State, RoundInfo]:
    """`count` is that of the round."""
    # Later, the sizes of the scatter and the fields are learned in every other round, which saves a solve.
    learns = count < _EARLY_ROUNDS or count % 2 == 1
    problem, eases = setting.problem, find_eases(setting, state.shares)
    room, purity = jax.device_get(allowances(problem, state.shares, state.means, eases, physics.shares))
    named = bending.response_priors(physics, problem, state.means)
    if physics.shares:
        named["shifts"] = named["shifts"].times(*purity)
    if physics.hardening and count >= _EARLY_ROUNDS and _hardening(state) < _SLIGHT_HARDENING:
        named["hardening"] = named["hardening"].times(0, 1e8)
    prior = bending.flat_priors(named)
    stds = prior.std * np.where(state.is_pinned, 1e-3, 1)
    paths = find_paths(setting, state.shares, state.means, state.fields)
    predicted, columns = bending.linearise(paths, state.response)
    system, target = linear_system(setting, state, paths, predicted, columns, stds, physics.shares)

    is_dear = count > 0 and problem.is_large and is_a_volume(problem.lattice)
    steps, probe_steps = _WARM_STEPS if is_dear else (SOLVER_STEPS, SOLVER_STEPS)
    flat, nothing = bending.flattened(state.response), zeros_like(state.probe)
    start = nothing._replace(voxels=state.changes, fields=state.fields)
    centre = nothing._replace(response=(prior.centre - flat) * (stds / prior.std) ** 2)
    found, residual = gaussian.solve(problem, system, start, target, centre, steps)
    # The linear step may overshoot the bounds or the curve, so the response is fitted to what that step predicts.
    step, aimed = np.asarray(found.response), _moved(predicted, columns, found.response)
    response = bending.refit(paths, state.response, prior._replace(centre=flat + step), aimed, system.view.weights)
    residual = _corrected(residual, aimed, bending.predict(paths, response))

    # A number that presses against its bound is held there, or the others would move as if it had passed.
    at_most, at_least = (np.isclose(bending.flattened(response), end, atol=1e-3) for end in (prior.most, prior.least))
    is_pinned = jax.device_put(step * (at_most - 1.0 * at_least) > 0)

    probe, noise = state.probe, probing_noise(system.view)
    if learns:
        probe, _ = gaussian.solve(problem, system, probe, noise, nothing, probe_steps)
    state = state._replace(
        changes=found.voxels, response=response, fields=found.fields, probe=probe, is_pinned=is_pinned
    )
    state, freedom, scatter, log_density = settle(problem, state, system, noise, residual, room)
    if learns:
        limits = widest_fields(setting, state.fields, state.means, room)
        stds = smooth.learn_stds(problem, state.fields, state.field_stds, freedom, limits)
        state = state._replace(field_stds=stds, scatter=scatter)
    return state, RoundInfo(system, residual, eases, float(log_density))


def fit_voxels(setting: Setting, physics: Physics, state: State, info: RoundInfo, count: int) -> State:
    """`count` is that of the round."""
    view = present_view(setting, state, info.system.view.slope)
    if setting.problem.num_classes == 1:
        return state
    if physics.shares:
        # In the first round, the edges' pressure crushes what is only noise.
        moved = fit_shares(setting, state, view, info.residual, info.eases, _SHARE_STEPS, count > 1)
    else:
        moved = fit_labels(setting, state, view, info.residual)
    return moved._replace(move=_distance(state, moved))


def _hardening(state: State) -> float:
    return float(np.asarray(bending.hardening_stds(state.response, state.means)).max())


@jax.jit
def _distance(before: State, after: State) -> Array:
    return jnp.sqrt(jnp.mean((after.ideal - before.ideal) ** 2))


@jax.jit
def _moved(predicted: Array, columns: Array, changes: Array) -> Array:
    return predicted + gaussian.bent(columns, changes)


@jax.jit
def _corrected(residual: Array, aimed: Array, predicted: Array) -> Array:
    return residual + (aimed - predicted)
