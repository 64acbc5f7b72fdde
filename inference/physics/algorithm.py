"""A fit with physics, as a state, `init`, and two steps that take turns, in the problem's units.

`fit_instrument` holds the cells' labels. It solves one Gaussian model of all else (`gaussian`), learns how large each
smooth field is (`fields`), and moves the blur and the hardening to their mode (`response`). `fit_cells` holds those,
and runs VBA's sweeps on the cells (`cells`), on the residual that they leave.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from gmp_model import LinearOperator
from gmp_model import physics as priors
from gmp_model.instrument import Response
from gmp_model.linear_solver import dot
from gmp_model.operators.subdivided import block_means
from gmp_model.physics import Physics
from inference.core import spectrum
from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.physics import fields as smooth
from inference.physics import gaussian
from inference.physics import response as bending
from inference.physics.cells import CELL_WEIGHT, on_cells
from inference.physics.fields import Fields
from inference.physics.gaussian import System, Unknowns
from inference.physics.response import Paths
from inference.start import Start
from inference.start.thresholds import segment
from inference.vba import algorithm as vba
from inference.vba import updates
from inference.vba.state import State as Cells

# Tuned on the lab scans of seeds 0 and 1: more of either changes their RMSE by under 5%.
SOLVER_STEPS, _SWEEPS_A_ROUND = 20, 3
# The start's errors are few and smooth, not many and independent, so it counts as about this many readings.
_FIRST_READINGS = 300
# In contrasts. Wider white scatter would stand in for pores and thin walls, as it pays nothing for their edges.
_WIDEST_CLASS = 0.04


class Setting(NamedTuple):
    """What stays fixed."""

    problem: Problem
    """On the voxels, and without the instrument."""
    cell_operator: LinearOperator
    filters: spectrum.Response
    unit: Array
    """The line integral that one of the problem's units of data is."""


class State(NamedTuple):
    cells: Cells
    response: Response
    fields: Fields
    field_stds: Fields
    probe: Unknowns
    """The solution for pure noise, which counts the freedom that each field uses."""
    slope: Array | float = 1.0


class RoundInfo(NamedTuple):
    system: System
    voxel_changes: Array
    """Those that the data ask for."""


def init(setting: Setting, physics: Physics, start: Start) -> State:
    problem, num_classes = setting.problem, setting.problem.num_classes
    members = ByClass(start.labels == k for k in range(num_classes))
    interior = (members.map(lambda part: problem.lattice.neighbour_sum(1.0 * ~part) == 0) * members) + 1e-3 * members
    levels = (interior * start.volume).over_voxels() / (interior.over_voxels() + 1e-20)
    levels = jnp.where(jnp.isnan(problem.known_means), levels, problem.known_means)
    labels = start.labels
    if physics.shares:
        # Interpolation places the edges within their voxels.
        labels = segment(
            problem, jax.image.resize(start.volume, setting.cell_operator.shape, "linear"), np.asarray(levels)
        )
    response = {
        name: jnp.asarray(prior.start, float)
        for name, prior in bending.response_priors(physics, problem, levels).items()
    }
    cells = vba.init(
        on_cells(problem, setting.cell_operator, response.get("blur_variance"), 1.0), levels[labels], labels, "monotone"
    )

    fields, weights = smooth.blank_fields(physics, problem), _weights(problem, cells)
    # Shading starts ample, so that a faint layer is not first put down to the instrument.
    noise_std = float(jnp.sqrt(problem.num_measurements / jnp.sum(weights)))
    stds = {
        field: jnp.asarray(priors.SHADING_SCALE if field.kind == "shading" else noise_std / 5, float)
        for field in fields
    }
    paths, _ = _paths(setting, *_cell_paths(setting, cells), fields)
    prior = bending.flat_priors(bending.response_priors(physics, problem, levels))
    response = bending.refit(paths, response, prior, problem.data, weights * _FIRST_READINGS / problem.num_measurements)
    return State(cells, response, fields, stds, Unknowns(problem.zeros(), jnp.zeros(prior.std.size), fields))


def fit_instrument(setting: Setting, physics: Physics, state: State) -> tuple[State, RoundInfo]:
    problem, cells = setting.problem, state.cells
    projected = _cell_paths(setting, cells)
    prior = bending.flat_priors(bending.response_priors(physics, problem, cells.classes.means.mean))
    system, residual = _linearise(setting, state, *_paths(setting, *projected, state.fields), prior.std)

    flat, unravel = ravel_pytree(state.response)
    nothing = jax.tree.map(jnp.zeros_like, state.probe)
    centre = nothing._replace(response=prior.centre - flat)
    found = gaussian.solve(problem, system, nothing._replace(fields=state.fields), residual, centre, SOLVER_STEPS)
    probe = gaussian.solve(
        problem, system, state.probe, _probe_residual(problem, system, state.probe), nothing, SOLVER_STEPS
    )
    contrast = float(jnp.ptp(cells.classes.means.mean)) + 1e-6
    scales = {
        field: priors.SHADING_SCALE * contrast if field.kind == "shading" else priors.OFFSET_SCALE / float(setting.unit)
        for field in state.fields
    }
    stds = smooth.learn_stds(problem, found.fields, state.field_stds, _freedom(problem, system, probe), scales)

    # The linear step may overshoot the bounds or the curve, so the response is fitted afresh to what the rest leave.
    paths, _ = _paths(setting, *projected, found.fields)
    on_detector = {field: part * (field.kind != "shading") for field, part in found.fields.items()}
    target = problem.data - gaussian.effect(problem, system, Unknowns(found.voxels, nothing.response, on_detector))
    is_near = np.abs(found.response / prior.std).max() < 1
    response = bending.refit(paths, unravel(flat + is_near * found.response), prior, target, system.weights)
    state = _settle(setting, State(cells, response, found.fields, stds, probe), paths)
    return state, RoundInfo(system, found.voxels)


def fit_cells(setting: Setting, physics: Physics, state: State) -> State:
    problem = on_cells(setting.problem, setting.cell_operator, state.response.get("blur_variance"), state.slope)
    cells, weight = state.cells, CELL_WEIGHT if physics.shares else 1.0
    for _ in range(_SWEEPS_A_ROUND):
        # Each sweep fits the noise afresh at its end, at the full weight.
        precisions = cells.noise.precisions._replace(mean=weight * cells.noise.precisions.mean)
        cells, _ = vba.step(problem, cells._replace(noise=cells.noise._replace(precisions=precisions)), "monotone")
        narrow = cells.classes.precisions._replace(mean=jnp.maximum(cells.classes.precisions.mean, _WIDEST_CLASS**-2))
        cells = cells._replace(
            classes=cells.classes._replace(precisions=updates.keep_known_precisions(problem, narrow))
        )
    return state._replace(cells=cells)


def _weights(problem: Problem, cells: Cells) -> Array:
    return problem.weights * cells.noise.precisions.mean


@jax.jit
def _cell_paths(setting: Setting, cells: Cells) -> tuple[list[Array], ByClass, Array]:
    """Each material's line integrals without its shading, the shares, and the class means."""
    problem, (q, means, _) = setting.problem, cells.voxels
    integrals = [problem.gain * setting.cell_operator.forward(part) for part in q * means]
    return integrals, q.map(lambda part: block_means(part, problem.lattice.shape)), cells.classes.means.mean


@jax.jit
def _paths(
    setting: Setting, integrals: list[Array], shares: ByClass, means: Array, fields: Fields
) -> tuple[Paths, ByClass]:
    problem = setting.problem
    shaded = ByClass(integrals) + (shares * smooth.shading(problem, fields, shares)).map(problem.forward)
    lengths = shares.map(problem.forward) * ByClass(jnp.isnan(problem.known_means))
    return Paths(list(shaded), list(lengths), means, setting.unit), shares


@jax.jit
def _linearise(
    setting: Setting, state: State, paths: Paths, shares: ByClass, response_stds: Array
) -> tuple[System, Array]:
    problem, classes = setting.problem, state.cells.classes
    cells_a_voxel = state.cells.mean.size / shares.parts[0].size
    system = gaussian.build(
        problem,
        setting.filters,
        weights=_weights(problem, state.cells),
        slope=bending.slope(paths, state.response),
        blur_variance=state.response.get("blur_variance"),
        shares=shares,
        jacobian=bending.jacobian(paths, state.response),
        steps=gaussian.squared_step(gaussian.nearby_shares(problem, shares), classes.means.mean) * (cells_a_voxel > 1),
        scatter=(shares / ByClass(classes.precisions.mean)).over_classes() / cells_a_voxel,
        response_stds=response_stds,
        fields=state.fields,
        field_stds=state.field_stds,
    )
    return system, problem.data - bending.predict(paths, state.response) - smooth.on_data(problem, state.fields)


@jax.jit
def _settle(setting: Setting, state: State, paths: Paths) -> State:
    """Hand the shifts of the class means, and the residual as a line integral, to the cells."""
    problem, cells = setting.problem, state.cells
    residual = problem.data - bending.predict(paths, state.response) - smooth.on_data(problem, state.fields)
    slope, means = bending.slope(paths, state.response), cells.classes.means
    shifts = jnp.where(jnp.isnan(problem.known_means), state.response["shifts"], 0)
    cells = cells._replace(
        mean=cells.mean + (cells.probabilities * ByClass(shifts)).over_classes(),
        residual=jnp.where(problem.weights > 0, residual / slope, 0),
        classes=cells.classes._replace(means=means._replace(mean=means.mean + shifts)),
    )
    return state._replace(cells=cells, response=state.response | {"shifts": 0 * shifts}, slope=slope)


def _noise(system: System) -> Array:
    signs = jax.random.rademacher(jax.random.key(0), system.weights.shape, system.weights.dtype)
    return jnp.where(system.weights > 0, signs * jax.lax.rsqrt(system.weights), 0)


@jax.jit
def _probe_residual(problem: Problem, system: System, probe: Unknowns) -> Array:
    return _noise(system) - gaussian.effect(problem, system, probe)


@jax.jit
def _freedom(problem: Problem, system: System, probe: Unknowns) -> Fields:
    """Hutchinson's estimate of each field's share of the trace of the hat matrix."""
    forces = gaussian.pull(problem, system, probe, _noise(system)).fields
    return {field: dot(forces[field], probe.fields[field]) for field in forces}
