"""The few numbers on which readings depend nonlinearly: blur, hardening, the axis, and shifts of the class means."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.optimize import lsq_linear

from gmp_model import InputError
from gmp_model import physics as priors
from gmp_model.instrument import NUM_ENERGIES, Response, log_attenuation_stds, readings
from gmp_model.physics import Physics
from inference.core.arrays import as_array
from inference.core.problem import Problem

_MOST_STEPS = 6
# For differences. Every number has a scale near one, and they compile and run in a third of a Jacobian's time.
_NUDGE = 0.01
# A dozen numbers need no more readings than this.
_ENOUGH_READINGS = 15_000
# The readings do not move with the hardening at zero, from where it could never return.
# The most is a factor of five across the spectrum. More would stand in for the unresolved shapes of small parts.
_LEAST_HARDENING, _MOST_HARDENING = 0.02, 0.6


class Prior(NamedTuple):
    """Of each number: where it starts, a Gaussian prior, and its bounds."""

    start: Any
    centre: Any
    std: Any
    least: Any = -np.inf
    most: Any = np.inf

    def times(self, centre: Any, precision: Any) -> "Prior":
        """With another Gaussian factor."""
        total = self.std**-2 + precision
        return self._replace(centre=(self.centre * self.std**-2 + centre * precision) / total, std=total**-0.5)


class Paths(NamedTuple):
    """What the readings follow from, in the problem's units."""

    integrals: list[Array]
    """Of each material, for a thin layer."""
    lengths: list[Array]
    """How those grow with the class's mean: zero where it is known."""
    class_means: Array
    unit: Array
    """The line integral that one of the problem's units of data is."""
    voxel_spread: Array


hardening_stds = jax.jit(log_attenuation_stds)


def response_priors(physics: Physics, problem: Problem, class_means: Array) -> dict[str, Prior]:
    """By name. `shifts` are those of the class means from where they are now."""
    each, offsets = np.ones(problem.num_classes), np.subtract(problem.mean_loc, np.asarray(class_means))
    found: dict = {"shifts": Prior(0 * each, offsets, each * np.sqrt(problem.mean_variance))}
    if physics.blur:
        found["blur_variance"] = Prior(0.25, 0, priors.BLUR_VARIANCE_SCALE, 0, 6)
    if physics.axis:
        found["axis_shift"] = Prior(0, 0, priors.AXIS_SCALE, -1, 1)
    if physics.air:
        found["air_level"] = Prior(0, 0, priors.AIR_LEVEL_SCALE)
    if physics.hardening:
        found["hardening"] = Prior(0.15, 0, priors.HARDENING_SCALE, _LEAST_HARDENING, _MOST_HARDENING)
        # A uniform prior's own mean and sd.
        least = priors.LEAST_HARDENING_SHARE
        found["hardening_shares"] = Prior(each / 2, (1 + least) / 2, (1 - least) * 12**-0.5, least, 1)
        found["spectrum"] = Prior(np.zeros(NUM_ENERGIES), 0, priors.SPECTRUM_SCALE, -0.8, 0.8)
    for name, value in (physics.calibration or {}).items():
        if name in found:
            if np.size(value) not in (1, size := np.size(found[name].start)):
                raise InputError(f"The calibration of {name} needs {size} numbers, not {np.size(value)}. Mend it.")
            value = np.broadcast_to(value, np.shape(found[name].start))
            found[name] = found[name]._replace(start=value, centre=value, std=priors.CALIBRATION_SCALES[name])
    return found


def flat_priors(found: dict[str, Prior]) -> Prior:
    """Each field as one vector, in the order of `ravel_pytree`."""
    columns = zip(*(np.broadcast_arrays(*found[name]) for name in sorted(found)), strict=True)
    return Prior._make(np.concatenate([np.ravel(part) for part in column]).astype(float) for column in columns)


@jax.jit
def predict(paths: Paths, response: Response) -> Array:
    moved = [
        path + shift * length
        for path, shift, length in zip(paths.integrals, response["shifts"], paths.lengths, strict=True)
    ]
    return readings([paths.unit * path for path in moved], response, paths.class_means, paths.voxel_spread) / paths.unit


@jax.jit
def linearise(paths: Paths, response: Response) -> tuple[Array, Array]:
    """The readings, and how they follow each number, in the order of `ravel_pytree`."""
    flat, unravel = ravel_pytree(response)

    # The first pass nudges nothing. One code serves all, so a number with no effect gets a column of exact zeros.
    def add_column(place: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        nudged = predict(paths, unravel(flat + _NUDGE * (jnp.arange(flat.size) == place)))
        predicted = jnp.where(place < 0, nudged, found[0])
        return predicted, jax.lax.dynamic_update_index_in_dim(found[1], (nudged - predicted) / _NUDGE, place, 0)

    blank = jnp.zeros_like(paths.integrals[0])
    return jax.lax.fori_loop(-1, flat.size, add_column, (blank, jnp.broadcast_to(blank, (flat.size, *blank.shape))))


def slope(paths: Paths, response: Response) -> Array | float:
    """How much each reading grows with its line integral, for the mix of materials along its ray."""
    if "hardening" not in response:
        return 1.0
    sharp = {
        name: value for name, value in response.items() if name not in ("blur_variance", "axis_shift", "air_level")
    }
    depths = [paths.unit * jnp.abs(path) + 1e-5 for path in paths.integrals]
    return jax.jvp(lambda depths: readings(depths, sharp, paths.class_means), [depths], [depths])[1] / sum(depths)


def refit(paths: Paths, response: Response, prior: Prior, target: Array, weights: Array) -> Response:
    """The posterior mode for these readings, by Levenberg-Marquardt steps that keep within the bounds."""
    stride = max(1, min(target.size // _ENOUGH_READINGS, len(target) // 3))
    arrays = paths.integrals, paths.lengths, target, weights
    integrals, lengths, target, weights = jax.tree.map(lambda array: as_array(np.asarray(array)[::stride]), arrays)
    paths, weights = paths._replace(integrals=integrals, lengths=lengths), stride * np.asarray(weights, float).ravel()
    point, precision = np.clip(flattened(response), prior.least, prior.most), prior.std**-2

    def assess(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        predicted, columns = linearise(paths, _unravelled(point, response))
        residual, rows = (
            np.subtract(target, predicted, dtype=float).ravel(),
            np.array(columns, float).reshape(point.size, -1),
        )
        if not (np.isfinite(rows).all() and np.isfinite(residual @ weights)):
            raise InputError("The numbers overflowed. If the readings are counts, add --counts; or else try --quick.")
        misfit, pull, curvature = weights @ residual**2 / 2, rows @ (weights * residual), (rows * weights) @ rows.T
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
    return jax.tree.map(as_array, _unravelled(point, response))


def flattened(response: Response) -> np.ndarray:
    """In the order of `ravel_pytree`."""
    return np.concatenate([np.asarray(response[name], float).ravel() for name in sorted(response)])


def _unravelled(flat: np.ndarray, like: Response) -> dict[str, Any]:
    names = sorted(like)
    parts = np.split(flat, np.cumsum([like[name].size for name in names])[:-1])
    return {
        name: part.reshape(like[name].shape).astype(like[name].dtype) for name, part in zip(names, parts, strict=True)
    }
