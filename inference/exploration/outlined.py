"""An object's known outline, as a term of the prior and as a start that fills the outline and stays within it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import distance_transform_edt

from gmp_model import ClassMap
from inference.core.problem import Problem
from inference.start import Start, coarse, total_variation
from inference.start.annealing import FINE_ITERATIONS, Smoother
from inference.start.automatic import labelled

# These were tuned on arcs of 30 and 40 degrees cut from the full Helsinki discs, with the two shortest limited discs
# in view. Within a support the iteration oscillates, unless total variation keeps the weight that it has with this
# many views.
_STABLE_VIEWS = 18
# The external field that favours material at the outline, in units of the contrast, and the fraction of the grid's
# width over which it fades.
_RIM_FIELD, _RIM_WIDTH = 3.0, 0.03
_SMOOTHING_STEPS, _ANNEALING_STAGES, _STEPS_A_STAGE, _FREE_STEPS = 120, 60, 5, 50
# The cost of a voxel on the wrong side of the outline, and the fraction of the grid's width over which that cost rises.
_OUTLINE_NATS, _OUTLINE_UNCERTAINTY = 2.0, 0.01


class OutlinePrior(ClassMap):
    """Material outside an outline costs a few nats a voxel, and so does air just within it."""

    @classmethod
    def around(cls, support: np.ndarray, num_classes: int, air: int) -> "OutlinePrior":
        """`support` is the same in all slices."""
        inside = support.reshape(-1, *support.shape[-2:])[0]
        depth, distance = (distance_transform_edt(each) / len(inside) for each in (inside, ~inside))
        on_air = np.minimum(depth / _OUTLINE_UNCERTAINTY, 1) * np.exp(-depth / _RIM_WIDTH)
        on_material = np.minimum(distance / _OUTLINE_UNCERTAINTY, 1)
        costs = np.where(np.arange(num_classes) == air, on_air[..., None], on_material[..., None])
        return cls(np.exp(-_OUTLINE_NATS * costs))


def coarse_smoother(problem: Problem, support: np.ndarray | None) -> tuple[Smoother, Any, int]:
    """A smoother on the coarsened problem, an external field for material at the rim of `support`, and the factor."""
    factor = coarse.coarseness(problem)
    small = coarse.coarsen(problem, factor)
    if support is None:
        return Smoother(small), 0.0, factor
    inside = np.asarray(coarse.shrink(support, small) > 0.4)
    smoother, gain = Smoother(small, None, jnp.asarray(inside)), max(len(small.data) / _STABLE_VIEWS, 1)
    smoother.response = smoother.response._replace(diagonal=gain * smoother.response.diagonal)
    depth = distance_transform_edt(np.pad(inside.reshape(-1, *inside.shape[-2:])[0], 1))[1:-1, 1:-1]
    # With more than two classes there is no field, as it would also turn a light rim into a dense one.
    return smoother, _RIM_FIELD * (problem.num_classes == 2) * np.exp(-depth / (_RIM_WIDTH * len(depth))), factor


def outlined_start(problem: Problem, support: np.ndarray, begin: Array | None = None) -> Start:
    """The annealed start within `support`. It begins from zero, or from the inner shapes of the volume `begin`."""
    smoother, rim, factor = coarse_smoother(problem, support)
    if begin is not None:
        smoother.state = total_variation.begin(smoother.problem, coarse.shrink(begin, smoother.problem))
    smoother.advance(_SMOOTHING_STEPS if begin is None else 1, nonnegative=True)
    smoother.choose_levels()
    smoother.anneal(_ANNEALING_STAGES, _STEPS_A_STAGE, rim)
    # The last steps have no support and the usual weight, so that this start can be compared with the usual one.
    smoother = smoother.continued_on(smoother.problem)
    smoother.advance(_FREE_STEPS)
    if factor > 1:
        smoother = smoother.continued_on(problem, factor)
        smoother.advance(2 * FINE_ITERATIONS)
    return labelled(problem, smoother.state.volume, smoother.class_levels())
