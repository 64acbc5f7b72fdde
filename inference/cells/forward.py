"""From a point and its labels to the readings, and their derivatives.

`detector` computes them for the usual instrument, and `traced` for any other.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inference.cells import detector, traced
from inference.cells import fields as smooth
from inference.cells.detector import Block, Detector
from inference.cells.state import Matter, Point, Setting
from inference.cells.traced import NUDGE, Linearised, class_deviations
from inference.core.by_class import ByClass

__all__ = ["NUDGE", "class_deviations"]

_deviation_paths = jax.jit(traced.deviation_paths)


def with_deviations(setting: Setting, point: Point, matter: Matter) -> Matter:
    """`matter`, with the last of its paths brought up to date."""
    return matter.with_last_path(_deviation_paths(setting, point, matter.shares))


def predict(setting: Setting, parameters: Any, paths: Any) -> Any:
    """The readings, before the detector's offsets and each view's air."""
    if not detector.suits(setting):
        return traced.predict(setting, parameters, paths)
    return Detector(setting, parameters).predict(paths)


def residuals(setting: Setting, point: Point, paths: Any) -> Any:
    if not detector.suits(setting):
        return traced.residuals(setting, point, paths)
    left = _less_offsets(setting, point)
    left -= predict(setting, point.parameters, paths)
    return left


def misfit(residual: Any, weights: Any) -> float:
    """Half the weighted sum of squares. Its differences count to a tenth, which single precision would lose."""
    residual = np.asarray(residual)
    return float(np.sum(weights * residual * residual, dtype=float)) / 2


def parameter_gradient(setting: Setting, point: Point, paths: Any, weights: Any) -> tuple[Any, Any]:
    """The residuals, and the gradient of the log likelihood."""
    if not detector.suits(setting):
        return traced.parameter_gradient(setting, point, paths, weights)
    own, left, weights = Detector(setting, point.parameters), _less_offsets(setting, point), np.asarray(weights)

    def pulled(views: slice, block: Block) -> np.ndarray:
        left[views] -= block.readings
        return block.to_parameters(weights[views] * left[views])

    return left, np.sum(own.for_each_block(paths, pulled), axis=0)


def field_gradient(setting: Setting, point: Point, matter: Matter, weights: Any) -> tuple[Any, Any, Point]:
    """The residuals, the deviations' line integrals, and the gradient of the log likelihood for the fields."""
    if not detector.suits(setting):
        return traced.field_gradient(setting, point, matter, weights)
    paths, left = with_deviations(setting, point, matter).paths, _less_offsets(setting, point)
    (on_readings, on_deviation), weights = np.empty_like(left, shape=(2, *left.shape)), np.asarray(weights)

    def pull(views: slice, block: Block) -> None:
        left[views] -= block.readings
        on_readings[views] = weights[views] * left[views]
        on_deviation[views] = block.to_deviation(on_readings[views])

    Detector(setting, point.parameters).for_each_block(paths, pull)
    return left, paths[-1].copy(), to_fields(setting, point, matter.shares, on_deviation, on_readings)


def differences(setting: Setting, parameters: Any, paths: Any) -> tuple[Any, Any]:
    """What is predicted, and how it follows each parameter."""
    if not detector.suits(setting):
        return traced.differences(setting, parameters, paths)
    predicted, parameters = predict(setting, parameters, paths), np.asarray(parameters)
    columns = np.empty_like(predicted, shape=(parameters.size, *predicted.shape))
    for column, nudge in zip(columns, NUDGE * np.eye(parameters.size), strict=True):
        np.divide(predict(setting, parameters + nudge, paths) - predicted, NUDGE, out=column)
    return predicted, columns


def deviation_slope(setting: Setting, parameters: Any, paths: Any) -> Any:
    """How much each reading grows with the deviations' line integral, which hardening makes less than one."""
    if "hardening" not in dict(setting.sizes):
        return 1.0
    if not detector.suits(setting):
        return traced.deviation_slope(setting, parameters, paths)
    return np.concatenate(Detector(setting, parameters).for_each_block(paths, lambda _, own: own.deviation_slopes()))


def linearise(setting: Setting, point: Point, paths: Any, about: Any, residual: Any, are_alike: bool) -> Linearised:
    """`about` those paths, or with None the present ones. A `residual` takes the place of the linear function's own.

    `are_alike` if all classes have the same deviations.
    """
    found = (_linearised if detector.suits(setting) else traced.linearise)(setting, point, paths, about, residual)
    return found._replace(deviations=None if are_alike else _stacked_deviations(setting, point))


def _linearised(setting: Setting, point: Point, paths: Any, about: Any, residual: Any) -> Linearised:
    own, paths = Detector(setting, point.parameters), np.asarray(paths)
    left = _less_offsets(setting, point) if residual is None else residual
    slopes, gains = np.empty_like(paths, shape=(*left.shape, len(paths))), np.empty_like(paths[0])

    def fill(views: slice, block: Block) -> None:
        by_path, gains[views] = block.slopes(), block.gains
        for path, values in enumerate(by_path):
            slopes[views, ..., path] = values
        if residual is None:
            left[views] -= block.readings
        if residual is None and about is not None:
            left[views] -= gains[views] * own.spread(np.sum(by_path * (paths[:, views] - about[:, views]), axis=0))

    own.for_each_block(paths if about is None else about, fill)
    is_spread = own.constants.shift.size or own.constants.blur.size
    sizes = {axis: left.shape[axis] if is_spread and left.ndim + axis > 0 else 1 for axis in (-2, -1)}
    spreads = (own.spread_along(axis, traced.combs(size).astype(gains.dtype)) for axis, size in sizes.items())
    return Linearised(slopes, gains, left, *spreads)


def _less_offsets(setting: Setting, point: Point) -> np.ndarray:
    """The data, less the detector's offsets and each view's air."""
    data, scaled = np.asarray(setting.problem.data), point.scaled(setting.fields, np)
    offsets, air = (
        np.asarray(smooth.total(setting.fields, scaled, site, np), data.dtype) for site in ("offsets", "air")
    )
    left = data - offsets
    left -= air.reshape(-1, *[1] * (data.ndim - 1))
    return left


@jax.jit
def to_fields(setting: Setting, point: Point, shares: ByClass, on_deviation: Array, on_readings: Array) -> Point:
    """The gradient for the fields, from those for the deviations' line integrals and for the readings."""

    def effects(rest: Point) -> Array:
        whole = rest._replace(parameters=point.parameters, excess=point.excess)
        of_offsets = jnp.sum(on_readings * smooth.on_data(setting.fields, whole.scaled(setting.fields), shape))
        return of_offsets + jnp.sum(on_deviation * traced.deviation_paths(setting, whole, shares))

    shape = on_readings.shape
    return jax.grad(effects)(point._replace(parameters=None, excess=None))


@jax.jit
def _stacked_deviations(setting: Setting, point: Point) -> Array:
    return jnp.stack(class_deviations(setting, point).parts, axis=-1)
