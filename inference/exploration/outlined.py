"""An object's outline: as a term of the model, and as a start that is held within it and drawn out to it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import distance_transform_edt

from gmp_model import ClassMap
from inference.core.problem import Problem
from inference.start import Start, coarse, total_variation
from inference.start.annealing import FINE_ITERATIONS, Smoother
from inference.start.naming import allowed, named
from inference.start.thresholds import segment

# Tuned on arcs of 30 and 40 degrees cut from the full Helsinki discs, with the two shortest limited discs in view.
# Under a support, the iteration swings unless total variation keeps the weight that it has with this many views.
_STABLE_VIEWS = 18
# The leaning to material at the outline, in contrasts, and the share of the grid's width over which it fades.
_RIM_LEANING, _RIM_WIDTH = 3.0, 0.03
_SMOOTHING_STEPS, _ANNEALING_STAGES, _STEPS_A_STAGE, _FREE_STEPS = 120, 60, 5, 50
LAST_SNAP = 1.7
# What a voxel pays for lying on the wrong side of the outline, and the share of the grid's width over which that rises.
_OUTLINE_NATS, _OUTLINE_DOUBT = 2.0, 0.01


class OutlinePrior(ClassMap):
    """Material outside an outline costs a few nats a voxel, and so does air just within it."""

    @classmethod
    def around(cls, support: np.ndarray, num_classes: int, air: int) -> "OutlinePrior":
        """`support` is the same in all slices."""
        inside = support.reshape(-1, *support.shape[-2:])[0]
        depth, distance = (distance_transform_edt(each) / len(inside) for each in (inside, ~inside))
        on_air = np.minimum(depth / _OUTLINE_DOUBT, 1) * np.exp(-depth / _RIM_WIDTH)
        on_material = np.minimum(distance / _OUTLINE_DOUBT, 1)
        costs = np.where(np.arange(num_classes) == air, on_air[..., None], on_material[..., None])
        return cls(np.exp(-_OUTLINE_NATS * costs))


def small_smoother(problem: Problem, support: np.ndarray | None) -> tuple[Smoother, Any, int]:
    """On a small copy of a CT problem; the leaning to the rim of `support`; and how many voxels a side were merged."""
    factor = coarse.coarseness(problem)
    small = problem if factor == 1 else coarse.coarsen(problem, factor)
    if support is None:
        return Smoother(small), 0.0, factor
    inside = np.asarray(jax.image.resize(jnp.asarray(support, float), small.lattice.shape, "linear") > 0.4)
    smoother, gain = Smoother(small, None, jnp.asarray(inside)), max(len(small.data) / _STABLE_VIEWS, 1)
    smoother.response = smoother.response._replace(diagonal=gain * smoother.response.diagonal)
    # With more classes, it would also turn a light rim into a dense one.
    depth = distance_transform_edt(np.pad(inside.reshape(-1, *inside.shape[-2:])[0], 1))[1:-1, 1:-1]
    return smoother, _RIM_LEANING * (problem.num_classes == 2) * np.exp(-depth / (_RIM_WIDTH * len(depth))), factor


def anneal_leaning(smoother: Smoother, leaning: np.ndarray, stages: int, steps: int) -> Array:
    """The leaning fades over the last third."""
    for done in np.linspace(0, 1, stages):
        smoother.lean(jnp.asarray(leaning * min(1.0, 3 * (1 - done)), smoother.state.volume.dtype))
        smoother.advance(steps, snap=1 + done * (LAST_SNAP - 1))
    return smoother.state.volume


def outlined_start(problem: Problem, support: np.ndarray, begin: Array | None = None) -> Start:
    """From nothing, or from a volume whose inner shapes it is to `begin` with."""
    smoother, rim, factor = small_smoother(problem, support)
    if begin is None:
        smoother.advance(_SMOOTHING_STEPS, nonnegative=True)
    else:
        shrunk = jax.image.resize(begin, smoother.state.volume.shape, "linear")
        smoother.state = total_variation.begin(smoother.problem, shrunk)
        smoother.advance(1, nonnegative=True)
    smoother.choose_levels()
    volume = anneal_leaning(smoother, rim, _ANNEALING_STAGES, _STEPS_A_STAGE)
    # The last steps are free and of the usual weight, so that the data have the last word and starts compare.
    smoother = smoother.carried_to(Smoother(smoother.problem, volume))
    smoother.advance(_FREE_STEPS)
    if factor > 1:
        smoother.values = smoother.values._replace(leaning=0.0)
        smoother = smoother.carried_to(Smoother(problem, coarse.enlarge(problem, smoother.state.volume, factor)))
        smoother.advance(2 * FINE_ITERATIONS)
    volume = smoother.state.volume
    return Start(volume, allowed(problem, named(problem, volume, segment(problem, volume, smoother.class_levels()))))
