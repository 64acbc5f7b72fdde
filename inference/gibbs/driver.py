"""From a model and data to chains, and from those to their Posterior."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts, InputError, checks
from inference.core.prior_check import warn_of_misfit_priors
from inference.core.problem import pose_declared
from inference.gibbs.chains import Plan, run_chains
from inference.gibbs.result import to_posterior
from inference.gibbs.target import build_target, check_size
from inference.gibbs.warmup import first_guess
from inference.results.diagnostics import LEAST_DRAWS
from inference.results.posterior import Posterior
from inference.runtime import memory
from inference.runtime.progress import progress_bar


def sample(
    model: GaussMarkovPotts,
    data: ArrayLike,
    *,
    mask: ArrayLike | None,
    seed: int,
    num_chains: int,
    num_draws: int,
    num_warmup: int | None,
    num_voxel_draws: int | None,
    track: Sequence[Sequence[int]],
    start: Any,
    progress: bool | None,
) -> Posterior:
    """The options are those of `Gibbs.fit`."""
    check_size(model.operator)
    plan = plan_chains(model, seed, num_chains, num_draws, num_warmup, num_voxel_draws)
    tracked = flat_indices(track, model.operator.shape)
    posed = pose_declared(model, data, mask)
    warn_of_misfit_priors(posed)
    with progress_bar(progress) as report:
        report("finding a start", 0)
        target, guess = build_target(posed.problem), first_guess(posed, start)
        traces = run_chains(target, guess, plan, tracked, report)
        report("checking convergence", 1)
        posterior = to_posterior(posed, traces, plan, tracked)
    if not posterior.converged:
        return posterior.replace(warnings=(f"Gibbs: {posterior.stop_reason}.",))
    return posterior


def plan_chains(
    model: GaussMarkovPotts,
    seed: int,
    num_chains: int,
    num_draws: int,
    num_warmup: int | None,
    num_voxel_draws: int | None,
) -> Plan:
    """With the defaults filled in. This refuses chains that would not fit in memory."""
    shape = model.operator.shape
    num_draws = checks.whole_number("num_draws", num_draws, LEAST_DRAWS)
    if num_voxel_draws is None:
        num_voxel_draws = min(max(2**22 // math.prod(shape), 50), 200)
    plan = Plan(
        checks.whole_number("seed", seed, 0),
        checks.whole_number("num_chains", num_chains, 1),
        max(num_draws // 2, 500) if num_warmup is None else checks.whole_number("num_warmup", num_warmup, 0),
        num_draws,
        min(checks.whole_number("num_voxel_draws", num_voxel_draws, LEAST_DRAWS), num_draws),
    )
    bytes_a_voxel = plan.num_chains * (16 * plan.num_voxel_draws + 72 * model.num_classes)
    memory.require(bytes_a_voxel * math.prod(shape), "Running these chains", "Lower num_voxel_draws or num_chains.")
    return plan


def flat_indices(track: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.array([np.ravel_multi_index(tuple(index), shape) for index in track], np.int64)
    except (TypeError, ValueError):
        raise InputError(
            f"track must list indices within the grid {shape}, such as [{(0,) * len(shape)}], not {track!r}."
        ) from None
