"""The automatic start: a total-variation reconstruction, which is annealed towards a few grey levels if need be.

Annealing here is graduated non-convexity (Blake and Zisserman 1987): a map that sends each value towards the nearest
grey level is made steeper in stages. It is needed where the data leave much undetermined, as on a short arc or with
few views. Such a problem is recognised by how many iterations total variation takes to settle.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inference.core.problem import Problem
from inference.core.spectrum import measure_response
from inference.start import coarse, total_variation
from inference.start.thresholds import find_levels
from inference.start.total_variation import Constraints

# The iterations in one call into compiled code, and the most that total variation may take to settle.
_ROUND, _MOST_ITERATIONS = 5, 120
# The constants below are tuned, and docs/measurements.md says on what. Changes of the volume are root mean squares,
# in units of the contrast. It has settled when its last step, times the number of steps so far, is below this.
_SETTLED_DRIFT = 0.025
# It has also settled if it has changed by less than this between two of these iteration counts.
_MILESTONES, _SETTLED_MOVE = (10, 20, 40, 80), 0.015
# A problem that takes this many iterations to settle is annealed, for this many times as long.
_HARD_ITERATIONS, _ANNEALING_PER_ITERATION = 40, 2.5
# The slope of the map from a value to its level at the end of annealing.
_LAST_STEEPNESS = 1.7
_SHARPENING_STAGES = 40
# These iterations sharpen the edges of a volume that was interpolated from a coarse grid.
FINE_ITERATIONS = 15


class Annealed(NamedTuple):
    volume: Array
    levels: np.ndarray
    """The grey level of each class, in the order of the classes."""


def anneal(
    problem: Problem, support: Array | None = None, check_interrupt: Callable[[], object] = lambda: None
) -> Annealed:
    """The start's volume. `check_interrupt` is called after every few iterations."""
    factor = coarse.coarseness(problem)
    small = coarse.coarsen(problem, factor)
    inside = None if support is None else coarse.shrink(support, small) > 0
    smoother = Smoother(small, None, inside, check_interrupt)
    count = smoother.smooth()
    is_hard = count >= _HARD_ITERATIONS and problem.num_classes > 1
    if is_hard:
        smoother.choose_levels()
        smoother.anneal(int(_ANNEALING_PER_ITERATION * count / _ROUND), _ROUND)
    if factor > 1:
        smoother = smoother.continued_on(problem, factor, support)
        smoother.advance(FINE_ITERATIONS * (1 + is_hard))
    volume = smoother.state.volume
    return Annealed(volume, smoother.class_levels() if is_hard else find_levels(problem, volume))


def sharpened(problem: Problem, smoothing: float) -> Annealed:
    """A start for detail that the usual one would blur. `smoothing` is its share of the usual total variation."""
    smoother = Smoother(problem)
    smoother.advance(_ROUND, smoothing=smoothing)
    smoother.smooth()
    smoother.advance(_MOST_ITERATIONS)
    smoother.choose_levels()
    smoother.anneal(_SHARPENING_STAGES, _ROUND)
    return Annealed(smoother.state.volume, smoother.class_levels())


def resharpened(problem: Problem, volume: Array, levels: np.ndarray, smoothing: float) -> Array:
    """A fitted `volume`, melted and annealed again while its `levels` are held."""
    smoother = Smoother(problem, volume)
    smoother.state = smoother.state._replace(levels=jnp.sort(jnp.asarray(levels, volume.dtype)))
    smoother.constraints = smoother.constraints._replace(movable=np.zeros(len(levels), bool))
    smoother.advance(_MOST_ITERATIONS, smoothing=smoothing, steepness=1.0, nonnegative=_is_nonnegative(levels))
    smoother.anneal(_SHARPENING_STAGES, _ROUND)
    return smoother.state.volume


def _is_nonnegative(levels: np.ndarray) -> bool:
    return bool(levels.min() >= -0.2 * np.ptp(levels))


class Smoother:
    """A total-variation reconstruction under way on one grid. Every kind of start is a sequence of these methods."""

    def __init__(
        self,
        problem: Problem,
        volume: Array | None = None,
        support: Array | None = None,
        check_interrupt: Callable[[], object] = lambda: None,
    ) -> None:
        self.problem, self.response, self._check_interrupt = problem, measure_response(problem), check_interrupt
        self.state = total_variation.begin(problem, problem.zeros() if volume is None else volume)
        movable = np.ones(problem.num_classes, bool)
        self.constraints = Constraints(False, 0.0, movable, True if support is None else support)
        self._classes = np.arange(problem.num_classes)

    def advance(self, count: int, **changes: float | bool) -> None:
        """Take `count` iterations, after these lasting `changes` to the constraints."""
        changes = {name: np.asarray(value).item() for name, value in changes.items()}
        self.constraints = self.constraints._replace(**changes)  # type: ignore[arg-type]
        self.state = total_variation.iterate(self.problem, self.response, self.state, self.constraints, count)
        self.state.noise_std.block_until_ready()
        self._check_interrupt()

    def smooth(self) -> int:
        """Iterate until the volume settles, and return the number of iterations.

        The volume is kept non-negative unless a grey level lies well below zero.
        """
        self.advance(_ROUND)
        levels = find_levels(self.problem, self.state.volume)
        nonnegative = _is_nonnegative(levels) and not (np.asarray(self.problem.known_means) < 0).any()
        count, halfway = _ROUND, None
        while count < _MOST_ITERATIONS:
            self.advance(_ROUND, nonnegative=nonnegative)
            count += _ROUND
            is_settled = _rms(self.state.last_step) * count < _SETTLED_DRIFT
            if count in _MILESTONES:
                # Single steps can jitter about the answer for ever, so the change over many steps is tested too.
                is_settled |= halfway is not None and _rms(self.state.volume - halfway) < _SETTLED_MOVE
                halfway = jnp.copy(self.state.volume)
            if is_settled:
                break
        return count

    def unsmoothed(self) -> Array:
        """One step with hardly any total variation, which keeps the detail of the data, and their noise."""
        self.state = self.state._replace(noise_std=self.state.noise_std / 100)
        self.advance(1)
        return self.state.volume

    def choose_levels(self) -> None:
        """Find the grey levels towards which `anneal` moves the values."""
        levels = find_levels(self.problem, self.state.volume)
        self._classes = np.argsort(levels)
        levels = levels[self._classes]
        movable = np.isnan(self.problem.known_means)[self._classes]
        # Blur raises the lowest level. If many voxels lie at the bound of zero, it is air and is fixed there.
        if self.constraints.nonnegative and movable[0] and _share_of_air(self.state.volume) > 0.02:
            levels[0], movable[0] = 0, False
        self.state = self.state._replace(levels=jnp.asarray(levels, self.state.volume.dtype))
        self.constraints = self.constraints._replace(movable=movable)

    def anneal(self, num_stages: int, num_iterations: int, external_field: np.ndarray | float = 0.0) -> None:
        """Steepen the map to the levels, with `num_iterations` in each stage.

        The `external_field` fades to zero over the last third of the stages.
        """
        for done in np.linspace(0, 1, num_stages):
            field = external_field * min(1.0, 3 * (1 - done.item()))
            self.constraints = self.constraints._replace(external_field=field)
            self.advance(num_iterations, steepness=1 + done * (_LAST_STEEPNESS - 1))
        self.constraints = self.constraints._replace(external_field=0.0)

    def class_levels(self) -> np.ndarray:
        return np.asarray(self.state.levels, float)[np.argsort(self._classes)]

    def copy(self) -> "Smoother":
        other = copy.copy(self)
        other.state = jax.tree.map(jnp.copy, self.state)
        return other

    def continued_on(self, problem: Problem, factor: int = 1, support: Array | None = None) -> "Smoother":
        """A fresh iteration from this volume, levels and bounds, on a grid that is `factor` times finer."""
        other = Smoother(problem, coarse.enlarge(problem, self.state.volume, factor), support, self._check_interrupt)
        other.state = other.state._replace(levels=self.state.levels)
        other.constraints = self.constraints._replace(support=other.constraints.support)
        other._classes = self._classes
        return other


@jax.jit
def _rms(step: Array) -> Array:
    return jnp.sqrt(jnp.mean(step**2))


@jax.jit
def _share_of_air(volume: Array) -> Array:
    return jnp.mean(volume < 0.02)
