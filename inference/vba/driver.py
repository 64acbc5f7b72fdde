"""The loop that runs `init` and `step` until the free energy settles, with checkpoints and Ctrl-C."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from gmp_model import InputError, ResultWarning
from inference.interrupts import Interrupted, deferred_interrupt
from inference.posterior import Posterior
from inference.problem import Posed
from inference.progress import progress_bar
from inference.start import start_from
from inference.vba.algorithm import Schedule, init, step
from inference.vba.checkpoint import Checkpoint, Run
from inference.vba.result import to_posterior
from inference.vba.stopping import Limits, Verdict, judge_rounding

_DIVERGENCE = {
    "paper": "the printed schedule moves all voxels at once, which overshoots wherever measurements mix many "
    "voxels, as in CT. The result is its best sweep. Use the default schedule, which has the same fixed points",
    "monotone": "the free energy fell, which it cannot where the operator's four products agree. "
    "The result is the best sweep. Test the operator with gmp_model.check_operator",
}


@dataclass(frozen=True)
class Sweep:
    """What a callback is told after each sweep. `posterior()` builds the result so far."""

    number: int
    free_energy: float
    label_step: float
    posterior: Callable[[], Posterior] = field(repr=False)


def drive(
    posed: Posed,
    schedule: Schedule,
    limits: Limits,
    *,
    start: Any = None,
    support: ArrayLike | None = None,
    progress: bool | None = None,
    callback: Callable[[Sweep], object] | None = None,
    checkpoint: str | Path | None = None,
    resume: bool = False,
) -> Posterior:
    """The options are those of `VBA.fit`."""
    if resume and checkpoint is None:
        raise InputError("resume needs the file to go on from. Give checkpoint too.")
    problem, result = posed.problem, partial(_result, posed, schedule, limits)
    file = None if checkpoint is None else Checkpoint(checkpoint, posed, schedule)
    with progress_bar(progress) as report, deferred_interrupt() as pressed:

        def pulse() -> None:
            if problem.holding.total(pressed()):
                raise KeyboardInterrupt

        report("finding a start", 0)
        run = file.load() if file and resume else None
        run = run or Run(init(problem, *start_from(posed, start, support, pulse), schedule))
        best, verdict = run.state, limits.judge(run.energies)
        while verdict is None:
            is_interrupted = bool(problem.holding.total(pressed()))
            # Only the best state is kept, so that a resumed run that diverges still has it.
            if file and run.state is best and (is_interrupted or file.is_due()):
                file.save(run)
            if is_interrupted:
                raise Interrupted(result(run, Verdict(False, f"interrupted after {len(run.energies)} sweeps")))

            state, info = step(problem, run.state, schedule)
            energies = (*run.energies, float(info.free_energy) + posed.units.log_density)
            terms = state.mean.size + state.residual.size
            if schedule == "monotone" and (verdict := judge_rounding(energies, terms, state.mean.dtype)):
                break
            run, verdict = Run(state, energies), limits.judge(energies)
            best = state if energies[-1] >= np.nanmax(energies) else best
            report(f"sweep {len(energies)}", limits.share_done(energies))
            if callback is not None:
                so_far = partial(result, run, Verdict(False, "still running"))
                callback(Sweep(len(energies), energies[-1], float(info.label_step), so_far))
    if verdict.diverged:
        run = Run(best, tuple(filter(math.isfinite, run.energies)))
        verdict = verdict._replace(reason=f"{verdict.reason}: {_DIVERGENCE[schedule]}")
        warnings.warn(f"VBA {verdict.reason}.", ResultWarning, stacklevel=3)
    return result(run, verdict)


def _result(posed: Posed, schedule: Schedule, limits: Limits, run: Run, verdict: Verdict) -> Posterior:
    return to_posterior(
        posed,
        run.state,
        engine="VBA",
        settings={"schedule": schedule, "max_sweeps": limits.max_sweeps, "tolerance": limits.tolerance},
        free_energy=np.array(run.energies),
        converged=verdict.converged,
        stop_reason=verdict.reason,
    )
