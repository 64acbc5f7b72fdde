"""Replacing a model's "auto" settings by what the data say, through trial fits."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts
from inference.core.problem import Problem, pose_declared
from inference.runtime.progress import Report
from inference.selection import classes
from inference.selection.gentle import best_fit, climb, gentle, may_be_learned, polished
from inference.selection.granularity import learn_granularity
from inference.selection.partition import log_z
from inference.selection.trials import MARGIN, as_start, fitted
from inference.start import coarse
from inference.start.annealing import Smoother, anneal
from inference.vba.state import State

# Twelve means at the least gap that `classes` allows fill their whole range.
_MOST_CLASSES = 12
# The search stops after this many trials without a gain, as a single trial can fail because of its start.
_FRUITLESS_TRIALS = 2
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
        granularity, state = _find_granularity(posed.problem, may_be_learned(model))
        model = model.replace(granularity=round(granularity, 3))
        start = as_start(state, posed.units.volume)
    return model, start, record


def _try_classes(problem: Problem, report: Report) -> list[dict[str, Any]]:
    if (factor := coarse.coarseness(problem) // 2) > 1:
        problem = coarse.coarsen(problem, factor)
    rows: list[dict[str, Any]] = []
    for count in range(1, _MOST_CLASSES + 1):
        report(f"trying {count} classes", 0)
        unknown, equal = jnp.full(count, jnp.nan), jnp.full(count, -np.log(count), float)
        trial = dataclasses.replace(problem, log_class_weights=equal, known_means=unknown, known_precisions=unknown)
        state, energy = fitted(trial, *anneal(trial))
        score = _evidence(trial, energy)
        rows.append({"num_classes": count, "log_evidence": score, "objection": classes.objection(trial, state)})
        best = classes.best_row(rows, MARGIN * state.mean.size)
        if count >= max(best["num_classes"], 2) + _FRUITLESS_TRIALS:
            break
    return [row | {"log_evidence": row["log_evidence"] - best["log_evidence"], "chosen": row is best} for row in rows]


def _find_granularity(problem: Problem, tries_gently: bool) -> tuple[float, State]:
    """From the best of a few fits: the default, one for fields too fine to survive total variation, a gentle one."""
    rough, between = dataclasses.replace(problem, granularity=_ROUGH_SHARE * problem.granularity), gentle(problem)
    fits = [(problem, *fitted(problem, *anneal(problem))), (rough, *fitted(rough, Smoother(rough).unsmoothed(), None))]
    fits += [(between, *best_fit(between))] if tries_gently else []
    best, state, _ = max(fits, key=lambda fit: _evidence(fit[0], fit[2]))
    estimate = learn_granularity(best, state)
    if best is not between:
        return estimate, state
    best, state = climb(best, state, lambda *_: estimate)
    return float(best.granularity), polished(best, state)[0]


def _evidence(problem: Problem, free_energy: float) -> float:
    """In the problem's units."""
    weights = np.exp(np.asarray(problem.log_class_weights, float))
    return free_energy - log_z(problem.lattice, float(problem.granularity), tuple(weights / weights.sum()))
