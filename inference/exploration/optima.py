"""Chains from other local optima. Moves of single cells cannot shift a whole edge, so a chain stays in one mode."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gmp_model import Physics, Projector
from gmp_model.scans.axis import arc_covered
from inference.cells.effort import usual_effort
from inference.cells.restarting import chains_from
from inference.core.problem import pose_declared
from inference.exploration.restarts import restarter
from inference.results import cell_draws, pooling
from inference.results.posterior import Posterior
from inference.runtime.interrupts import deferred_interrupt
from inference.runtime.progress import Report

# On a longer arc with more views, restarts all end alike.
_OPEN_ARC_DEG, _FEW_VIEWS = 95, 10
# Restarts come in pairs. Their chains are short, as they differ more than any one's draws do.
_PAIRS, _WARMUP, _DRAWS = 4, 16, 12
# A chain is dropped if its residuals are this many times the fit's. Weighting by the likelihood would keep only the
# best chain, because of differences that come from the model's own error.
_MOST_MISFIT = 1.15
_RECORD = "engine", "settings", "converged", "stop_reason", "free_energy", "warnings"

Once = Callable[[str, Callable[[], dict[str, Any]]], dict[str, Any]]
"""Runs a named piece of work, or returns its result as an interrupted run stored it."""


def leaves_much_open(operator: object) -> bool:
    if not isinstance(operator, Projector):
        return False
    return arc_covered(operator.angles_deg) < _OPEN_ARC_DEG or len(operator.angles_deg) <= _FEW_VIEWS


def has_draws(fit: Posterior) -> bool:
    return cell_draws.GROUP in fit.groups


def with_other_optima(
    fit: Posterior,
    report: Report = lambda *_: None,
    support: np.ndarray | None = None,
    once: Once = lambda name, work: work(),
) -> Posterior:
    """`fit`, pooled with chains from restarts within `support`. If it has no draws, a chain from it takes its place.

    The restarts share half the weight, as the fit had the better start and the longer run.
    """
    model = fit.model if fit.model.physics else fit.model.replace(physics=Physics.only())
    effort = usual_effort(model.operator)._replace(num_warmup=_WARMUP, num_draws=_DRAWS, num_kept=_DRAWS)
    straight = np.asarray(model.operator.forward(fit.mean)) + fit.residuals
    posed = pose_declared(model.replace(physics=None, class_means=fit.class_means), straight)
    restart = restarter(posed.problem, support)

    def batch(number: int) -> dict[str, Any]:
        starts = [posed.units.volume * np.asarray(restart(2 * number + each)) for each in range(2)]
        chains = chains_from(model, fit.data, starts, effort, number + 1, heed_interrupt)
        found = [pooling.arrays_of(each) for each in chains if _misfit(each) < _MOST_MISFIT * _misfit(fit)]
        return {name: np.stack([each[name] for each in found]) for name in (found[0] if found else ())}

    def heed_interrupt() -> None:
        if pressed():
            raise KeyboardInterrupt

    others: pooling.Arrays = {}
    count = 0
    with deferred_interrupt() as pressed:
        if not has_draws(fit):
            longer = effort._replace(num_draws=_PAIRS * _DRAWS, num_kept=_PAIRS * _DRAWS)
            (own,) = chains_from(model, fit.data, [fit], longer, 0, heed_interrupt)
            fit = own.replace(**{name: getattr(fit, name) for name in _RECORD})
        effort = effort._replace(keeps_volumes="voxel_draws" in fit.groups)
        for number in range(_PAIRS):
            report("exploring other optima", number / _PAIRS)
            found = once(f"restart-pair-{number}", partial(batch, number))
            for arrays in zip(*found.values(), strict=True):
                chain, count = dict(zip(found, arrays, strict=True)), count + 1
                others = pooling.mixture(others, chain, 1 / count) if others else chain
    if not count:
        return fit
    reason = f"{fit.stop_reason}; pooled with chains from {count} other optima"
    return pooling.with_as_many_chains(fit, others).replace(stop_reason=reason)


def _misfit(fit: Posterior) -> float:
    return float(np.nanmean(np.abs(fit.residuals) * np.sqrt(fit.model.relative_precisions)))
