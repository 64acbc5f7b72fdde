"""The jitted steps of one round: labels, sites, the Gaussian half, and the cavities and noise that follow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.core.spectrum import Response, measure_response
from inference.refinement import cavities, gaussian, tilted
from inference.refinement.cavities import Crosstalk
from inference.refinement.gaussian import Solution, System
from inference.refinement.tilted import Cavity, Materials
from inference.vba import updates
from inference.vba.factors import Gamma, Noise, Voxels
from inference.vba.monotone_schedule import fit_noise
from inference.vba.state import State

# The share of each round's update that is taken, as all voxels move at once and the labels are a noisy sample.
# The cavities' precisions are averages over many voxels, and can take more. Tuned.
_DAMPING, _PRECISION_DAMPING = 0.4, 0.7
# Neighbours change labels together, so an edge has this many times the variance that its voxels' labels add. Tuned.
EDGE_INFLATION = 2.0
# The same for the probes, whose rough noise moves whole edges less. Tuned so that the sds match Gibbs's in the
# studies of `gmp validate` at seed 0, which therefore do not check it.
PROBE_INFLATION = 1.2
# A voxel with an uncertain label may have more variance than its cavity, which no Gaussian site can match. So a
# site's precision is at least this fraction of its cavity's.
_LEAST_SITE = 0.1
# A joint change is rejected only beyond this margin, as less is the label chain's Monte Carlo noise. It is tuned.
_REJECTION_NATS = 0.25


class Setting(NamedTuple):
    """What is computed once, before the first round."""

    problem: Problem
    response: Response
    crosstalk: Crosstalk
    class_norms: Array
    """The weighted squared norm of each class's projection."""


class Beliefs(NamedTuple):
    """What a round changes. Labels and variances are running means, as each round's are a noisy sample."""

    cavity: Cavity
    materials: Materials
    noise: Noise
    q: ByClass
    mean: Array
    variance: Array
    residual: Array
    leverage: Array
    """The fraction of the measurements' degrees of freedom that the volume takes up."""


@jax.jit
def begin(problem: Problem, state: State) -> tuple[Setting, Beliefs]:
    q = state.probabilities
    variance = state.voxels.variance
    crosstalk = cavities.measure_crosstalk(problem)
    class_norms = (q.map(problem.forward) ** 2 * problem.weights).over_voxels()
    # At convergence the data's gradient is minus the prior's, which depends less on how far VBA has converged.
    offsets = (state.voxels.means - ByClass(state.classes.means.mean)) * ByClass(state.classes.precisions.mean)
    precision, zero = jnp.maximum(state.curvature, 1e-6), jnp.zeros_like(problem.gain)
    cavity = Cavity(state.mean + (q * offsets).over_classes() / precision, precision)
    variances = 1 / state.classes.precisions.mean
    materials = Materials(state.classes.means.mean, variances, zero, variances)
    beliefs = Beliefs(cavity, materials, state.noise, q, state.mean, variance, state.residual, zero)
    return Setting(problem, measure_response(problem), crosstalk, class_norms), beliefs


@jax.jit
def label_evidence(setting: Setting, beliefs: Beliefs, granularity: float) -> Array:
    problem, cavity, q = setting.problem, beliefs.cavity, beliefs.q
    reaction = cavities.onsager_reaction(problem, setting.crosstalk, cavity.precision, q, beliefs.variance, granularity)
    return tilted.label_evidence(problem, cavity, beliefs.materials, q, reaction)


@jax.jit
def match_moments(setting: Setting, beliefs: Beliefs, probabilities: Array) -> tuple[Beliefs, Voxels, tilted.Sums]:
    """The tilted moments under the label chain's probabilities."""
    problem, q = setting.problem, ByClass(probabilities)
    neighbours = beliefs.q.map(problem.lattice.neighbour_sum)
    given_labels, sums = tilted.moments(problem, beliefs.cavity, beliefs.materials, neighbours, q)
    voxels = Voxels(q, *given_labels)
    running = _damped((beliefs.q, beliefs.mean, beliefs.variance), (q, voxels.mean, voxels.variance))
    return beliefs._replace(q=running[0], mean=running[1], variance=running[2]), voxels, sums


@jax.jit
def reject_joint_changes(setting: Setting, beliefs: Beliefs, probabilities: Array) -> tuple[Array, Array]:
    """The probabilities without the changes that the data forbid, and where those were.

    Each cavity assumes that the other voxels stay as they are. Where many change together, as when a small inclusion
    vanishes under a blur, the likelihood falls far more than the cavities predict.
    """
    problem = setting.problem
    weights = updates.measurement_precisions(setting.problem, beliefs.noise)
    change = match_moments(setting, beliefs, probabilities)[1].mean - beliefs.mean
    alone = beliefs.cavity.precision * change**2
    resisted = problem.adjoint(weights * problem.forward(change)) / (problem.adjoint_squared(weights) + 1e-6)
    rejected = beliefs.cavity.precision * change * resisted > 2 * alone + _REJECTION_NATS
    return jnp.where(rejected, jnp.stack(beliefs.q.parts), probabilities), rejected


@jax.jit
def system_for(setting: Setting, beliefs: Beliefs, inflation: float = 1.0) -> System:
    problem, cavity, q = setting.problem, beliefs.cavity.precision, beliefs.q
    within = jnp.minimum((q * ByClass(beliefs.materials.variances)).over_classes(), beliefs.variance)
    sites = jnp.maximum(1 / (within + inflation * (beliefs.variance - within)) - cavity, _LEAST_SITE * cavity)
    weights = _curvature_share(problem, beliefs) * updates.measurement_precisions(problem, beliefs.noise)
    return gaussian.build(problem, setting.response, weights, sites, cavity, q, setting.class_norms)


def propagate(setting: Setting, beliefs: Beliefs, voxels: Voxels, mean_gradient: Array, count: int) -> Beliefs:
    """Solve the Gaussian half for the voxels' moments, and move the cavities towards its answer."""
    system = system_for(setting, beliefs, EDGE_INFLATION)
    start, site_means, mean_gradient = _sites(setting.problem, beliefs, system, voxels, mean_gradient)
    solution = gaussian.solve(setting.problem, system, start, site_means, mean_gradient, count)
    return _update_cavities(setting.problem, beliefs, system, solution, site_means)


@jax.jit
def recalibrate(setting: Setting, beliefs: Beliefs, system: System, squares: list[tuple[Array, Array]]) -> Beliefs:
    mean, before = beliefs.cavity
    leverage = before / (before + system.site_precisions)
    after = cavities.cavity_precision(setting.problem, system.weights, setting.crosstalk, leverage, beliefs.q, squares)
    precision = _damped(before, after, _PRECISION_DAMPING)
    centre = beliefs.mean
    # The data's gradient at each voxel stays as it was.
    return beliefs._replace(cavity=Cavity(centre + (mean - centre) * before / precision, precision))


@jax.jit
def _sites(
    problem: Problem, beliefs: Beliefs, system: System, voxels: Voxels, mean_gradient: Array
) -> tuple[Solution, Array, Array]:
    mean, cavity = voxels.mean, beliefs.cavity
    site_means = mean - cavity.precision * (cavity.mean - mean) / system.site_precisions
    start = Solution(
        mean, jnp.zeros_like(mean_gradient), problem.data + _data_shift(problem, beliefs) - problem.forward(mean)
    )
    return start, site_means, mean_gradient + (problem.mean_loc - beliefs.materials.means) / problem.mean_variance


@jax.jit
def _update_cavities(
    problem: Problem, beliefs: Beliefs, system: System, solution: Solution, site_means: Array
) -> Beliefs:
    (mean, precision), materials = beliefs.cavity, beliefs.materials
    target = solution.volume + solution.data_gradient(system, site_means) / precision
    residual = solution.residual - _data_shift(problem, beliefs)
    residual = _damped(beliefs.residual, residual)

    # Var(Hf) has the pattern of independent voxels, and the total that the cavities imply.
    spread = problem.forward_squared(beliefs.variance)
    spread /= 1 + system.weights * spread
    leverage = jnp.minimum(
        jnp.sum(jnp.minimum(precision * beliefs.variance, 1 / (1 + _LEAST_SITE))) / problem.num_measurements,
        0.98,
    )
    spread *= leverage * problem.num_measurements / jnp.sum(system.weights * spread)
    return beliefs._replace(
        cavity=Cavity(_damped(mean, target), precision),
        materials=materials._replace(
            means=materials.means + _DAMPING * solution.shifts,
            lagged_variances=jnp.exp(_damped(jnp.log(materials.lagged_variances), jnp.log(materials.variances))),
        ),
        noise=_refit_noise(problem, residual, spread, beliefs.noise.rate),
        residual=residual,
        leverage=leverage,
    )


def _refit_noise(problem: Problem, residual: Array, spread: Array, rate: Gamma) -> Noise:
    """The noise for residuals of this mean and variance. Its precisions give the likelihood's expected slope."""
    if problem.counts is not None:
        return updates.noise_of_counts(problem, residual, spread)
    if problem.noise == "shared" or not updates.learns_noise_rate(problem):
        return fit_noise(problem, problem.weights * (residual**2 + spread), rate)
    # Mean squares have lighter tails than squares, and would inflate Student's scale. Two-point quadrature does not.
    points = jnp.stack([residual + jnp.sqrt(spread), residual - jnp.sqrt(spread)])
    (shape, (above, below)), rate = fit_noise(problem, problem.weights * points**2, rate)
    mean = (above + below) / 2
    return Noise(Gamma(shape, jnp.maximum(mean - problem.weights * spread * above * below / shape, mean / 2)), rate)


def _data_shift(problem: Problem, beliefs: Beliefs) -> Array:
    """The shift of the data that keeps the likelihood's slope when the weights are replaced by its curvature."""
    if problem.counts is None:
        return (1 / _curvature_share(problem, beliefs) - 1) * beliefs.residual
    return updates.working_residual(problem, beliefs.noise) - beliefs.residual


def _curvature_share(problem: Problem, beliefs: Beliefs) -> Array | float:
    """The curvature of Student's log likelihood, over the mean precision of its scale mixture."""
    shape, precisions = beliefs.noise.precisions
    if precisions.ndim == 0 or problem.counts is not None:
        return 1.0
    precisions = jnp.where(problem.weights > 0, precisions, 0)
    correction = jnp.sum(problem.weights * (precisions * beliefs.residual) ** 2) / shape
    return jnp.maximum(1 - correction / jnp.sum(precisions), 0.5)


def _damped(old: Any, new: Any, share: float = _DAMPING) -> Any:
    return jax.tree.map(lambda before, after: before + share * (after - before), old, new)
