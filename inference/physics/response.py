"""The few numbers on which readings depend nonlinearly: blur, hardening, the axis, and shifts of the class means."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.optimize import lsq_linear

from gmp_model import physics as priors
from gmp_model.instrument import NUM_ENERGIES, Response, readings
from gmp_model.physics import Physics
from inference.core.problem import Problem

_MOST_STEPS = 6
# The readings do not move with the hardening at zero, from where it could never return.
_LEAST_HARDENING = 0.02


class Prior(NamedTuple):
    """Of each number: where it starts, a Gaussian prior, and its bounds."""

    start: Any
    centre: Any
    std: Any
    least: Any = -np.inf
    most: Any = np.inf


class Paths(NamedTuple):
    """What the readings follow from, in the problem's units."""

    integrals: list[Array]
    """Of each material, for a thin layer."""
    lengths: list[Array]
    """How those grow with the class's mean: zero where it is known."""
    class_means: Array
    unit: Array
    """The line integral that one of the problem's units of data is."""


def response_priors(physics: Physics, problem: Problem, class_means: Array) -> dict[str, Prior]:
    """By name. `shifts` are those of the class means from where they are now."""
    each, offsets = np.ones(problem.num_classes), np.asarray(problem.mean_loc - class_means)
    found: dict = {"shifts": Prior(0 * each, offsets, each * np.sqrt(problem.mean_variance))}
    if physics.blur:
        found["blur_variance"] = Prior(0.1, 0, priors.BLUR_VARIANCE_SCALE, 0, 6)
    if physics.axis:
        found["axis_shift"] = Prior(0, 0, priors.AXIS_SCALE, -1, 1)
    if physics.hardening:
        found["hardening"] = Prior(0.15, 0, priors.HARDENING_SCALE, _LEAST_HARDENING, 1)
        # A uniform prior's own mean and sd.
        found["hardening_shares"] = Prior(each / 2, 0.5, 12**-0.5, 0, 1)
        found["spectrum"] = Prior(np.zeros(NUM_ENERGIES), 0, priors.SPECTRUM_SCALE)
    return found


def flat_priors(found: dict[str, Prior]) -> Prior:
    """Each field as one vector, in the order of `ravel_pytree`."""
    columns = zip(*(np.broadcast_arrays(*found[name]) for name in sorted(found)), strict=True)
    return Prior._make(np.concatenate([np.ravel(part) for part in column]).astype(float) for column in columns)


def predict(paths: Paths, response: Response) -> Array:
    moved = [
        path + shift * length
        for path, shift, length in zip(paths.integrals, response["shifts"], paths.lengths, strict=True)
    ]
    return readings([paths.unit * path for path in moved], response, paths.class_means) / paths.unit


def jacobian(paths: Paths, response: Response) -> Array:
    """(number, *data), in the order of `ravel_pytree`."""
    flat, unravel = ravel_pytree(response)
    return jax.vmap(jax.linearize(lambda flat: predict(paths, unravel(flat)), flat)[1])(jnp.eye(flat.size))


def slope(paths: Paths, response: Response) -> Array | float:
    """How much each reading grows with its line integral, for the mix of materials along its ray."""
    if "hardening" not in response:
        return 1.0
    sharp = {name: value for name, value in response.items() if name not in ("blur_variance", "axis_shift")}
    depths = [paths.unit * jnp.abs(path) + 1e-5 for path in paths.integrals]
    return jax.jvp(lambda depths: readings(depths, sharp, paths.class_means), [depths], [depths])[1] / sum(depths)


def refit(paths: Paths, response: Response, prior: Prior, target: Array, weights: Array) -> Response:
    """The posterior mode for these readings, by Levenberg-Marquardt steps that keep within the bounds."""
    flat, unravel = ravel_pytree(response)
    point, precision = np.clip(np.asarray(flat, float), prior.least, prior.most), prior.std**-2

    def assess(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        parts = _normal_equations(paths, unravel(jnp.asarray(point, flat.dtype)), target, weights)
        misfit, pull, curvature = (np.asarray(part, float) for part in parts)
        offset = point - prior.centre
        return misfit + precision @ offset**2 / 2, pull - precision * offset, curvature + np.diag(precision)

    (cost, pull, curvature), damping = assess(point), 10.0
    for _ in range(_MOST_STEPS):
        # The second term covers the rounding of the sums over the data.
        root = np.linalg.cholesky(curvature + np.diag(damping * precision + 1e-4 * np.diag(curvature))).T
        bounds = prior.least - point, prior.most - point + 1e-12
        trial = point + lsq_linear(root, np.linalg.solve(root.T, pull), bounds, "bvls").x
        if (gain := cost - (found := assess(trial))[0]) > 0:
            point, (cost, pull, curvature) = trial, found
        if 0 <= gain < 1:
            break
        damping *= 0.25 if gain > 0 else 30
    return unravel(jnp.asarray(point, flat.dtype))


@jax.jit
def _normal_equations(paths: Paths, response: Response, target: Array, weights: Array) -> tuple[Array, Array, Array]:
    residual, weights = (target - predict(paths, response)).ravel(), weights.ravel()
    columns = jacobian(paths, response).reshape(-1, residual.size)
    return jnp.sum(weights * residual**2) / 2, columns @ (weights * residual), (columns * weights) @ columns.T
