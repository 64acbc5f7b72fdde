"""Replacing a model's "auto" settings by what the data say, through trial fits."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts
from inference.core.problem import Problem, pose_declared
from inference.runtime.progress import Report
from inference.runtime.stopping import Limits
from inference.runtime.sweeps import Ascent, run_sweeps
from inference.selection import classes
from inference.selection.granularity import learn_granularity
from inference.selection.partition import log_z
from inference.start import coarse
from inference.start.annealing import Smoother, anneal
from inference.start.automatic import labelled
from inference.vba.algorithm import init, step
from inference.vba.state import State

# Twelve means at the least gap that `classes` allows fill their whole range.
_MOST_CLASSES = 12
# The search stops after this many trials without a gain, as a single trial can fail because of its start.
_FRUITLESS_TRIALS = 2
# These are looser than for a real fit, as the trials only have to be ranked.
_TRIAL_SWEEPS, _TRIAL_TOLERANCE = 40, 3e-4
# A further class must gain this many nats a voxel, as trial fits stop short by about as much.
_MARGIN = 2e-3
# This fraction of the default granularity is below the critical value, so the field has no large regions.
_ROUGH_SHARE = 0.25


def resolve(
    model: GaussMarkovPotts, data: ArrayLike, mask: ArrayLike | None, report: Report = lambda *_: None
) -> tuple[GaussMarkovPotts, Any, dict[str, Any]]:
    """The model with numbers for "auto", a start that suits it or None, and a record of the choice."""
    if model.physics is not None and model.is_automatic:
        # The granularity of cells is learned from their draws, and stays "auto" until then.
        kept = {"granularity": model.granularity} if model.cells.count > 1 else {}
        plain, start, record = resolve(model.replace(physics=None, **dict.fromkeys(kept)), data, mask, report)
        return plain.replace(physics=model.physics, **kept), start, record
    start, record, finds_granularity = None, {}, model.granularity == "auto"
    model = model.replace(granularity=None) if finds_granularity else model
    if model.num_classes == "auto":
        posed = pose_declared(model.replace(num_classes=1), data, mask)
        record["class_scores"] = rows = _try_classes(posed.problem, report)
        model = model.replace(num_classes=next(row["num_classes"] for row in rows if row["chosen"]))
    if finds_granularity:
        report("finding the granularity", 0)
        posed = pose_declared(model, data, mask)
        problem, state = _smooth_or_rough(posed.problem)
        model = model.replace(granularity=round(learn_granularity(problem, state), 3))
        start = posed.units.volume * np.asarray(state.mean), np.argmax(state.probabilities.parts, axis=0)
    return model, start, record


def _try_classes(problem: Problem, report: Report) -> list[dict[str, Any]]:
    if (factor := coarse.coarseness(problem) // 2) > 1:
        problem = coarse.coarsen(problem, factor)
    rows: list[dict[str, Any]] = []
    for count in range(1, _MOST_CLASSES + 1):
        report(f"trying {count} classes", 0)
        unknown, equal = jnp.full(count, jnp.nan), jnp.full(count, -np.log(count), float)
        trial = dataclasses.replace(problem, log_class_weights=equal, known_means=unknown, known_precisions=unknown)
        state, score = _fit(trial, *anneal(trial))
        rows.append({"num_classes": count, "log_evidence": score, "objection": classes.objection(trial, state)})
        best = classes.best_row(rows, _MARGIN * state.mean.size)
        if count >= max(best["num_classes"], 2) + _FRUITLESS_TRIALS:
            break
    return [row | {"log_evidence": row["log_evidence"] - best["log_evidence"], "chosen": row is best} for row in rows]


def _smooth_or_rough(problem: Problem) -> tuple[Problem, State]:
    """The better of two fits: the default, and one for fields too fine to survive total variation."""
    rough = dataclasses.replace(problem, granularity=_ROUGH_SHARE * problem.granularity)
    fits = [
        (problem, *_fit(problem, *anneal(problem))),
        (rough, *_fit(rough, Smoother(rough).unsmoothed(), None)),
    ]
    return max(fits, key=lambda fit: fit[2])[:2]


def _fit(problem: Problem, volume: Any, levels: np.ndarray | None) -> tuple[State, float]:
    """The fitted state, and its log evidence in the problem's units."""
    state = init(problem, *labelled(problem, volume, levels), "monotone")
    limits = Limits(volume.size, _TRIAL_TOLERANCE, _TRIAL_SWEEPS)
    (state, energies), _ = run_sweeps(lambda state: step(problem, state, "monotone"), Ascent(state), limits)
    weights = np.exp(np.asarray(problem.log_class_weights, float))
    score = energies[-1] - log_z(problem.lattice, float(problem.granularity), tuple(weights / weights.sum()))
    return state, score
