"""From a point and its labels to the readings, and their derivatives.

`detector` computes them for the usual instrument, and `traced` for any other.
"""

from typing import Any

import jax
import numpy as np

from inference.cells import detector, traced
from inference.cells.detector import Detector
from inference.cells.deviations import Deviations
from inference.cells.kernel.sums import sum_of_products
from inference.cells.state import Matter, Point, Setting
from inference.cells.traced import NUDGE, Linearised
from inference.core.problem import Problem

__all__ = ["NUDGE"]

_project, _back_project = jax.jit(Problem.forward), jax.jit(Problem.adjoint)


def with_deviations(setting: Setting, point: Point, matter: Matter) -> Matter:
    """`matter`, with the last of its paths brought up to date."""
    return matter.with_last_path(_project(setting.problem, Deviations(setting, point).mixed(matter.shares)))


def predict(setting: Setting, parameters: Any, paths: Any) -> Any:
    """The readings, before the detector's offsets and each view's air."""
    if not detector.suits(setting):
        return traced.predict(setting, parameters, paths)
    return Detector(setting, parameters).read(paths).left


def residuals(setting: Setting, point: Point, paths: Any) -> Any:
    if not detector.suits(setting):
        return traced.residuals(setting, point, paths)
    return Detector(setting, point.parameters).read(paths, point).left


def misfit(residual: Any, weights: Any) -> float:
    """Half the weighted sum of squares. Its differences count to a tenth, which single precision would lose."""
    return sum_of_products(weights, residual, residual) / 2


def parameter_gradient(setting: Setting, point: Point, paths: Any, weights: Any) -> tuple[Any, Any]:
    """The residuals, and the gradient of the log likelihood."""
    if not detector.suits(setting):
        return traced.parameter_gradient(setting, point, paths, weights)
    found = Detector(setting, point.parameters).read(paths, point, "on_parameters", weights=weights)
    return found.left, found.on_parameters


def field_gradient(setting: Setting, point: Point, matter: Matter, weights: Any) -> tuple[Any, Any, Point]:
    """The residuals, the deviations' line integrals, and the gradient of the log likelihood for the fields."""
    if not detector.suits(setting):
        return traced.field_gradient(setting, point, matter, weights)
    deviations, own, weights = Deviations(setting, point), Detector(setting, point.parameters), np.asarray(weights)
    last = np.asarray(_project(setting.problem, deviations.mixed(matter.shares)))
    found = own.read(matter.paths, point, "on_deviation", weights=weights, deviation=last)
    on_voxels = _back_project(setting.problem, found.on_deviation)
    return found.left, last, deviations.gradient(matter.shares, on_voxels, weights * found.left)


def differences(setting: Setting, parameters: Any, paths: Any) -> tuple[Any, Any]:
    """What is predicted, and how it follows each parameter."""
    if not detector.suits(setting):
        return traced.differences(setting, parameters, paths)
    predicted, parameters = predict(setting, parameters, paths), np.asarray(parameters)
    columns = np.empty_like(predicted, shape=(parameters.size, *predicted.shape))
    for column, nudge in zip(columns, NUDGE * np.eye(parameters.size), strict=True):
        np.subtract(predict(setting, parameters + nudge, paths), predicted, out=column)
        column *= 1 / NUDGE
    return predicted, columns


def deviation_slope(setting: Setting, parameters: Any, paths: Any) -> Any:
    """How much each reading grows with the deviations' line integral, which hardening makes less than one."""
    if "hardening" not in dict(setting.sizes):
        return 1.0
    if not detector.suits(setting):
        return traced.deviation_slope(setting, parameters, paths)
    own, last = Detector(setting, parameters, is_spread=False), np.asarray(paths)[-1]
    nudge = last.dtype.type(NUDGE / float(setting.unit))
    return (own.read(paths, deviation=last + nudge).left - own.read(paths, deviation=last - nudge).left) / (2 * nudge)


def linearise(setting: Setting, point: Point, paths: Any, about: Any, residual: Any) -> Linearised:
    """`about` those paths, or with None the present ones. It leaves out the classes' deviations.

    A `residual` takes the place of the linear function's own.
    """
    return (_linearised if detector.suits(setting) else traced.linearise)(setting, point, paths, about, residual)


def _linearised(setting: Setting, point: Point, paths: Any, about: Any, residual: Any) -> Linearised:
    own, paths = Detector(setting, point.parameters), np.asarray(paths)
    found = own.read(paths if about is None else about, point if residual is None else None, "gains", "slopes")
    left, gains = found.left if residual is None else residual, found.gains
    if residual is None and about is not None:
        left -= gains * own.spread(np.sum(found.slopes * (paths - np.asarray(about)), axis=0))
    sizes = {axis: left.shape[axis] if own.is_spread and left.ndim + axis > 0 else 1 for axis in (-2, -1)}
    spreads = (own.spread_along(axis, traced.combs(size).astype(gains.dtype)) for axis, size in sizes.items())
    return Linearised(np.moveaxis(found.slopes, 0, -1), gains, left, *spreads)
