"""A result mixed with the other optima that explain its data as well."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gmp_model import Projector
from gmp_model.scans.axis import arc_covered
from inference.core.problem import Problem, pose_declared
from inference.exploration.restarts import restarter
from inference.results.posterior import Posterior
from inference.runtime.interrupts import deferred_interrupt
from inference.runtime.progress import Report
from inference.start.thresholds import segment

# On a longer arc with more views, restarts all end alike.
_OPEN_ARC_DEG, _FEW_VIEWS = 95, 10
_MEMBERS = 10
# A member's weight falls by e where it leaves this much more than the median one does. Nats would give all the weight
# to one, for differences that are the model's error and not the optimum's.
_EXCESS_MISFIT = 0.15

Once = Callable[[str, Callable[[], dict[str, Any]]], dict[str, Any]]
"""Does the work of a name, or gives what a stopped run kept of it."""


def leaves_much_open(operator: object) -> bool:
    if not isinstance(operator, Projector):
        return False
    return arc_covered(operator.angles_deg) < _OPEN_ARC_DEG or len(operator.angles_deg) <= _FEW_VIEWS


def with_other_optima(
    fit: Posterior,
    report: Report = lambda *_: None,
    support: np.ndarray | None = None,
    once: Once = lambda name, work: work(),
) -> Posterior:
    """`fit`, with doubt that covers what restarts find under its materials and instrument, within `support`."""
    model, means, classes = fit.model, fit.class_means, np.arange(fit.model.num_classes)
    straight = np.asarray(model.operator.forward(fit.mean)) + fit.residuals
    problem = pose_declared(model.replace(physics=None, class_means=means), straight).problem
    members, misfits = _members(problem, support, report, once)
    weights = np.exp(-np.maximum(np.divide(misfits, np.median(misfits)) - 1, 0) / _EXCESS_MISFIT)
    weights = (weights / weights.sum()).astype(fit.mean.dtype)
    found = sum(weight * (labels[..., None] == classes) for weight, labels in zip(weights, members, strict=True))

    # Where all agree with the result, it keeps its finer view of the edges. Restarts are rougher, and without the
    # physics, so they may bring its labels to even odds but do not overrule them.
    sure, agreeing = (np.take_along_axis(each, fit.labels[..., None], -1) for each in (fit.label_probabilities, found))
    until_even = np.where(agreeing < 0.51, (sure - 0.51) / np.maximum(sure - agreeing, 1e-6), 1)
    others = np.clip(np.minimum(4 * (1 - agreeing), until_even), 0, 1)
    own, theirs = (1 - others) * fit.label_probabilities + 1e-12, others * found
    levels, part = means.astype(own.dtype), theirs / (own + theirs)
    centres = fit.conditional_means + part * (levels - fit.conditional_means)
    stds = np.hypot(fit.conditional_stds, np.sqrt(part * (1 - part)) * (levels - fit.conditional_means))
    shares = (1 - others) * fit.shares + theirs

    # Each draw takes the volume fractions of one member.
    draws = fit.groups["posterior"].copy(deep=True)
    fractions = np.array([np.bincount(labels.ravel(), minlength=len(means)) / labels.size for labels in members])
    picks = np.random.default_rng(0).choice(
        len(members), draws["volume_fractions"].shape[:2], p=weights.astype(float) / weights.sum(dtype=float)
    )
    moved = shares.reshape(-1, len(means)).mean(axis=0, dtype=float) - fit.volume_fractions
    scatter = fractions[picks] - weights @ fractions + moved
    draws["volume_fractions"].values = np.clip(draws["volume_fractions"].values + scatter, 0, 1)
    mixed = fit.replace(
        label_probabilities=own + theirs,
        conditional_means=centres,
        conditional_stds=stds,
        mixed_shares=shares,
        groups=fit.groups | {"posterior": draws},
        stop_reason=f"{fit.stop_reason}; mixed with {_MEMBERS} other optima",
    )
    return mixed.replace(residuals=straight - np.asarray(model.operator.forward(mixed.mean)))


def _members(
    problem: Problem, support: np.ndarray | None, report: Report, once: Once
) -> tuple[list[np.ndarray], list[float]]:
    """The labels and the misfit of each restart. Ctrl-C lets the current one finish."""
    restart, found = restarter(problem, support), []

    def labelled(number: int) -> dict[str, Any]:
        volume, misfit = restart(number)
        return {"labels": np.asarray(segment(problem, volume)), "misfit": misfit}

    with deferred_interrupt() as pressed:
        for number in range(_MEMBERS):
            report("exploring other optima", number / _MEMBERS)
            found.append(once(f"restart-{number}", partial(labelled, number)))
            if pressed():
                raise KeyboardInterrupt
    return [each["labels"] for each in found], [each["misfit"] for each in found]
