"""VBA as two pure, jitted functions."""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from inference.core.blocks import blockwise
from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.vba import monotone_schedule, paper_schedule, updates
from inference.vba.factors import Classes, Gamma, Members, Normal, Voxels
from inference.vba.state import State, SweepInfo

Schedule = Literal["monotone", "paper"]
SCHEDULES = {"monotone": monotone_schedule.sweep, "paper": paper_schedule.sweep}


@partial(jax.jit, static_argnames="schedule")
def init(problem: Problem, volume: Array, labels: Array, schedule: Schedule = "monotone") -> State:
    """The paper's initialisation from a volume and its segmentation, equations 46 to 54.

    Args:
        problem: the `problem` of what `pose` returns.
        volume, labels: the start, with the volume in that problem's units.
        schedule: the one that `step` will be given.
    """
    q = ByClass((labels == k).astype(volume.dtype) for k in range(problem.num_classes))
    count = q.over_voxels()
    # The prior counts as one more member, so that an empty or a constant class causes no division by zero.
    sample_means = jnp.where(count > 0, (q * volume).over_voxels() / count, problem.mean_loc)
    sample_means = jnp.where(jnp.isnan(problem.known_means), sample_means, problem.known_means)
    _, sums = blockwise(
        problem, lambda q, f: ((), updates.class_sums(Voxels(q, q * f, 0 * q), sample_means)), q, volume
    )
    sample = Members(sample_means, *sums)
    precisions = updates.update_class_precisions(problem, sample, Normal(sample_means, jnp.zeros_like(count)))
    classes = Classes(updates.update_class_means(problem, sample, precisions), precisions)

    residual = problem.data - problem.forward(volume)
    squared_errors = problem.weights * residual**2
    noise = monotone_schedule.fit_noise(problem, squared_errors, _initial_noise_rate(problem, squared_errors))
    noise = noise if problem.counts is None else updates.noise_of_counts(problem, residual, 0.0)

    curvature = problem.adjoint_squared(problem.weights * problem.noise_shape / noise.rate.mean)
    if problem.known_noise_precision is not None:
        curvature = problem.adjoint_squared(updates.measurement_precisions(problem, noise))
    means = q * volume + (1 - q) * ByClass(sample_means)
    conditionals = means, 1 / (ByClass(precisions.mean) + curvature)
    return State(q, volume, curvature, residual, classes, noise, conditionals if schedule == "paper" else None)


@partial(jax.jit, static_argnames="schedule")
def step(problem: Problem, state: State, schedule: Schedule = "monotone") -> tuple[State, SweepInfo]:
    """One sweep over every factor.

    Args:
        problem: as for `init`.
        state: from `init`, or from the sweep before.
        schedule: as for `VBA`.
    """
    return SCHEDULES[schedule](problem, state)


def _initial_noise_rate(problem: Problem, squared_errors: Array) -> Gamma:
    # The floor keeps a start that fits the data exactly from declaring them free of noise.
    variance = jnp.sum(squared_errors) / problem.num_measurements + 1e-10
    precisions = jnp.broadcast_to(1 / variance, updates.active_precisions(problem).shape)
    return updates.update_noise_rate(problem, Gamma.known(precisions))
