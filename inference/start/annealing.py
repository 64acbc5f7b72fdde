"""The automatic start: total variation, then, where the data leave much open, a growing pull to a few levels.

How long total variation takes to settle tells how much they leave open. Short arcs and few views take long.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inference.problem import Problem
from inference.start import coarse, total_variation
from inference.start.spectrum import measure_response
from inference.start.thresholds import find_levels
from inference.start.total_variation import Values

_ROUND = 5
_MOST_ITERATIONS = 120
_SETTLED_DRIFT = 0.025
_MILESTONES, _SETTLED_MOVE = (10, 20, 40, 80), 0.015
_HARD_ITERATIONS = 40
_ANNEALING_PER_ITERATION = 2.5
_LAST_SNAP = 1.7
_FINE_ITERATIONS = 15


class Annealed(NamedTuple):
    volume: Array
    levels: np.ndarray
    """One a class, in the classes' order."""


def anneal(problem: Problem, support: Array | None = None, pulse: Callable[[], object] = lambda: None) -> Annealed:
    """`pulse` is called after every few iterations."""
    factor = coarse.coarseness(problem)
    small = problem if factor == 1 else coarse.coarsen(problem, factor)
    run = Run(
        small,
        None,
        support if factor == 1 or support is None else coarse.shrink_support(support, small.lattice.shape),
        pulse,
    )
    count = run.smooth()
    is_hard = count >= _HARD_ITERATIONS and problem.num_classes > 1
    if is_hard:
        run.choose_levels()
        for snap in np.linspace(1, _LAST_SNAP, int(_ANNEALING_PER_ITERATION * count / _ROUND)):
            run.advance(_ROUND, snap=snap)
    if factor > 1:
        run = run.carried_to(Run(problem, coarse.enlarge(problem, run.state.volume, factor), support, pulse))
        run.advance(_FINE_ITERATIONS * (1 + is_hard))
    return Annealed(run.state.volume, run.class_levels() if is_hard else find_levels(problem, run.state.volume))


class Run:
    """Total-variation iterations on one grid."""

    def __init__(
        self,
        problem: Problem,
        volume: Array | None = None,
        support: Array | None = None,
        pulse: Callable[[], object] = lambda: None,
    ) -> None:
        self.problem, self.response, self._pulse = problem, measure_response(problem), pulse
        self.state = total_variation.begin(problem, problem.zeros() if volume is None else volume)
        self.values = Values(False, 0.0, np.ones(problem.num_classes, bool), True if support is None else support)
        self._classes = np.arange(problem.num_classes)

    def advance(self, count: int, **changes: float | bool) -> None:
        self.values = self.values._replace(**{name: np.asarray(value).item() for name, value in changes.items()})
        self.state = total_variation.iterate(self.problem, self.response, self.state, self.values, count)
        self.state.noise_std.block_until_ready()
        self._pulse()

    def smooth(self) -> int:
        """Iterate until the volume settles, with no negative values unless the data need them. Returns the count."""
        self.advance(_ROUND)
        levels = find_levels(self.problem, self.state.volume)
        free_noise = float(self.state.noise_std)
        nonnegative = levels.min() >= -0.2 * np.ptp(levels) and not (np.asarray(self.problem.known_means) < 0).any()
        count, halfway = _ROUND, None
        while count < _MOST_ITERATIONS:
            self.advance(_ROUND, nonnegative=nonnegative)
            count += _ROUND
            is_settled = _size(self.state.last_step) * count < _SETTLED_DRIFT
            if count in _MILESTONES:
                # The iteration can jitter for ever about its answer, which a long look sees through.
                is_settled |= halfway is not None and _size(self.state.volume - halfway) < _SETTLED_MOVE
                halfway = jnp.copy(self.state.volume)
            if is_settled:
                if not (nonnegative and self.state.noise_std > 1.2 * free_noise):
                    break
                nonnegative = False
        return count

    def unsmoothed(self) -> Array:
        """One step with hardly any total variation, which keeps the detail of the data, and their noise."""
        self.state = self.state._replace(noise_std=self.state.noise_std / 100)
        self.advance(1)
        return self.state.volume

    def choose_levels(self) -> None:
        levels = find_levels(self.problem, self.state.volume)
        self._classes = np.argsort(levels)
        levels = levels[self._classes]
        movable = np.isnan(self.problem.known_means)[self._classes]
        # Smearing lifts the lowest level, but voxels that lie on the bound show it to be air.
        if self.values.nonnegative and movable[0] and _share_of_air(self.state.volume) > 0.02:
            levels[0], movable[0] = 0, False
        self.state = self.state._replace(levels=jnp.asarray(levels, self.state.volume.dtype))
        self.values = self.values._replace(movable=movable)

    def class_levels(self) -> np.ndarray:
        return np.asarray(self.state.levels, float)[np.argsort(self._classes)]

    def carried_to(self, other: "Run") -> "Run":
        """`other`, with the levels and bounds that were found here."""
        other.state = other.state._replace(levels=self.state.levels)
        other.values = self.values._replace(support=other.values.support)
        other._classes = self._classes
        return other


@jax.jit
def _size(step: Array) -> Array:
    return jnp.sqrt(jnp.mean(step**2))


@jax.jit
def _share_of_air(volume: Array) -> Array:
    return jnp.mean(volume < 0.02)
