"""The default sweep: the paper's updates and fixed points, in steps that never lower the free energy."""

import jax
import jax.numpy as jnp
from jax import Array

from inference.core.blocks import blockwise
from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.vba import updates
from inference.vba.factors import Classes, Gamma, Members, Noise, Voxels
from inference.vba.free_energy import counts_free_energy, other_terms, voxel_terms, x_log_x
from inference.vba.state import State, SweepInfo
from inference.vba.volume_step import solve_volume

# These conjugate-gradient steps cost six of a sweep's ten projections. An exact solve would be wasted, as the labels
# change next.
_VOLUME_ITERATIONS = 3
# The steps on the noise rate cost no projection, and each sweep continues from the rate of the previous one.
_NEWTON_STEPS = 3
# The data have a root mean square of one, so float32 cannot show less noise than this.
_LEAST_NOISE_VARIANCE = 1e-12
# With Poisson counts, a step is not taken if even this fraction of it lowers the free energy.
_LEAST_SHARE = 0.01


def sweep(problem: Problem, state: State) -> tuple[State, SweepInfo]:
    if problem.counts is not None:
        return _sweep_counts(problem, state)
    state, of_labels, label_step = _move_all_but_noise(problem, state)
    variance, energy = state.map_voxels(
        problem, lambda voxels, _: (voxels.variance, voxel_terms(problem, voxels, state.classes))
    )
    squared_errors = updates.expected_squared_errors(problem, variance, state.residual)
    noise = fit_noise(problem, squared_errors, state.noise.rate)
    energy += of_labels + other_terms(problem, state.classes, noise, squared_errors)
    return state._replace(noise=noise), SweepInfo(energy, label_step)


def _move_all_but_noise(problem: Problem, state: State) -> tuple[State, Array, Array]:
    weights = updates.measurement_precisions(problem, state.noise)
    state = state._replace(curvature=problem.adjoint_squared(weights), conditionals=None)
    state = solve_volume(problem, state, weights, _VOLUME_ITERATIONS)
    state, of_labels, label_step = move_labels(problem, state, weights)
    return state._replace(classes=fit_classes(problem, state)), of_labels, label_step


def _sweep_counts(problem: Problem, before: State) -> tuple[State, SweepInfo]:
    """A Newton step: the same updates, under the Gaussian approximation to the Poisson likelihood at this state.

    That approximation is not a lower bound, so the step is halved until the free energy does not fall.
    """

    def assess(state: State) -> tuple[State, Array]:
        spread = problem.forward_squared(state.map_voxels(problem, lambda voxels, _: (voxels.variance, ()))[0])
        noise = updates.noise_of_counts(problem, state.residual, spread)
        return state._replace(noise=noise), counts_free_energy(problem, state, spread)

    before, floor = assess(before._replace(conditionals=None))
    shift = updates.working_residual(problem, before.noise) - before.residual
    after, _, label_step = _move_all_but_noise(problem, before._replace(residual=before.residual + shift))
    after = after._replace(residual=after.residual - shift)

    def halve(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, _, share = carry
        weight = jnp.where(share > _LEAST_SHARE, 0.5, 0)
        # A known precision has an infinite shape, which must not be interpolated.
        state = jax.tree.map(lambda old, new: jnp.where(old == new, old, old + weight * (new - old)), before, state)
        return *assess(state), share * weight

    first = *assess(after), jnp.ones_like(floor)
    after, energy, share = jax.lax.while_loop(lambda carry: (carry[1] < floor) & (carry[2] > 0), halve, first)
    return after, SweepInfo(energy, share * label_step)


def move_labels(problem: Problem, state: State, weights: Array) -> tuple[State, Array, Array]:
    """Move q(z) part of the way to its update. Returns the new energy of the Potts and other terms, and the step.

    Updated alone, each voxel would gain KL(q || update). A step of length t in all voxels together gains at least
    t * gain - t^2 * coupling / 2, where `coupling` is their interaction through the data and the lattice.
    """

    def propose(
        voxels: Voxels, curvature: Array, gradient: Array, neighbours: ByClass, potential: ByClass | None
    ) -> tuple[tuple, list[Array]]:
        q = voxels.probabilities
        log_target = updates.update_labels(problem, voxels, state.classes, curvature, gradient, neighbours, potential)
        change = log_target.map(jnp.exp) - q
        mean_change = (change * (voxels.means - voxels.mean)).over_classes()
        shared, own = problem.prior_field(neighbours / 2, potential), problem.prior_field(neighbours, potential)
        terms = q.map(x_log_x) - q * log_target, q * shared, change * own
        return (change, mean_change), [*(term.total() for term in terms), jnp.sum(curvature * mean_change**2)]

    gradient = problem.adjoint(weights * state.residual)
    (change, mean_change), (gain, of_labels, slope, own_cost) = state.map_voxels(
        problem, propose, gradient, state.probabilities.map(problem.lattice.neighbour_sum), problem.label_potential
    )
    projected = problem.forward(mean_change)
    prior_curvature = blockwise(
        problem, lambda a, b: ((), (a * problem.prior_field(b)).total()), change, _neighbour_changes(problem, change)
    )[1]
    coupling = jnp.sum(weights * projected**2) - own_cost - prior_curvature

    gain = jnp.maximum(gain, 0)
    step = jnp.where(coupling > gain, gain / jnp.where(coupling > gain, coupling, 1), 1)
    state = state._replace(
        probabilities=state.probabilities + step * change,
        mean=state.mean + step * mean_change,
        residual=state.residual - step * projected,
    )
    return state, of_labels + step * slope + step**2 * prior_curvature / 2, step


def _neighbour_changes(problem: Problem, change: ByClass) -> ByClass:
    """The changes add up to zero over the classes, so the last one's neighbour sums follow from the rest."""
    rest = [problem.lattice.neighbour_sum(part) for part in change.parts[:-1]]
    return ByClass([*rest, -sum(rest, start=jnp.zeros_like(change.parts[0]))])


def fit_classes(problem: Problem, state: State) -> Classes:
    """The class updates, with the precisions taken further than one closed-form step takes them.

    That step is short where the data say little about single voxels, as v_jk then merely repeats 1 / rho_k.
    Letting v_jk follow gives MacKay's (1992) update, which can overshoot. A step halfway to it, in the log, cannot.
    """
    (centre, _), before = state.classes

    def add_up(voxels: Voxels, curvature: Array) -> tuple[tuple, list[Array]]:
        return (), updates.class_sums(voxels._replace(variances=curvature * voxels.variances), centre)

    _, (*sums, measured) = state.map_voxels(problem, add_up)
    members = Members._make([centre, *sums, 0 * measured])
    means = updates.update_class_means(problem, members, before)
    without_variances = updates.update_class_precisions(problem, members, means)
    mackay = without_variances.mean * (problem.class_shape + measured / 2) / without_variances.shape
    # A known precision has an infinite shape, and the root of zero has no gradient.
    mackay = jnp.where(mackay > 0, mackay, 1)
    precisions = without_variances._replace(mean=jnp.sqrt(before.mean) * jnp.sqrt(mackay))
    return Classes(means, updates.keep_known_precisions(problem, precisions))


def fit_noise(problem: Problem, squared_errors: Array, rate: Gamma) -> Noise:
    """The noise precisions and their learned rate together, since alternating between them converges very slowly.

    With the precisions at their update, the free energy is concave in the log of the rate, and its third
    derivative is bounded by its second: a Newton step x, shortened to log(1 + |x|), always raises it.
    """
    active = updates.active_precisions(problem)
    prior_shape = jnp.asarray(0 if problem.noise_rate_shape is None else problem.noise_rate_shape)

    def newton(_: Array, rate: Gamma) -> Gamma:
        precisions = updates.update_noise_precisions(problem, squared_errors, rate)
        shares = jnp.where(active, precisions.mean * rate.mean, problem.noise_shape)
        prior_share = rate.mean * prior_shape / problem.noise_rate
        slope = prior_shape - prior_share + jnp.sum(problem.noise_shape - shares)
        step = slope / (prior_share + jnp.sum(active * shares * jnp.maximum(1 - shares / precisions.shape, 1e-6)))
        mean = rate.mean * (1 + jnp.abs(step)) ** jnp.sign(step)
        return rate._replace(mean=jnp.maximum(mean, _LEAST_NOISE_VARIANCE))

    if updates.learns_noise_rate(problem):
        rate = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, rate)
    return Noise(updates.update_noise_precisions(problem, squared_errors, rate), rate)
