"""A whole refinement: learn the parameters afresh, average some more rounds, and check that all went well."""

from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from inference.core.by_class import ByClass
from inference.core.problem import Posed
from inference.refinement import algorithm, result
from inference.refinement.checkpoint import Run, from_arrays, to_arrays
from inference.refinement.effort import Effort, effort_for
from inference.results.posterior import Posterior
from inference.runtime.checkpoint import Checkpoint
from inference.runtime.interrupts import deferred_interrupt
from inference.runtime.progress import progress_bar
from inference.runtime.sweeps import Loop
from inference.vba.algorithm import init
from inference.vba.factors import Classes, Gamma, Normal
from inference.vba.state import State

# A class sd is then within a tenth of where it is heading.
_SETTLED_LOG_VARIANCE = 0.2
# A sound refinement fits the data about as well as VBA, and changes labels only near edges.
_MOST_NOISE_GROWTH = 1.6
_MOST_OVERTURNED = 0.1


def drive(
    posed: Posed,
    posterior: Posterior,
    partial_volume: bool | None,
    seed: int,
    progress: bool | None,
    checkpoint: Path | None = None,
) -> Posterior:
    """The refined fit, or `posterior` with a warning where that goes astray. It goes on from a `checkpoint`."""
    schedule = f"refining {posterior.free_energy.size} sweeps, partial_volume {partial_volume}, seed {seed}"
    file = None if checkpoint is None else Checkpoint(checkpoint, posed, schedule)
    try:
        refined = _result(posed, posterior, _rounds(posed, posterior, partial_volume, seed, progress, file))
        fault = _fault(posterior, refined)
    except (FloatingPointError, np.linalg.LinAlgError):
        fault = "its numbers overflowed"
    if fault is None:
        return refined
    message = f"refining was abandoned because {fault}. These are VBA's error bars, which are too small at edges"
    warning = f"The {message}, so check the number of classes and the geometry."
    return posterior.replace(stop_reason=f"{posterior.stop_reason}; {message}", warnings=(*posterior.warnings, warning))


def _state_of(posed: Posed, posterior: Posterior) -> State:
    """The solver's state that `posterior` was made from, near enough to go on from."""
    unit = posed.units.volume
    state = init(posed.problem, jnp.asarray(posterior.mean / unit, float), jnp.asarray(posterior.labels, jnp.uint8))
    means, precisions = (
        jnp.asarray(part, float) for part in (posterior.class_means / unit, (unit / posterior.class_stds) ** 2)
    )
    q = ByClass(jnp.asarray(part, float) for part in np.moveaxis(posterior.label_probabilities, -1, 0))
    return state._replace(probabilities=q, classes=Classes(Normal(means, 0 * means), Gamma.known(precisions)))


def _rounds(
    posed: Posed,
    start: Posterior,
    partial_volume: bool | None,
    seed: int,
    progress: bool | None,
    file: Checkpoint | None,
) -> Run:
    effort = effort_for(posed.problem)
    with progress_bar(progress) as report, deferred_interrupt() as pressed:
        report("refining the parameters", 0)
        run = Run(algorithm.init(posed.problem, _state_of(posed, start), partial_volume, seed))
        if file and (stored := file.load()):
            run = from_arrays(run.state, *stored)
            del stored
        loop = Loop(pressed, file, lambda run: (to_arrays(run), run.distances) if run.distances else None)
        runs = loop.states(partial(_round, effort), run, lambda run: run.num_averaged >= effort.averaged_rounds)
        for run in runs:
            if _is_learning(run, effort):
                report("refining the parameters", 0.8 * min(len(run.distances) / effort.least_rounds, 1))
            else:
                report("refining the labels", 0.8 + 0.2 * run.num_averaged / effort.averaged_rounds)
    return run


def _round(effort: Effort, run: Run) -> Run:
    return _learn(run) if _is_learning(run, effort) else _average(run)


def _is_learning(run: Run, effort: Effort) -> bool:
    count = len(run.distances)
    return count < effort.least_rounds or (count < effort.most_rounds and not _has_settled(run))


def _has_settled(run: Run) -> bool:
    return run.distances[-1] < _SETTLED_LOG_VARIANCE


def _learn(run: Run) -> Run:
    state, variances, distance = algorithm.learn(*algorithm.step(run.state))
    if not np.isfinite(distance):
        raise FloatingPointError
    return Run(state, (*run.distances, distance), variances, state.beliefs.materials.means)


def _average(run: Run) -> Run:
    state, info = algorithm.step(run.state)
    if not np.isfinite(state.beliefs.leverage):
        raise FloatingPointError
    return run._replace(state=state, moments=result.add_round(run.moments, info.voxels, run.centres))


def _result(posed: Posed, start: Posterior, run: Any) -> Posterior:
    state, is_cut = run.state, bool(run.state.partial_volume)
    reason = f"refined in {state.num_rounds} rounds" + ", with edges that cut through voxels" * is_cut
    return result.to_posterior(
        posed,
        state,
        run.variances,
        result.average(run.moments, run.centres),
        np.random.default_rng(state.seed),
        engine="Refined VBA",
        settings=start.settings | {"partial_volume": is_cut, "seed": state.seed},
        free_energy=start.free_energy,
        converged=_has_settled(run),
        stop_reason=reason if _has_settled(run) else f"{reason}, but the class sds had not settled",
        attrs=start.attrs,
    )


def _fault(start: Posterior, refined: Posterior) -> str | None:
    if not all(np.isfinite(part).all() for part in (refined.mean, refined.std, refined.class_stds)):
        return "its numbers overflowed"
    errors = [np.nanmedian(np.abs(fit.scaled_residuals)) * fit.noise_std for fit in (start, refined)]
    if errors[1] > _MOST_NOISE_GROWTH * max(errors[0], 0.67 * start.noise_std):
        return "it fitted the data much worse"
    kept = np.take_along_axis(refined.label_probabilities, start.labels[..., None], axis=-1)
    if np.count_nonzero(kept < 0.05) > max(_MOST_OVERTURNED * kept.size, 10):
        return "it overturned too many labels"
    return None
