"""Mean-field VBA on cells.

q(z) gives each cell a label and one rival. Given the labels, a voxel's value is normal about the mean of its cells'
classes and their shading, so q(f|z) follows the labels. Each noise precision is Gamma. The parameters and the smooth
fields are point estimates of the same free energy, in which the readings are linearised about their mean.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model.physics_sites import Prior
from inference.cells import fields as smooth
from inference.cells import forward, gaussian, noise, parameters, undeclared
from inference.cells.gaussian import Linear, System, Unknowns
from inference.cells.kernel.sums import sum_of_products
from inference.cells.labels import Labels
from inference.cells.noise import Noise
from inference.cells.state import Matter, Point, Setting, Target
from inference.core.arrays import as_array
from inference.core.by_class import ByClass

_SOLVER_STEPS = 4
# A cell away from any edge is weighed only where the back-projected residual promises it this many nats.
_PROMISING = 2.5
# Misplaced edges leave a residual that promises something everywhere. Where each cell is dear to weigh, a sweep takes
# only the most promising, up to this share of the voxels. Set on the tooth, and checked on a wide slice of the rock.
_MOST_PROMISING = 0.02


class State(NamedTuple):
    point: Point
    labels: Labels
    noise: Noise


class Step(NamedTuple):
    """What one solve of the Gaussian model found."""

    point: Point
    """Its `white` is as yet unchanged."""
    voxels: Array
    residual: Array
    system: System
    is_pinned: np.ndarray
    """Which parameters press against a bound."""


def step(target: Target, state: State, count: int) -> tuple[State, float]:
    """The sweep of number `count`, and the free energy after it, less a constant. `state` is left as it was."""
    setting, problem, labels, point = target.setting, target.setting.problem, state.labels.copy(), state.point
    weights, matter = state.noise.weights(problem), forward.with_deviations(setting, point, labels.matter())
    linear = gaussian.linear_model(setting, point, matter, weights)
    # The start has just moved the point, and the first sweep only finds the free energy to go on from.
    if count:
        found = fit_continuous(target, point, matter, linear, parameters.search_prior(target), 0.0, _SOLVER_STEPS)
        point = found.point._replace(white=np.asarray(found.voxels / voxel_stds(point, matter.shares)))
        del found
        matter = forward.with_deviations(setting, point, matter)
        point, matter = fit_undeclared(target, point, matter, linear, count)
    variances = fit_labels(target, labels, point, matter, linear, count)
    matter = labels.matter()
    of_excess, of_undeclared = undeclared.mean_field(target, point.excess, linear.voxel_curvatures)
    of_white, of_readings = white_variances(setting, point, matter, linear, of_excess)
    errors = noise.errors_of(
        problem, forward.residuals(setting, point, matter.paths), variances + np.asarray(of_readings)
    )
    fitted = noise.update(problem, errors, float(state.noise.rate))
    squares = sum(sum_of_products(each, each) for each in (point.white, point.coefficients))
    of_white = np.asarray(of_white)
    energy = (
        noise.log_density(problem, errors, float(fitted.rate))
        + labels.log_prior
        + of_undeclared
        + (np.sum(np.log(of_white) + 1 - of_white, dtype=float) - squares) / 2
        + target.log_prior(np.asarray(point.parameters, float), np.asarray(point.field_stds, float))
    )
    return State(point, labels, fitted), float(energy)


def fit_labels(
    target: Target, labels: Labels, point: Point, matter: Matter, linear: Linear, number: int, count: int = 1,
    coupling_scale: float = 1.0,
) -> Any:  # fmt: skip
    """The closed-form update of each cell's q(z) in turn. Returns the variance that they leave in each reading."""
    weights, rng = np.asarray(linear.weights), np.random.default_rng(number)
    given = _gradient(target.setting, point, matter, linear), linear.voxel_curvatures, point.means
    values, promise = map(np.asarray, _hints(*given, target.model.cells.count))
    is_dear = target.setting.problem.is_large and not labels.layout.bands
    least = max(_PROMISING, np.quantile(promise, 1 - _MOST_PROMISING)) if is_dear else _PROMISING
    hints = np.where((promise > least)[..., None], values, 0).astype(np.float32, copy=False).ravel()
    return labels.sweep(point, matter, weights, rng, count, hints=hints, coupling_scale=coupling_scale).variances


def fit_undeclared(target: Target, point: Point, matter: Matter, linear: Linear, number: int) -> tuple[Point, Matter]:
    if point.excess is None:
        return point, matter
    gradient = np.asarray(_gradient(target.setting, point, matter, linear))
    hessian, is_empty = undeclared.Hessian.of(linear), undeclared.empty_voxels(target, matter.shares)
    excess = undeclared.climb(target, point.excess, gradient, hessian, is_empty, np.random.default_rng(number))
    if np.array_equal(excess, point.excess):
        return point, matter
    point = point._replace(excess=excess)
    return point, forward.with_deviations(target.setting, point, matter)


def fit_continuous(
    target: Target, point: Point, matter: Matter, linear: Linear, prior: Prior, on_edges: Any, num_steps: int,
    is_pinned: Any = None,
) -> Step:  # fmt: skip
    """The parameters, the fields and the voxels' values together. `on_edges` adds to the voxels' variance."""
    setting, weights, now = target.setting, np.asarray(linear.weights), np.asarray(point.parameters, float)
    predicted, columns = forward.differences(setting, point.parameters, matter.paths)
    if is_pinned is None:
        is_pinned = np.isclose(now, prior.least, atol=1e-3) | np.isclose(now, prior.most, atol=1e-3)
    is_held = is_pinned | ~target.is_free
    precisions = np.asarray(prior.std) ** -2
    inverse = gaussian.parameter_inverse(
        parameters.gram_of(np.asarray(columns), weights) * np.outer(target.is_free, target.is_free),
        precisions + 1e12 * is_held,
    )
    stds = voxel_stds(point, matter.shares)
    of_fields = smooth.for_each_coefficient(setting.fields, np.asarray(point.field_stds) ** -2.0, np)
    priors = Unknowns(_inverse_variance(stds, on_edges), as_array(precisions), as_array(of_fields))
    system = System(linear, matter.shares, columns, priors, as_array(inverse * np.outer(~is_held, ~is_held)))

    start = Unknowns(stds * point.white, as_array(0 * now), as_array(point.scaled(setting.fields, np)))
    residual, centre = forward.residuals(setting, point, matter.paths), as_array(prior.centre - now)
    found, residual, _ = gaussian.solve(setting, system, start, residual, centre, num_steps, False)

    # The linear step may overshoot the bounds or the curve, so the parameters are fitted to what that step predicts.
    change = np.asarray(found.parameters, float)
    aimed = np.asarray(predicted) + np.tensordot(np.asarray(found.parameters), np.asarray(columns), 1)
    moved = parameters.refit(target, now, prior._replace(centre=now + change), matter.paths, aimed, weights)
    residual = residual + (aimed - np.asarray(forward.predict(setting, as_array(moved), matter.paths)))
    at_most, at_least = (np.isclose(moved, end, atol=1e-3) for end in (prior.most, prior.least))
    coefficients = np.asarray(found.fields) / smooth.for_each_coefficient(setting.fields, point.field_stds, np)
    point = point._replace(parameters=moved.astype(point.parameters.dtype), coefficients=coefficients)
    return Step(point, found.voxels, residual, system, change * (at_most - 1.0 * at_least) > 0)


@jax.jit
def voxel_stds(point: Point, shares: ByClass) -> Array:
    return (shares * ByClass(point.class_stds)).over_classes()


@jax.jit
def _inverse_variance(stds: Array, more: Any) -> Array:
    return 1 / (stds**2 + more)


@jax.jit
def white_variances(
    setting: Setting, point: Point, matter: Matter, linear: Linear, more: Any = 0.0
) -> tuple[Array, Array]:
    """The closed-form variance of each voxel's deviation, over its prior's; what they and `more` add to readings."""
    squares = voxel_stds(point, matter.shares) ** 2
    relative = 1 / (1 + squares * linear.voxel_curvatures)
    return relative, linear.squares_kept * linear.slope**2 * setting.problem.forward_squared(squares * relative + more)


def _gradient(setting: Setting, point: Point, matter: Matter, linear: Linear) -> Array:
    return _back_projected(linear, setting.problem, forward.residuals(setting, point, matter.paths))


_back_projected = jax.jit(Linear.gradient)


@jax.jit
def _hints(gradient: Array, curvature: Array, means: Array, count: int) -> tuple[Array, Array]:
    """For one cell of each voxel: the gradient and curvature of its value, and the most that a change may gain."""
    gradient, curvature = gradient / count, curvature / count**2
    step = jnp.minimum(jnp.abs(gradient) / (curvature + 1e-20), jnp.ptp(means))
    return jnp.stack([gradient, curvature], axis=-1), step * (jnp.abs(gradient) - step * curvature / 2)
