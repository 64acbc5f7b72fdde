"""The functions of `forward` in JAX, from the formulas of `gmp_model.instrument`. They serve every instrument."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model import few_counts, instrument
from gmp_model.physics_sites import never_below_empty
from inference.cells import fields as smooth
from inference.cells.state import Matter, Point, Setting
from inference.core.by_class import ByClass

# The step of the finite differences, for parameters whose scale is near one. They are used because `jax.jacfwd` took
# about four times as long both to compile and to run, for 14 parameters and 15,000 readings.
NUDGE = 0.01


def class_deviations(setting: Setting, point: Point) -> ByClass:
    """How far each class's value departs from its mean, in each voxel."""
    shading = smooth.shading(setting.fields, point.scaled(setting.fields), setting.problem.known_means)
    found = shading + ByClass(point.class_stds) * point.white
    if point.excess is None:
        return found
    return found + ByClass(never_below_empty(point.excess, known) for known in setting.problem.known_means)


def deviation_paths(setting: Setting, point: Point, shares: ByClass) -> Array:
    return setting.problem.forward((shares * class_deviations(setting, point)).over_classes())


def _signal(
    setting: Setting, parameters: Array, paths: Any, held: Any = None
) -> tuple[Array, instrument.InstrumentParameters]:
    """`held` are values by name, in place of those among the `parameters`."""
    response = instrument.beyond_cells(
        setting.named(parameters) | (held or {}), setting.cell_spread, setting.light_floor
    )
    means = response.pop("means")
    *lengths, deviation = (setting.unit * path for path in paths)
    integrals = [mean * length for mean, length in zip(means, lengths, strict=True)]
    return instrument.signal(integrals, response, means, deviation, setting.transmission), response


@jax.jit
def predict(setting: Setting, parameters: Array, paths: Any, held: Any = None) -> Array:
    arriving, response = _signal(setting, parameters, paths, held)
    detected = instrument.spread(arriving, response)
    return instrument.read_out(detected, arriving, response, setting.transmission) / setting.unit


def left_by(setting: Setting, point: Point, predicted: Array) -> Array:
    """The residuals, once the offsets, the air and the views' shifts are added to what is `predicted`."""
    data, scaled = setting.problem.data, point.scaled(setting.fields)
    if smooth.has_motion(setting.fields):
        predicted += smooth.of_motion(setting.fields, scaled, instrument.slopes_along_rows(predicted))
    offsets, unit = smooth.on_data(setting.fields, scaled, data.shape), setting.unit
    if setting.light_floor is None:
        return data - offsets - predicted
    return few_counts.residuals(unit * data, unit * predicted, unit * offsets, setting.light_floor) / unit


def _left_with_slopes(setting: Setting, point: Point, predicted: Array) -> tuple[Array, Array | float]:
    """The residuals, and how much each falls as its prediction rises. That is one unless counts are few."""
    if setting.light_floor is None:
        return left_by(setting, point, predicted), 1.0
    return jax.jvp(partial(left_by, setting, point), [predicted], [-jnp.ones_like(predicted)])


@jax.jit
def residuals(setting: Setting, point: Point, paths: Any) -> Array:
    return left_by(setting, point, predict(setting, point.parameters, paths))


@jax.jit
def parameter_gradient(setting: Setting, point: Point, paths: Array, weights: Array) -> tuple[Array, Array]:
    held = {name: value for name, value in setting.named(point.parameters).items() if name == "blur_variance"}
    predicted, backward = jax.vjp(lambda parameters: predict(setting, parameters, paths, held), point.parameters)
    residual, slopes = _left_with_slopes(setting, point, predicted)
    pull = weights * residual * slopes
    (gradient,) = backward(pull)
    if not held:
        return residual, gradient
    # The derivative for a filter's taps takes several times as long as all the rest, and a proposal needs no exact one.
    nudged = predict(setting, point.parameters, paths, {"blur_variance": held["blur_variance"] + NUDGE / 10})
    place = setting.named(np.arange(gradient.size))["blur_variance"]
    return residual, gradient.at[place].set(jnp.sum(pull * (nudged - predicted)) / (NUDGE / 10))


@jax.jit
def field_gradient(setting: Setting, point: Point, matter: Matter, weights: Array) -> tuple[Array, Array, Point]:
    def residual_at(rest: Point) -> tuple[Array, Array]:
        whole = rest._replace(parameters=point.parameters, excess=point.excess)
        deviation = deviation_paths(setting, whole, matter.shares)
        return residuals(setting, whole, [*matter.paths[:-1], deviation]), deviation

    free = point._replace(parameters=None, excess=None)
    residual, backward, deviation = jax.vjp(residual_at, free, has_aux=True)
    return residual, deviation, backward(-weights * residual)[0]


@jax.jit
def differences(setting: Setting, parameters: Array, paths: Array) -> tuple[Array, Array]:
    # The first pass nudges nothing. One code serves all, so a number with no effect gets a column of exact zeros.
    def add_column(place: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        nudged = predict(setting, parameters + NUDGE * (jnp.arange(parameters.size) == place), paths)
        predicted = jnp.where(place < 0, nudged, found[0])
        return predicted, jax.lax.dynamic_update_index_in_dim(found[1], (nudged - predicted) / NUDGE, place, 0)

    blank = jnp.zeros_like(paths[0])
    columns = jnp.broadcast_to(blank, (parameters.size, *blank.shape))
    return jax.lax.fori_loop(-1, parameters.size, add_column, (blank, columns))


@jax.jit
def deviation_slope(setting: Setting, parameters: Array, paths: Array) -> Array:
    def unblurred(deviation: Array) -> Array:
        arriving, response = _signal(setting, parameters, [*paths[:-1], deviation])
        return instrument.read_out(arriving, arriving, response, setting.transmission) / setting.unit

    return jax.jvp(unblurred, [paths[-1]], [jnp.ones_like(paths[-1])])[1]


class Linearised(NamedTuple):
    """The readings as a linear function of the paths: see `kernel.changes`."""

    slopes: Any
    """The path axis is last."""
    gains: Any
    """How each reading follows its blurred signal."""
    residual: Any
    row_spread: Any
    column_spread: Any
    """What becomes of `COMBS` combs, in each of which one row or column in so many is lit."""
    deviations: Any = None
    """(*voxel, class), unless all classes have the same."""


COMBS = 2 * instrument.BLUR_REACH + 3


def combs(size: int) -> np.ndarray:
    return np.arange(size) % COMBS == np.arange(COMBS)[:, None]


@jax.jit
def linearise(setting: Setting, point: Point, paths: Array, about: Array | None, residual: Array | None) -> Linearised:
    reference = paths if about is None else about
    arriving, backward, response = jax.vjp(partial(_signal, setting, point.parameters), list(reference), has_aux=True)
    (slopes,), detected = backward(jnp.ones_like(arriving)), instrument.spread(arriving, response)

    def read(detected: Array) -> Array:
        return instrument.read_out(detected, arriving, response, setting.transmission) / setting.unit

    predicted, gains = jax.jvp(read, [detected], [jnp.ones_like(detected)])
    left, of_residuals = _left_with_slopes(setting, point, predicted)
    gains *= of_residuals
    if about is not None:
        moved = jnp.sum(jnp.stack(slopes) * (paths - about), axis=0)
        left -= gains * instrument.spread(moved, response)

    def spread_along(axis: int, parts: instrument.InstrumentParameters) -> Array:
        size = arriving.shape[axis] if parts and arriving.ndim + axis > 0 else 1
        if size > 1 and "blur_variance" in parts:
            parts = parts | {"blur_variance": parts["blur_variance"][axis]}
        return instrument.spread(jnp.asarray(combs(size), float), parts) if size > 1 else jnp.asarray(combs(1), float)

    return Linearised(
        jnp.stack(slopes, axis=-1),
        gains,
        left if residual is None else residual,
        spread_along(-2, {name: value for name, value in response.items() if name != "axis_shift"}),
        spread_along(-1, response),
    )
