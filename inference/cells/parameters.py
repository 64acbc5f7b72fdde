"""Point estimates of the few numbers on which readings depend nonlinearly: blur, hardening, the axis, class means."""

from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from gmp_model import InputError
from gmp_model.physics_sites import Prior
from inference.cells import forward
from inference.cells.state import Target
from inference.core.arrays import as_array

_MOST_STEPS = 6
# This many readings are enough to estimate a dozen parameters.
_ENOUGH_READINGS = 15_000
# Each point estimate's first value and its bounds. At a hardening of zero the gradient vanishes, so the search would
# stay there. Its upper bound is a factor of five across the spectrum: more would mimic the shapes of small parts.
_SOUGHT = {
    "blur_variance": (0.25, 0, 6),
    "fringes": (0.5, 0, 30),
    "scatter": (0.02, 0, 0.3),
    "axis_shift": (0, -1, 1),
    "hardening": (0.15, 0.02, 0.6),
    "hardening_shares": (0.5, 0, 1),
    "spectrum": (0, -0.8, 0.8),
}


def search_prior(target: Target) -> Prior:
    """The prior, truncated to the bounds of the search. A uniform prior is given its own finite sd."""
    prior = Prior._make(np.array(part) for part in target.prior)
    for name, (_, least, most) in _SOUGHT.items():
        for part, bound, tighter in ((prior.least, least, np.maximum), (prior.most, most, np.minimum)):
            if (own := target.setting.named(part).get(name)) is not None:
                own[...] = tighter(own, bound)
    return prior._replace(std=proper_stds(target))


def proper_stds(target: Target) -> Any:
    prior: Any = target.prior
    return np.where(np.isinf(prior.std), (prior.most - prior.least) / 12**0.5, prior.std)


def named_mask(target: Target, *names: str) -> np.ndarray:
    """Which of the parameters belong to these sites."""
    found = np.zeros(target.is_free.size, bool)
    for name, own in target.setting.named(found).items():
        own[...] = name in names
    return found


def first_guess(target: Target, means: np.ndarray) -> np.ndarray:
    guess, calibrated = target.prior.centre.copy(), target.model.physics.calibration or {}  # type: ignore[union-attr]
    for name, own in target.setting.named(guess).items():
        own[...] = means if name == "means" else own if name in calibrated else _SOUGHT.get(name, (0,))[0]
    return guess


def stride_of(data: Any) -> int:
    """The step between the views that are used, so that about `_ENOUGH_READINGS` remain."""
    return max(1, min(data.size // _ENOUGH_READINGS, len(data) // 3))


def gram(target: Target, parameters: np.ndarray, paths: Any, weights: np.ndarray, stride: int) -> np.ndarray:
    """The Gauss-Newton Hessian of the data's misfit, estimated from one view in every `stride`."""
    columns = forward.differences(target.setting, as_array(parameters), as_array(np.asarray(paths)[:, ::stride]))[1]
    return gram_of(np.asarray(columns), stride * weights[::stride]) * np.outer(target.is_free, target.is_free)


def gram_of(columns: Any, weights: np.ndarray) -> np.ndarray:
    total = np.zeros((len(columns),) * 2)
    # View by view, so that no copy of the columns is held in double precision.
    for part in np.array_split(np.arange(len(weights)), min(1 + weights.size // 2**16, len(weights))):
        window = slice(part[0], part[-1] + 1)
        roots = np.sqrt(weights[window], dtype=float)
        rows = np.stack([(column[window] * roots).ravel() for column in columns])
        total += rows @ rows.T
    return total


def refit(target: Target, start: np.ndarray, prior: Prior, paths: Any, data: Any, weights: np.ndarray) -> np.ndarray:
    """Towards the posterior mode for these `data`, by Levenberg-Marquardt steps that keep within the bounds.

    The damping holds back what the data hardly fix, such as each class's hardening while the edges are still wrong.
    SciPy's `least_squares` goes all the way, which left 1.7 times the RMSE on a simulated cone of 48^3.
    """
    stride, free = stride_of(data), target.is_free
    paths, data = as_array(np.asarray(paths)[:, ::stride]), np.asarray(data)[::stride]
    weights = stride * np.asarray(weights[::stride], float).ravel()
    point, precision = np.clip(start, prior.least, prior.most), np.asarray(prior.std) ** -2

    def assess(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost, minus its gradient, and its Gauss-Newton Hessian."""
        predicted, columns = forward.differences(target.setting, as_array(point), paths)
        residual = np.subtract(data, predicted, dtype=float).ravel()
        rows = np.array(columns, float).reshape(point.size, -1) * free[:, None]
        if not (np.isfinite(rows).all() and np.isfinite(residual @ weights)):
            return np.inf, point, point
        misfit, pull, curvature = weights @ residual**2 / 2, rows @ (weights * residual), (rows * weights) @ rows.T
        offset = (point - prior.centre) * free
        return misfit + precision @ offset**2 / 2, pull - precision * offset, curvature + np.diag(precision)

    (cost, pull, curvature), damping = assess(point), 10.0
    if np.isinf(cost):
        raise InputError("The numbers overflowed. If the readings are counts, add --counts; or else try --quick.")
    for _ in range(_MOST_STEPS):
        # The second term covers the rounding of the sums over the data.
        root = np.linalg.cholesky(curvature + np.diag(damping * precision + 1e-4 * np.diag(curvature))).T
        bounds = prior.least - point, prior.most - point + 1e-12
        trial = point + free * lsq_linear(root, np.linalg.solve(root.T, pull), bounds, "bvls").x
        if (gain := cost - (found := assess(trial))[0]) > 0:
            point, (cost, pull, curvature) = trial, found
        if 0 <= gain < 1:
            break
        damping *= 0.25 if gain > 0 else 30
    return np.clip(point, prior.least, prior.most)
