"""From a model and data to chains, and from those to their Posterior.

The chains start at VBA's answer, with their sds and noise dispersed. They are not annealed, as a melted texture or
channel may not form again.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gmp_model import GaussMarkovPotts
from gmp_model.channel_settings import with_channels
from inference.core.prior_check import warn_of_misfit_priors
from inference.extended.fitting import first_fit, labels_of, sweep
from inference.extended.posing import Posing, check_fits, pose
from inference.extended.walker import Joint, Walker
from inference.gibbs.chains import Plan, Traces, in_parallel
from inference.gibbs.driver import flat_indices
from inference.gibbs.result import to_posterior
from inference.gibbs.sweep import Record, write_down
from inference.gibbs.target import check_size
from inference.gibbs.warmup import chain_at, disperse
from inference.results.channels import joined
from inference.results.class_order import class_order
from inference.results.diagnostics import judge
from inference.results.dims import CLASS_DIM
from inference.results.posterior import Posterior
from inference.runtime.progress import Report, progress_bar
from inference.vba.updates import learns_noise_rate

# VBA's sweeps before the chains start.
_SWEEPS = 20


def sample(
    model: GaussMarkovPotts,
    data: Any,
    mask: Any,
    plan: Plan,
    track: Sequence[Sequence[int]],
    start: Any,
    progress: bool | None,
) -> Posterior:
    """The options are those of `Gibbs.fit`."""
    check_size(model.operator)
    check_fits(model)
    tracked, posing = flat_indices(track, model.grid), pose(model, data, mask)
    for posed in posing.channels:
        warn_of_misfit_priors(posed)
    with progress_bar(progress) as report:
        report("finding a start", 0)
        traces, correlations = _run(_walkers(posing, start, plan), plan, tracked, report)
        report("checking convergence", 1)
        posterior = _to_posterior(posing, traces, correlations, plan, tracked)
    return posterior if posterior.converged else posterior.replace(warnings=(f"Gibbs: {posterior.stop_reason}.",))


def _walkers(posing: Posing, start: Any, plan: Plan) -> list[Walker]:
    found = first_fit(posing, start, None, lambda: None)
    for _ in range(_SWEEPS):
        found = sweep(found)[0]
    joint, labels = Joint.of(posing), labels_of(found)
    guesses = []
    for posed, state in zip(posing.channels, found.states, strict=True):
        guess = chain_at(posed, state._replace(mean=np.choose(labels, state.voxels.means.parts)), labels)
        if posed.model.has_counts:
            guess.noise_precisions[:] = posed.problem.known_noise_precision
        elif posed.model.noise == "shared" and learns_noise_rate(posed.problem):
            # The estimate of a texture leaves a rate that suits its own prior, and not the model's.
            guess.noise_rate[:] = float(posed.problem.noise_shape) / guess.noise_precisions[0]
        guesses.append(guess)
    white = np.zeros(posing.model.num_classes)
    correlations = np.array([white if each.texture is None else each.texture.correlations for each in found.channels])
    # An estimate may lie on the bound, where the prior of a correlation ends.
    correlations = correlations * (0.999 if joint.infers_correlations else 1)
    # A shift of a textured class by its sd would misfit the data so badly that the labels melted.
    targets = [target._replace(infer_means=np.zeros_like(target.infer_means)) for target in joint.targets]
    return [
        Walker(joint, [disperse(*own, rng) for own in zip(targets, guesses, strict=True)], correlations, rng)
        for rng in np.random.default_rng(plan.seed).spawn(plan.num_chains)
    ]


def _run(walkers: list[Walker], plan: Plan, track: np.ndarray, report: Report) -> tuple[list[Traces], np.ndarray]:
    """The traces of each channel, and the correlations as (channel, chain, draw, class)."""
    first = walkers[0]
    traces = [Traces.empty(chain, plan, track.size) for chain in first.chains]
    correlations = np.empty((len(traces), plan.num_chains, plan.num_draws, first.correlations.shape[1]))
    done = np.zeros(plan.num_chains)

    def run(index: int) -> Iterator[None]:
        walker, begun, batches = walkers[index], 0, {row: batch for batch, row in enumerate(plan.kept)}
        records = [Record(*(part[index] for part in each.record)) for each in traces]
        moments = np.zeros((len(records), *records[0].moments.shape))
        for row in range(-plan.num_warmup, plan.num_draws):
            counts = walker.sweep(moments)
            done[index] += 1
            report("warming up" if row < 0 else "sampling", done.mean() / (plan.num_warmup + plan.num_draws))
            yield
            if row < 0:
                moments[:] = 0
                continue
            correlations[:, index, row] = walker.correlations
            for target, chain, record, own, sums in zip(
                walker.joint.targets, walker.chains, records, traces, moments, strict=True
            ):
                record.scalars[row, 3:] = counts
                write_down(target, chain, record, row, track)
                if row in batches:
                    own.keep(index, batches[row], chain, sums, row + 1 - begun)
            if row in batches:
                moments[:], begun = 0, row + 1

    in_parallel(run, plan.num_chains)
    return traces, correlations


def _to_posterior(
    posing: Posing, traces: list[Traces], correlations: np.ndarray, plan: Plan, track: np.ndarray
) -> Posterior:
    order, results = class_order(posing.model, traces[0].record.classes[..., 0].mean(axis=(0, 1))), []
    for posed, own, drawn in zip(posing.channels, traces, correlations, strict=True):
        results.append(result := to_posterior(posed, own, plan, track, order))
        result.groups["sample_stats"] = result.groups["sample_stats"].drop_vars("lp")
        if isinstance(posing.model.correlation, str):
            result.groups["posterior"]["correlation"] = ("chain", "draw", CLASS_DIM), drawn[..., order]
    whole = joined(with_channels(posing.model, [each.model for each in results]), results)
    verdict = judge(whole.groups["posterior"], whole.groups["voxel_diagnostics"]["r_hat"].values)
    return whole.replace(converged=verdict.converged, stop_reason=verdict.reason)
