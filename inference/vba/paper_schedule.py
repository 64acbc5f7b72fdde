"""One sweep in the printed order. All voxels move at once, which diverges unless H'WH is nearly diagonal."""

import jax.numpy as jnp

from inference.problem import Problem
from inference.vba import updates
from inference.vba.factors import Classes, Noise, Normal
from inference.vba.free_energy import free_energy
from inference.vba.state import State, SweepInfo


def sweep(problem: Problem, state: State) -> tuple[State, SweepInfo]:
    before = state.voxels(problem)
    weights = updates.measurement_precisions(problem, state.noise)
    curvature, pull = problem.adjoint_squared(weights), problem.adjoint(weights * state.residual)

    # The printed lag: the labels see the previous q(f|z), not the one just computed.
    voxels = updates.update_volume(problem, before, state.classes, curvature, pull)
    neighbours = problem.lattice.neighbour_sum(before.probabilities)
    log_q = updates.update_labels(problem, before, state.classes, curvature, pull, neighbours)
    voxels = voxels._replace(probabilities=jnp.exp(log_q))

    residual = problem.data - problem.forward(voxels.mean)
    squared_errors = updates.expected_squared_errors(problem, voxels, residual)
    precisions = updates.update_noise_precisions(problem, squared_errors, state.noise.rate)
    noise = Noise(precisions, updates.update_noise_rate(problem, precisions))

    means = updates.update_class_means(problem, voxels, state.classes.precisions)
    classes = Classes(means, updates.update_class_precisions(problem, voxels, means))

    neighbours = problem.lattice.neighbour_sum(voxels.probabilities)
    energy = free_energy(problem, voxels, classes, noise, squared_errors, neighbours)
    conditionals = Normal(voxels.means, voxels.variances)
    state = State(voxels.probabilities, voxels.mean, curvature, residual, classes, noise, conditionals)
    return state, SweepInfo(energy, jnp.ones_like(energy))
