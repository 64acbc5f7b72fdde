"""Gibbs's chains, with a move of the unknowns between their sweeps. They begin around VBA's answer."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gmp_model.unknowns import Unknowns
from inference.gibbs.chains import Plan, Traces, in_parallel
from inference.gibbs.relabel import choose_pivot
from inference.gibbs.result import to_posterior
from inference.gibbs.sweep import Record, advance
from inference.gibbs.target import build_target
from inference.gibbs.warmup import chain_at, disperse, warm
from inference.results.class_order import class_order
from inference.results.diagnostics import LEAST_ESS, R_HAT_LIMIT, ess_bulk, r_hat
from inference.results.posterior import Posterior
from inference.runtime.progress import Report, progress_bar
from inference.selection.gentle import reconsider_draws
from inference.unknowns.ascent import Climber, Joint
from inference.unknowns.draws import with_unknowns
from inference.unknowns.fitting import begin
from inference.unknowns.moves import Density, Walker
from inference.unknowns.search import adopted, as_posterior

# A move rebuilds the operator's matrix, which costs as much as a sweep or two.
_SWEEPS_A_MOVE = 3
# The chains' first points lie about this many of VBA's sds from its answer.
_DISPERSION = 2.0


def sample(unknowns: Unknowns, plan: Plan, track: np.ndarray, start: Any, progress: bool | None) -> Posterior:
    """`track` holds flat indices. The other options are those of `Gibbs.fit`."""
    climber, joint, record = begin(unknowns, start, None, progress)
    posterior = _sample_around(climber, joint, plan, track, progress)
    if climber.family.may_learn_granularity:
        fit = as_posterior(climber, joint).replace(attrs=record)
        if choice := reconsider_draws(fit, posterior):
            joint, record = adopted(climber, joint, choice)[0], choice.record
            posterior = _sample_around(climber, joint, plan, track, progress)
    return posterior.replace(attrs=posterior.attrs | record)


def _sample_around(climber: Climber, joint: Joint, plan: Plan, track: np.ndarray, progress: bool | None) -> Posterior:
    family, rngs = climber.family, np.random.default_rng(plan.seed).spawn(plan.num_chains)
    with progress_bar(progress) as report:
        report("dispersing the chains", 0)
        posed, density = family.posed(joint.point), Density(family)
        target = build_target(posed.problem)
        guess = chain_at(posed, joint.state, np.argmax(joint.state.probabilities.parts, axis=0))
        wide, narrow = _DISPERSION * climber.response_root(joint), climber.root(joint)
        walkers = [
            Walker(
                density, target, disperse(target, guess, rng), joint.point + wide @ rng.normal(size=len(wide)), narrow
            )
            for rng in rngs
        ]
        traces, points = _run(walkers, rngs, plan, track, report)
        report("checking convergence", 1)
        order = class_order(posed.model, traces.record.classes[..., 0].mean(axis=(0, 1)))
        posterior = to_posterior(family.posed(points.mean(axis=(0, 1))), traces, plan, track)
    return _judged(with_unknowns(posterior, family, points, points[0, -1], order), points)


def _run(
    walkers: list[Walker], rngs: list[Any], plan: Plan, track: np.ndarray, report: Report
) -> tuple[Traces, np.ndarray]:
    traces, done = Traces.empty(walkers[0].chain, plan, track.size), np.zeros(plan.num_chains)
    points = np.empty((plan.num_chains, plan.num_draws, walkers[0].point.size))

    def count(index: int, sweeps: int, text: str) -> None:
        done[index] += sweeps
        report(text, done.mean() / (plan.num_warmup + plan.num_draws))

    def warm_up(index: int) -> Iterator[None]:
        """In the first half the labels settle to the chain's own point. The second tunes the point's move.

        Nothing is annealed, as melted labels would form again without their small parts, and take the point along.
        """
        walker, firsts = walkers[index], range(0, plan.num_warmup, _SWEEPS_A_MOVE)
        for stage, first in enumerate(firsts):
            if stage in (len(firsts) // 2, len(firsts) * 5 // 8):
                walker.measure_curvature()
            if stage >= len(firsts) // 2:
                walker.move(rngs[index], adapts=True)
            sweeps = min(_SWEEPS_A_MOVE, plan.num_warmup - first)
            warm(walker.target, walker.chain, 1.0, sweeps, rngs[index])
            count(index, sweeps, "warming up")
            yield

    def draw(index: int) -> Iterator[None]:
        walker, begun = walkers[index], 0
        moments, noise_sums, *rows = (part[index] for part in traces.record)
        for batch, end in enumerate(plan.kept + 1):
            sums = np.zeros_like(moments)
            for first in range(begun, end, _SWEEPS_A_MOVE):
                sweeps = slice(first, min(first + _SWEEPS_A_MOVE, end))
                walker.move(rngs[index])
                points[index, sweeps] = walker.point
                part = Record(sums, noise_sums, *(values[sweeps] for values in rows))
                advance(walker.target, walker.chain, part, pivot, track, rngs[index])
                yield
            traces.keep(index, batch, walker.chain, sums, end - begun)
            count(index, end - begun, "sampling")
            begun = end

    in_parallel(warm_up, plan.num_chains)
    pivot = choose_pivot(walkers[0].chain)
    in_parallel(draw, plan.num_chains)
    return traces, points


def _judged(posterior: Posterior, points: np.ndarray) -> Posterior:
    """With the unknowns' convergence in its verdict."""
    reason, converged = posterior.stop_reason, posterior.converged
    if len(points) > 1:
        worst, fewest = r_hat(points).max(), ess_bulk(points).min()
        facts = f"the model's own sites have an R-hat of at most {worst:.3f} and an ESS of at least {fewest:.0f}"
        if converged and not (worst < R_HAT_LIMIT and fewest >= LEAST_ESS):
            reason, converged = f"not converged: {facts}; raise num_draws and num_warmup", False
        else:
            reason = f"{reason}; {facts}"
    return posterior.replace(converged=converged, stop_reason=reason, warnings=(f"Gibbs: {reason}.",) * (not converged))
