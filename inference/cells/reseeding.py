"""Moves that merge, split and re-seed the classes of a start. The free energy decides whether each is taken.

No sweep of single cells can hand a class from one material to another. So a class that is spent on a skin or on half of
a material is offered to a plateau that has none, and the start is run again from there.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from inference.cells import start, tally, vba
from inference.cells.kernel.layout import Layout
from inference.cells.state import Target
from inference.start import Start
from inference.start.thresholds import segment

# New levels are tried if they leave under this share of the plateaus' squared misfit. Halving a normal leaves 0.36.
_MOST_LEFT = 0.3
# Of the larger of two levels: nearer ones are one material with shading.
_LEAST_GAP = 0.08
# A voxel is on a plateau if its surroundings span less than this share of the least step between classes.
_FLAT = 0.25
# In nats, for a thousand voxels, and growing as their root: two starts that end in one optimum also differ by chance.
_MARGIN = 10.0
_MOST_VALUES = 2**16


def best_begun(target: Target, layout: Layout, first: Start, report: Callable[[float], object]) -> vba.State:
    """As `start.begin`, after as many moves of the classes as raise the free energy."""
    state, energy, model = start.begin(target, layout, first, report), None, target.model
    if model.num_classes < 3 or model.names_its_classes or np.ptp(model.class_weights) or target.metal is not None:
        return state
    for _ in range(model.num_classes - 2):
        if (proposed := _proposal(target, state)) is None:
            break
        trial = start.begin(target, layout, proposed, report)
        energy = vba.step(target, state, 0)[1] if energy is None else energy
        if not (reached := vba.step(target, trial, 0)[1]) > energy + _MARGIN * np.sqrt(state.point.white.size / 1000):
            break
        state, energy = trial, reached
    return state


def better_levels(values: np.ndarray, levels: np.ndarray, is_free: np.ndarray) -> np.ndarray | None:
    """With one free level moved to where the `values` lack one, and the rest settled. None if that gains little."""
    before = _misfits(values, levels)
    order = np.argsort(values)
    seeds = values[order][np.searchsorted(np.cumsum(before[order]), before.sum() * np.array([0.2, 0.5, 0.8]))]
    trials = [
        _settled(values, np.where(np.arange(levels.size) == k, seed, levels), is_free)
        for k in np.flatnonzero(is_free)
        for seed in seeds
    ]
    distinct = [each for each in trials if (np.diff(np.sort(each)) > _LEAST_GAP * np.sort(np.abs(each))[1:]).all()]
    best = min(distinct, key=lambda each: _misfits(values, each).sum(), default=levels)
    unmoved = _misfits(values, _settled(values, levels, is_free, 1)).sum()
    return best if _misfits(values, best).sum() < _MOST_LEFT * unmoved else None


def _proposal(target: Target, state: vba.State) -> Start | None:
    point = state.point
    volume, figures = tally.describe(target.setting, point, state.labels.matter().shares)
    levels, smooth = np.asarray(figures["class_means"], float), ndimage.gaussian_filter(np.asarray(volume), 0.8)
    sizes = np.asarray(figures["volume_fractions"]) * smooth.size
    # Classes that are empty or alike have no step of their own.
    step = max(np.diff(np.sort(levels[sizes >= 1])).min(initial=np.ptp(levels)), _LEAST_GAP * np.median(np.abs(levels)))
    flat = smooth[ndimage.morphological_gradient(smooth, 3) < _FLAT * step]
    values = flat[:: 1 + flat.size // _MOST_VALUES]
    if point.excess is not None and (is_undeclared := point.excess != 0).any():
        things, count = ndimage.label(is_undeclared)
        own = np.array(ndimage.median(np.asarray(volume), things, np.arange(1, count + 1)))[things[is_undeclared] - 1]
        values = np.concatenate([values, own[:: 1 + flat.size // _MOST_VALUES]])
    if not values.size or (found := better_levels(values, levels, np.isnan(target.model.known_means))) is None:
        return None
    return Start(volume, segment(target.setting.problem, volume, found.astype(volume.dtype)))


def _misfits(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.min((values[:, None] - levels) ** 2, axis=1)


def _settled(values: np.ndarray, levels: np.ndarray, is_free: np.ndarray, num_steps: int = 8) -> np.ndarray:
    """By Lloyd's (1982) iteration."""
    for _ in range(num_steps):
        nearest = np.abs(values[:, None] - levels).argmin(axis=1)
        counts = np.bincount(nearest, minlength=levels.size)
        centres = np.bincount(nearest, values, levels.size) / np.maximum(counts, 1)
        levels = np.where(is_free & (counts > 0), centres, levels)
    return levels
