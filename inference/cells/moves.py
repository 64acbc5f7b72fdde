"""A Metropolis-Hastings move for a few numbers whose density is nearly Gaussian, within bounds.

The proposal is a damped Newton step with the noise that makes it exact for a Gaussian of the given curvature. It is
kept within the bounds one number at a time, as in the simulator of Geweke, Hajivassiliou and Keane.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import log_ndtr, ndtri_exp

Density = Callable[[np.ndarray], tuple[float, np.ndarray, Any]]
"""Gives the log density, its gradient, and whatever else is to be kept of that place."""


class Moved(NamedTuple):
    place: np.ndarray
    kept: Any
    acceptance: float


class Proposer(NamedTuple):
    steps: np.ndarray
    """Takes a gradient to the proposal's mean step."""
    root: np.ndarray
    """Lower triangular, of its covariance."""
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of(
        cls, curvature: np.ndarray, damping: np.ndarray, least: np.ndarray, most: np.ndarray, relaxation: float = 1.0
    ) -> "Proposer":
        """`damping` is added to the diagonal of the `curvature`, and shortens the steps.

        A `relaxation` between one and two lengthens them beyond the mode, with less noise.
        """
        scales = (np.diag(curvature) + damping) ** -0.5
        curvature, extra = curvature * np.outer(scales, scales), damping * scales**2 + 1e-9
        inverse = np.linalg.inv(curvature + np.diag(extra))
        root = np.linalg.cholesky(relaxation * ((2 - relaxation) * inverse + relaxation * (inverse * extra) @ inverse))
        return cls(relaxation * inverse * np.outer(scales, scales), scales[:, None] * root, least, most)

    def move(self, density: Density, place: np.ndarray, rng: np.random.Generator, is_greedy: bool = False) -> Moved:
        """`is_greedy`, for an early warm-up, also takes any step that climbs."""
        value, gradient, kept = density(place)
        proposed, there = self._walk(place + self.steps @ gradient, rng.random(place.size), None)
        new_value, new_gradient, new_kept = density(proposed)
        if not np.isfinite([new_value, *new_gradient]).all():
            return Moved(place, kept, 0.0)
        back = self._walk(proposed + self.steps @ new_gradient, None, place)[1]
        acceptance = float(np.nan_to_num(np.exp(min(new_value - value + back - there, 0))))
        if rng.random() < acceptance or (is_greedy and new_value > value):
            return Moved(proposed, new_kept, acceptance)
        return Moved(place, kept, acceptance)

    def _walk(self, mean: np.ndarray, uniforms: Any, given: Any) -> tuple[np.ndarray, float]:
        """The place that `uniforms` pick, or the `given` one, and its log density less a constant."""
        scores, total = np.zeros(mean.size), 0.0
        bounded = np.flatnonzero(np.isfinite(self.least) | np.isfinite(self.most)).max(initial=-1) + 1
        for index, row in enumerate(self.root[:bounded]):
            centre, std = mean[index] + row @ scores, row[index]
            low, high = (self.least[index] - centre) / std, (self.most[index] - centre) / std
            # The lower tail is the one that can be computed far out.
            side = -1 if low > 0 else 1
            below, within = log_ndtr(sorted((side * low, side * high)))
            mass = within + np.log1p(-np.exp(below - within))
            if given is None:
                scores[index] = side * ndtri_exp(np.logaddexp(below, mass + np.log1p(-uniforms[index])))
            else:
                scores[index] = (given[index] - centre) / std
            total -= mass
        if given is None:
            scores[bounded:] = ndtri_exp(np.log1p(-uniforms[bounded:]))
        else:
            scores[bounded:] = solve_triangular(self.root, given - mean, lower=True, check_finite=False)[bounded:]
        return np.clip(mean + self.root @ scores, self.least, self.most), float(total - scores @ scores / 2)
