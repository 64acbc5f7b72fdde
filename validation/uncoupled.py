"""The ablation: VBA with q(f) q(z) in place of q(f|z) q(z), and nothing else changed in the model."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts
from gmp_model.linear_solver import conjugate_gradients, dot
from inference import Posterior
from inference.core.by_class import ByClass
from inference.core.problem import Problem, pose
from inference.runtime.stopping import Limits
from inference.runtime.sweeps import Ascent, run_sweeps
from inference.start import start_from
from inference.vba import updates
from inference.vba.algorithm import Schedule, init
from inference.vba.factors import Voxels
from inference.vba.free_energy import free_energy
from inference.vba.monotone_schedule import fit_noise
from inference.vba.result import to_posterior
from inference.vba.state import State

# More than VBA's own three, so that the ablation is not held back by its solver.
_VOLUME_ITERATIONS = 5


def fit_uncoupled(
    model: GaussMarkovPotts, data: ArrayLike, *, schedule: Schedule = "monotone", start: Any = None
) -> Posterior:
    """From the same start as `VBA`, to the same stopping rule. A diverged run gives its best sweep."""
    posed = pose(model, data)
    posed.problem.require_gaussian_noise("The uncoupled ablation")
    ascent, verdict = run_sweeps(
        lambda state: _sweep(posed.problem, state, schedule),
        Ascent(init(posed.problem, *start_from(posed, start), "paper")),
        Limits.of(posed.problem),
        offset=posed.units.log_density,
    )
    return to_posterior(
        posed,
        ascent.state,
        engine="Uncoupled VBA",
        settings={"schedule": schedule},
        free_energy=np.array(ascent.energies),
        converged=verdict.converged,
        stop_reason=verdict.reason,
    )


@partial(jax.jit, static_argnames="schedule")
def _sweep(problem: Problem, state: State, schedule: Schedule) -> tuple[State, tuple[Array]]:
    q, classes = state.probabilities, state.classes
    weights = updates.measurement_precisions(problem, state.noise)
    curvature = problem.adjoint_squared(weights)
    prior_precisions = q * ByClass(classes.precisions.mean)
    variance = 1 / (prior_precisions.over_classes() + curvature)
    gradient = problem.adjoint(weights * state.residual)
    gradient += (prior_precisions * (ByClass(classes.means.mean) - state.mean)).over_classes()

    def along(direction: Array) -> tuple[tuple[Array, Array], Array]:
        curved = problem.adjoint(weights * problem.forward(direction)) + prior_precisions.over_classes() * direction
        return (direction, -curved), dot(direction, curved)

    if schedule == "paper":
        mean = state.mean + variance * gradient
    else:
        mean, _ = conjugate_gradients(
            (state.mean, gradient), lambda at: at[1], along, _VOLUME_ITERATIONS, variance.__mul__
        )
    shared = 0 * q + mean, 0 * q + variance

    # With one Gaussian for all classes, the data no longer enter the labels' update.
    scores = updates.class_terms(problem, Voxels(q, *shared), classes)
    scores += problem.prior_field(q.map(problem.lattice.neighbour_sum), problem.label_potential)
    log_target = ByClass(jax.nn.log_softmax(jnp.stack(scores.parts), axis=0))
    change = log_target.map(jnp.exp) - q
    gain = jnp.maximum((q.map(xlogy, q) - q * log_target).total(), 0)
    coupling = -(change * problem.prior_field(change.map(problem.lattice.neighbour_sum))).total()
    q += change * (1 if schedule == "paper" else jnp.where(coupling > gain, gain / coupling, 1))
    voxels = Voxels(q, *shared)

    classes = updates.update_classes(problem, voxels, classes)
    residual = problem.data - problem.forward(mean)
    squared_errors = updates.expected_squared_errors(problem, voxels.variance, residual)
    noise = fit_noise(problem, squared_errors, state.noise.rate)
    energy = free_energy(problem, voxels, classes, noise, squared_errors, q.map(problem.lattice.neighbour_sum))
    changes: dict[str, Any] = {"probabilities": q, "mean": mean, "curvature": curvature, "residual": residual}
    return state._replace(**changes, classes=classes, noise=noise, conditionals=shared), (energy,)
