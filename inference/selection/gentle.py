"""A gentler prior and a sharper start, where the default granularity would mislead.

The default suits smooth regions that the data show clearly. It thickens thin strokes, rounds off shapes across gaps
in the data, and trades a faint inclusion for a few bright voxels, whose outline costs less. Where a fit at the default
shows signs of that, the granularity is learned instead, from below. The constants are tuned on seeds below 100 of the
scenes in `benchmarks/gallery.py`.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from gmp_model import GaussMarkovPotts, Projector
from inference.core.problem import Posed, Problem
from inference.results.posterior import Interrupted, Posterior
from inference.runtime.progress import progress_bar
from inference.selection.granularity import is_rougher_than, quick_estimate
from inference.selection.trials import MARGIN, as_start, fitted, fitted_from
from inference.start import start_from
from inference.start.annealing import anneal, resharpened, sharpened
from inference.vba.algorithm import init
from inference.vba.state import State

# A smaller grid has too few edges to learn from.
_LEAST_VOXELS = 256
# A class is thin if less than this share of it is surrounded by its own kind.
_LEAST_BODY = 0.3
# A class is wide if its sd is over this share of the step to the nearest class.
_WIDE = 0.2
_MOST_UNMEASURED = 0.1
# Edges are rough if they suit less than this share of the granularity that they were fitted with.
_ROUGH = 0.85
# Shares of the default granularity. The first is just high enough for regions to form without any data.
_GENTLE, _STEP, _FOR_DRAWS = 0.43, 0.08, 0.6
# The weights of total variation that are tried in the start, as shares of the usual.
SMOOTHINGS, _POLISHINGS = (0.3, 0.1), (0.2, 0.1, 0.05)
# Two classes gain entropy by mixing freely, which at a low granularity can outweigh a small material. So a trial is
# charged this many nats a voxel if two of its levels are closer than this share of the mean step.
_MIXING_NATS, _CLOSE = 0.02, 0.6
# The prior overrules the data once it moves the lowest or highest level by this share of their range.
_MOST_SHIFT = 0.12
# The data are faint if moving one voxel to the next level costs less likelihood than this.
_FAINT_NATS = 1.0


class Choice(NamedTuple):
    model: GaussMarkovPotts
    start: tuple[np.ndarray, np.ndarray]
    record: dict[str, Any]


def may_be_learned(model: GaussMarkovPotts) -> bool:
    """CT keeps the default, which was set for it. So do the paper's model, and labels with a prior of their own."""
    is_plain = not (model.physics or model.terms or model.known_labels is not None or model.follows_the_papers_start)
    is_large_enough = math.prod(model.operator.shape) >= _LEAST_VOXELS and model.num_classes != 1
    return is_plain and is_large_enough and not isinstance(model.operator, Projector)


def sign_of_misleading(fit: Posterior) -> str | None:
    """Why the granularity of this fit may be too high for its object or its data."""
    means, labels, widest = np.asarray(fit.class_means), fit.labels, np.argmax(fit.class_stds)
    # Only a voxel that no measurement sees is as uncertain as its class is wide.
    if np.mean(fit.conditional_stds[..., widest] > (1 - 1e-5) * fit.class_stds[widest]) > _MOST_UNMEASURED:
        return "many voxels are not measured"
    is_inside = ndimage.minimum_filter(labels, 3) == ndimage.maximum_filter(labels, 3)
    counts, bodies = (np.bincount(each.ravel(), minlength=means.size) for each in (labels, labels[is_inside]))
    if (bodies <= _LEAST_BODY * counts).any():
        return "a class is thin or empty"
    if _has_a_wide_class(fit, fit.class_stds):
        return "a class is wide enough to hide detail"
    if is_rougher_than(_ROUGH * fit.model.granularity, fit.model.lattice, labels, means.size):
        return "the edges are rough"
    return None


def reconsider(posed: Posed, fit: Posterior, start: Any, support: Any, progress: bool | None) -> Choice | None:
    """What to fit in place of this `fit` at the default granularity, if anything. It had this `start` and `support`."""
    if (sign := sign_of_misleading(fit)) is None:
        return None
    try:
        with progress_bar(progress) as report:
            report("finding the granularity", 0)
            return _choose(posed, fit, start, support, sign)
    except KeyboardInterrupt:
        raise Interrupted(fit.replace(converged=False, stop_reason="interrupted in finding the granularity")) from None


def _choose(posed: Posed, fit: Posterior, start: Any, support: Any, sign: str) -> Choice | None:
    problem, default, is_free = gentle(posed.problem), posed.model.granularity, start is None and support is None
    if is_free:
        state = best_fit(problem)[0]
    else:
        state = fitted_from(problem, init(problem, *start_from(posed, start, support), "monotone"))[0]
    problem, state = climb(problem, state, lambda problem, state: min(quick_estimate(problem, state), default))
    state, energy = polished(problem, state) if is_free else fitted_from(problem, state)
    granularity = round(float(problem.granularity), 3)
    if granularity >= round(default, 3):
        if energy + posed.units.log_density < fit.free_energy[-1] + MARGIN * fit.mean.size:
            return None
        granularity = default
    return _choice(posed.model, granularity, as_start(state, posed.units.volume), sign)


def reconsider_draws(fit: Posterior, drawn: Posterior) -> Choice | None:
    """What to sample in place of `drawn`, if its chains have lost what this sound VBA `fit` shows.

    Under a wide blur, one wide class can stand in for small parts and save the cost of their outlines. VBA's ascent
    does not get there, but a chain does.
    """
    if "learned_granularity" in fit.attrs or sign_of_misleading(fit) is not None:
        return None
    shift = np.abs(np.sort(drawn.class_means) - np.sort(fit.class_means)).max()
    stds = drawn.groups["posterior"]["class_stds"].values.mean(axis=1).max(axis=0)
    if shift <= _MOST_SHIFT * np.ptp(fit.class_means) and not _has_a_wide_class(fit, stds):
        return None
    granularity = round(_FOR_DRAWS * fit.model.granularity, 3)
    return _choice(fit.model, granularity, (fit.mean, fit.labels), "small parts dissolved in the draws")


def _choice(model: GaussMarkovPotts, granularity: float, start: Any, reason: str) -> Choice:
    record = {"learned_granularity": {"default": model.granularity, "value": granularity, "reason": reason}}
    return Choice(model.replace(granularity=granularity), start, record)


def _has_a_wide_class(fit: Posterior, stds: np.ndarray) -> bool:
    steps = np.sort(np.abs(fit.class_means[:, None] - fit.class_means))[:, 1]
    return bool((np.isnan(fit.model.known_stds) & (stds > _WIDE * steps)).any())


def gentle(problem: Problem) -> Problem:
    return _with_granularity(problem, _GENTLE * problem.lattice.default_granularity)


def best_fit(problem: Problem) -> tuple[State, float]:
    """The best trial fit from the usual start and from sharper ones, and its free energy."""

    def starts() -> Iterator[tuple[Any, Any]]:
        yield anneal(problem)
        for smoothing in SMOOTHINGS:
            yield sharpened(problem, smoothing)

    def merit(fit: tuple[State, float]) -> float:
        steps = np.diff(np.sort(fit[0].classes.means.mean))
        return fit[1] - _MIXING_NATS * fit[0].mean.size * (steps.min() < _CLOSE * steps.mean())

    return max((fitted(problem, *start) for start in starts()), key=merit)


def polished(problem: Problem, state: State) -> tuple[State, float]:
    """The best of `state` and of fits that anneal it again. The first starts had only rough levels to anneal to."""
    best = fitted_from(problem, state)
    for smoothing in () if _is_faint(state) else _POLISHINGS:
        levels = np.asarray(best[0].classes.means.mean)
        again = fitted(problem, resharpened(problem, best[0].mean, levels, smoothing), levels)
        best = max(best, again, key=lambda fit: fit[1])
    return best


def climb(problem: Problem, state: State, aim: Callable[[Problem, State], float]) -> tuple[Problem, State]:
    """Step the granularity towards its `aim`. Where the prior would then overrule the data, it stays as it is."""
    if _is_faint(state):
        return problem, state
    step, first = _STEP * problem.lattice.default_granularity, (problem, state)
    levels = _extremes(state)
    for _ in range(round(2 / _STEP)):
        now = float(problem.granularity)
        change = float(np.clip(aim(problem, state) - now, -step, step))
        problem = _with_granularity(problem, now + change)
        state = fitted_from(problem, state)[0]
        if change > 0 and np.abs(_extremes(state) - levels).max() > _MOST_SHIFT * np.ptp(levels):
            return first
        if abs(change) < step / 4:
            break
    return problem, state


def _is_faint(state: State) -> bool:
    """Whether the data say little of any one label. The labels then echo the prior, and cannot show its strength."""
    curvature, levels = np.asarray(state.curvature), np.asarray(state.classes.means.mean)
    typical = np.median(curvature[curvature > 0])
    return bool(typical * (np.ptp(levels) / (levels.size - 1)) ** 2 / 2 < _FAINT_NATS)


def _extremes(state: State) -> np.ndarray:
    """The lowest and the highest level that some voxel has."""
    levels = np.asarray(state.classes.means.mean)[np.unique(np.argmax(state.probabilities.parts, axis=0))]
    return np.array([levels.min(), levels.max()])


def _with_granularity(problem: Problem, granularity: float) -> Problem:
    return dataclasses.replace(problem, granularity=jnp.asarray(granularity, problem.granularity.dtype))
