"""Random restarts: the annealed start is repeated, each time under another smooth random external field.

Whatever the data determine comes out the same each time. An edge to which no ray was tangent moves with the field.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import gaussian_filter

from inference.core.problem import Problem
from inference.exploration.outlined import coarse_smoother
from inference.start import coarse

# These were tuned on arcs of 30 to 50 degrees cut from the full Helsinki discs. The field's sd is in units of the
# contrast, and its correlation length is a fraction of the grid's width.
_FIELD_STD, _CORRELATION_LENGTH = 0.15, 0.03
# A fit within an outline is nearer the truth, and the full field made its uncertainty too large.
_OUTLINED_FIELD_STD = 0.13
_SMOOTHING_STEPS, _ANNEALING_STAGES, _STEPS_A_STAGE = 60, 30, 8


def restarter(problem: Problem, support: np.ndarray | None = None) -> Callable[[int], Array]:
    """A function from a restart's number to its volume. The class means must be known."""
    common, rim, factor = coarse_smoother(problem, support)
    shape, span = common.state.volume.shape, float(jnp.ptp(problem.known_means))
    size = span * (_FIELD_STD if support is None else _OUTLINED_FIELD_STD)
    common.advance(_SMOOTHING_STEPS, nonnegative=bool(problem.known_means.min() >= 0))
    common.choose_levels()
    common.advance(_SMOOTHING_STEPS, steepness=1.0)

    def restart(number: int) -> Array:
        # The fields come in antithetic pairs, so that their average is zero.
        white = np.random.default_rng(0).standard_normal((number // 2 + 1, *shape))[-1]
        field, smoother = gaussian_filter(white, _CORRELATION_LENGTH * shape[-1], mode="wrap"), common.copy()
        smoother.anneal(_ANNEALING_STAGES, _STEPS_A_STAGE, rim + (-1) ** number * size * field / field.std())
        return coarse.enlarge(problem, smoother.state.volume, factor)

    return restart
