"""Views that are each shifted along the detector's rows, by a stage that jitters or an axis that drifts.

They are aligned by projection matching (Gürsoy and others, 2017). The model then infers what is left of each shift.
"""

import itertools
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gmp_model import GaussMarkovPotts
from gmp_model.scans.drift import shifted
from inference.core.problem import pose_declared
from inference.diagnostics.causes import SHUFFLED, likely_cause
from inference.start import start_in_users_units

# The search begins if shifts explain this share of the start's squared residuals, beyond chance. It is believed if it
# leaves at most this share of them. Set on the faults and the sound scans of `validation.faults` with seeds 0 and 1.
_SUSPECT, _MOST_LEFT = 0.08, 0.7
# In columns, as root mean squares: the least shifts that are undone, and the steps at which the search ends.
_LEAST_SHIFT, _SETTLED, _MOST_ROUNDS = 0.08, 0.015, 12
_MOST_JUDGED = 200


def find_shifts(model: GaussMarkovPotts, data: np.ndarray, volume: np.ndarray, keeps_axis: bool) -> np.ndarray | None:
    """How far to move each view towards later columns. None if the `volume` of a start shows no need.

    With `keeps_axis`, their mean is zero.
    """
    operator: Any = model.operator
    step, first, explained = _matched(model, data, volume)
    if explained < _SUSPECT + 2 * len(data) / data.size:
        return None
    # Shifts can hide part of a mistake in the geometry. Views that jitter do look shuffled, though.
    if likely_cause(operator, data, float) not in (None, SHUFFLED):
        return None
    shifts, misfit, moved = np.zeros(len(data)), first, data
    for _ in range(_MOST_ROUNDS):
        before, shifts = shifts, _without_translation(shifts + step, operator.angles_deg)
        shifts -= shifts.mean() * keeps_axis
        if np.sqrt(np.mean((shifts - before) ** 2)) < _SETTLED:
            break
        moved, weights = with_views_moved(data, model.noise_weights, shifts)
        aligned = model.replace(noise_weights=weights)
        step, misfit, _ = _matched(aligned, moved, start_in_users_units(pose_declared(aligned, moved))[0])
    is_cure = misfit < _MOST_LEFT * first and shifts.std() > _LEAST_SHIFT
    return shifts if is_cure and not likely_cause(operator, moved, float) else None


def with_views_moved(data: np.ndarray, weights: Any, shifts: np.ndarray) -> tuple[np.ndarray, Any]:
    """The readings and their weights. What the shifts uncover is masked."""
    moved = [shifted(np.atleast_2d(view), np.array([0, by])) for view, by in zip(data, shifts, strict=True)]
    if np.ndim(weights):
        columns = np.arange(data.shape[-1])
        weights = np.stack(
            [view.take(columns - round(by), -1, mode="clip") for view, by in zip(weights, shifts, strict=True)]
        )
    return np.reshape(moved, data.shape).astype(data.dtype), weights


def _matched(model: GaussMarkovPotts, data: np.ndarray, volume: np.ndarray) -> tuple[np.ndarray, float, float]:
    """A Gauss-Newton step for each shift; the mean squared residual; and the share of that which the steps explain."""
    projected, is_used = np.asarray(model.operator.forward(volume)), np.isfinite(data)
    residuals, weights = np.where(is_used, data - projected, 0), model.relative_precisions * is_used
    slopes, axes = np.gradient(projected, axis=-1), tuple(range(1, data.ndim))
    # Smooth slopes still point the way where an edge is some columns off.
    smooth = weights * gaussian_filter1d(slopes, 0.8, axis=-1)
    gradients, curvatures = (np.sum(smooth * each, axis=axes, dtype=float) for each in (residuals, slopes))
    steps = np.clip(gradients / np.maximum(curvatures, 1e-30), -2, 2)
    squares = float(np.sum(weights * residuals**2, dtype=float)) + 1e-30
    return steps, squares / is_used.sum(), float(steps @ gradients) / squares


def _without_translation(shifts: np.ndarray, angles_deg: Any) -> np.ndarray:
    """A sinusoid of shifts only moves the object. Take off the one that leaves the likeliest jitter, walk and drift."""
    turns = np.deg2rad(angles_deg)
    design, judged = (
        np.stack([np.cos(turns), np.sin(turns), 0 * turns + 1], axis=1),
        slice(None, None, -(-len(turns) // _MOST_JUDGED)),
    )
    known, values = design[judged], shifts[judged]
    times, fits = np.linspace(0, 1, len(values)), []
    for walk, drift in itertools.product([0, *np.geomspace(1, 1e5, 6)], repeat=2):
        covariance = np.eye(len(times)) + walk * np.minimum.outer(times, times) + drift * np.outer(times, times)
        root = np.linalg.cholesky(covariance)
        whitened, target = np.linalg.solve(root, known), np.linalg.solve(root, values)
        amounts = np.linalg.lstsq(whitened, target)[0]
        # Minus twice the restricted log likelihood, at the best scale.
        cost = (len(times) - 3) * np.log(np.sum((target - whitened @ amounts) ** 2) + 1e-12)
        fits.append((cost + 2 * np.log(np.diag(root)).sum() + np.linalg.slogdet(whitened.T @ whitened)[1], amounts))
    return shifts - design[:, :2] @ min(fits, key=lambda each: each[0])[1][:2]
