"""Point estimates of the few numbers on which readings depend nonlinearly: blur, hardening, the axis, class means."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from threadpoolctl import ThreadpoolController

from gmp_model import InputError
from gmp_model.physics_sites import Prior
from inference.cells import forward
from inference.cells.state import Target
from inference.core.arrays import as_array

_MOST_STEPS = 6
# A search should stop when a step gains less than one nat, but SciPy's tolerance is relative to the cost. Adding this
# many nats to the cost makes it absolute.
_BASE_COST = 1e6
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
    """The posterior mode for these `data` within the prior's bounds, by a few dogleg steps of least squares."""
    stride, free = stride_of(data), target.is_free & (prior.least < prior.most)
    paths, data = as_array(np.asarray(paths)[:, ::stride]), np.asarray(data)[::stride]
    roots = np.sqrt(stride * np.asarray(weights[::stride], float)).ravel()
    first, stds = np.clip(start, prior.least, prior.most).astype(float), np.asarray(prior.std)[free]

    def moved(steps: Any) -> np.ndarray:
        """The unknowns are steps from the start, in units of the prior's sds."""
        point = first.copy()
        point[free] += stds * steps
        return point

    @lru_cache(maxsize=1)
    def linearised(*steps: float) -> tuple[np.ndarray, np.ndarray]:
        """The whitened residuals of the readings and of the prior, and their Jacobian."""
        point = moved(steps)
        predicted, columns = forward.differences(target.setting, as_array(point), paths)
        rows = np.asarray(columns).reshape(point.size, -1)[free] * roots * stds[:, None]
        of_data = roots * np.subtract(predicted, data, dtype=float).ravel()
        # SciPy shortens a step that leads to NaN in the residuals, but does not look at the Jacobian.
        base = np.sqrt(2 * _BASE_COST) if np.isfinite(rows).all() else np.nan
        residuals = np.concatenate([of_data, (point - prior.centre)[free] / stds, [base]])
        return residuals, np.vstack([rows.T, np.eye(stds.size + 1, stds.size)])

    no_steps = np.zeros(stds.size)
    if not np.isfinite(linearised(*no_steps)[0]).all():
        raise InputError("The numbers overflowed. If the readings are counts, add --counts; or else try --quick.")
    if not free.any():
        return first
    # On so narrow a matrix, BLAS's threads only get in each other's way.
    with _thread_pools().limit(limits=1, user_api="blas"):
        found = least_squares(
            lambda steps: linearised(*steps)[0],
            no_steps,
            lambda steps: linearised(*steps)[1],
            [(end - first)[free] / stds for end in (prior.least, prior.most)],
            method="dogbox",
            ftol=1 / _BASE_COST,
            xtol=None,
            max_nfev=_MOST_STEPS + 1,
        )
    return np.clip(moved(found.x), prior.least, prior.most)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
