"""One sweep in the order of the paper's figure 2.

All voxels move at once, which diverges unless H'WH is nearly diagonal.
"""

import jax.numpy as jnp

from inference.core.problem import Problem
from inference.vba import updates
from inference.vba.factors import Noise
from inference.vba.free_energy import free_energy
from inference.vba.state import State, SweepInfo


def sweep(problem: Problem, state: State) -> tuple[State, SweepInfo]:
    problem.require_gaussian_noise("The paper's schedule")
    before = state.voxels
    weights = updates.measurement_precisions(problem, state.noise)
    curvature = problem.adjoint_squared(weights)
    gradient = problem.adjoint(weights * state.residual)

    # As in the paper, the labels are updated with the previous q(f|z), not with the one that is computed here.
    voxels = updates.update_volume(before, state.classes, curvature, gradient)
    neighbours = before.probabilities.map(problem.lattice.neighbour_sum)
    log_q = updates.update_labels(
        problem, before, state.classes, curvature, gradient, neighbours, problem.label_potential
    )
    voxels = voxels._replace(probabilities=log_q.map(jnp.exp))

    residual = problem.data - problem.forward(voxels.mean)
    squared_errors = updates.expected_squared_errors(problem, voxels.variance, residual)
    precisions = updates.update_noise_precisions(problem, squared_errors, state.noise.rate)
    noise = Noise(precisions, updates.update_noise_rate(problem, precisions))

    classes = updates.update_classes(problem, voxels, state.classes)

    neighbours = voxels.probabilities.map(problem.lattice.neighbour_sum)
    energy = free_energy(problem, voxels, classes, noise, squared_errors, neighbours)
    conditionals = voxels.means, voxels.variances
    state = State(voxels.probabilities, voxels.mean, curvature, residual, classes, noise, conditionals)
    return state, SweepInfo(energy, jnp.ones_like(energy))
