"""Diverse restarts: the annealed start again and again, each time under a random, smooth leaning of the labels.

What the data fix comes out the same each time. An edge that no ray was tangent to falls where the leaning puts it.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import gaussian_filter

from inference.core.problem import Problem
from inference.exploration.outlined import anneal_leaning, small_smoother
from inference.start import coarse

# Tuned on arcs of 30 to 50 degrees cut from the full Helsinki discs. The leaning's sd is in contrasts, and the length
# over which it is smooth is a share of the grid's width.
_LEANING, _LENGTH = 0.15, 0.03
# Within an outline the fit itself is nearer the truth, and the full leaning gave it too much doubt.
_OUTLINED_LEANING = 0.13
_SMOOTHING_STEPS, _ANNEALING_STAGES, _STEPS_A_STAGE = 60, 30, 8


def restarter(problem: Problem, support: np.ndarray | None = None) -> Callable[[int], Array]:
    """Gives the restart of each number, as a volume. The class means must be known."""
    common, rim, factor = small_smoother(problem, support)
    shape, span = common.state.volume.shape, float(jnp.ptp(problem.known_means))
    size = span * (_LEANING if support is None else _OUTLINED_LEANING)
    common.advance(_SMOOTHING_STEPS, nonnegative=bool(problem.known_means.min() >= 0))
    common.choose_levels()
    common.advance(_SMOOTHING_STEPS, snap=1.0)

    def restart(number: int) -> Array:
        # In opposite pairs, so that the members lean no way on the whole.
        white = np.random.default_rng(0).standard_normal((number // 2 + 1, *shape))[-1]
        field = gaussian_filter(white, _LENGTH * shape[-1], mode="wrap")
        smoother, leaning = common.copy(), rim + (-1) ** number * size * field / field.std()
        volume = anneal_leaning(smoother, leaning, _ANNEALING_STAGES, _STEPS_A_STAGE)
        return volume if factor == 1 else coarse.enlarge(problem, volume, factor)

    return restart
