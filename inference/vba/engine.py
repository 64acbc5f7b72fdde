"""The class that drives `init` and `step` until the free energy settles."""

import math
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts, InputError, ResultWarning, checks
from inference.interrupts import Interrupted, deferred_interrupt
from inference.posterior import Posterior
from inference.problem import Posed, pose
from inference.progress import progress_bar
from inference.start import start_from
from inference.vba import memory
from inference.vba.algorithm import SCHEDULES, Schedule, init, step
from inference.vba.checkpoint import Checkpoint, Run
from inference.vba.result import to_posterior
from inference.vba.state import SweepInfo
from inference.vba.stopping import Verdict, judge, judge_rounding, share_done

_LARGE_GRID = 2**18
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


@dataclass(frozen=True)
class VBA:
    """Mean-field variational Bayes that keeps each voxel's value coupled to its label.

    Args:
        model: what to fit.
        schedule: "monotone" never lowers the free energy; "paper" runs the printed order literally.
        max_sweeps: the most sweeps to run.
        tolerance: stop once the free energy moves by less than this many nats a voxel, twice in a row.
            None is 1e-4, or 5e-4 on large grids, where sweeps are dear and the late ones change few labels.
    """

    model: GaussMarkovPotts
    _: KW_ONLY
    schedule: Schedule = "monotone"
    max_sweeps: int = 300
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, GaussMarkovPotts):
            raise InputError(f"VBA takes a GaussMarkovPotts model, not {type(self.model).__name__}.")
        checks.one_of("schedule", self.schedule, SCHEDULES)
        checks.whole_number("max_sweeps", self.max_sweeps, 1)
        if self.tolerance is not None:
            checks.real_number("tolerance", self.tolerance, least=0)

    def fit(
        self,
        data: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        start: Any = None,
        support: ArrayLike | None = None,
        progress: bool | None = None,
        callback: Callable[[Sweep], object] | None = None,
        checkpoint: str | Path | None = None,
        resume: bool = False,
    ) -> Posterior:
        """Fit the model to `data`. Ctrl-C raises `Interrupted`, which holds the result so far.

        Args:
            data: the measurements. NaN leaves one out.
            mask: True where a measurement is to be used.
            start: a volume, a (volume, labels) pair or an earlier Posterior. None finds one.
            support: False where there is only background. It guides the start; the data have the last word.
            progress: whether to show a progress bar. None shows one in a terminal or a notebook.
            callback: called with a `Sweep` after each sweep.
            checkpoint: a file in which to keep the state of the run.
            resume: whether to go on from `checkpoint`, if it exists.
        """
        memory.check_fits(self.model.operator, self.model.num_classes)
        model, record = self.model, dict[str, Any]()
        if model.is_automatic:
            # Selection is built on this package's own functions.
            from inference.selection import resolve

            with progress_bar(progress) as report:
                model, found, record = resolve(model, data, mask, report)
            start = found if start is None and support is None else start
        posterior = self._solve(
            pose(model, data, mask), start, support, progress, callback, checkpoint, resume
        )
        return posterior.replace(attrs=record)

    def _solve(
        self,
        posed: Posed,
        start: Any = None,
        support: ArrayLike | None = None,
        progress: bool | None = None,
        callback: Callable[[Sweep], object] | None = None,
        checkpoint: str | Path | None = None,
        resume: bool = False,
    ) -> Posterior:
        if resume and checkpoint is None:
            raise InputError("resume needs the file to go on from. Give checkpoint too.")
        file = None if checkpoint is None else Checkpoint(checkpoint, posed, self.schedule)
        with progress_bar(progress) as report, deferred_interrupt() as pressed:

            def is_interrupted() -> bool:
                return bool(posed.problem.holding.total(pressed()))

            def pulse() -> None:
                if is_interrupted():
                    raise KeyboardInterrupt

            report("finding a start", 0)
            run = file.load() if file and resume else None
            run = run or Run(init(posed.problem, *start_from(posed, start, support, pulse), self.schedule))
            best, verdict = run.state, self._judge(run)
            while verdict is None:
                if is_interrupted():
                    if file and run.state is best:
                        file.save(run)
                    raise Interrupted(
                        self._result(
                            posed, run, Verdict(False, f"interrupted after {len(run.energies)} sweeps")
                        )
                    )
                # Only the best state is kept, so that a resumed run that diverges still has it.
                if file and run.state is best:
                    file.save_if_due(run)
                run, info, verdict = self._sweep(posed, run)
                best = run.state if run.energies[-1] >= np.nanmax(run.energies) else best
                report(
                    f"sweep {len(run.energies)}",
                    share_done(run.energies, run.state.mean.size, self._tolerance),
                )
                if callback is not None and info is not None:
                    so_far = partial(self._result, posed, run, Verdict(False, "still running"))
                    callback(Sweep(len(run.energies), run.energies[-1], float(info.label_step), so_far))
        if verdict.diverged:
            run = Run(best, tuple(filter(math.isfinite, run.energies)))
            verdict = verdict._replace(reason=f"{verdict.reason}: {_DIVERGENCE[self.schedule]}")
            warnings.warn(f"VBA {verdict.reason}.", ResultWarning, stacklevel=3)
        return self._result(posed, run, verdict)

    @property
    def _tolerance(self) -> float:
        if self.tolerance is not None:
            return self.tolerance
        return 5e-4 if math.prod(self.model.operator.shape) > _LARGE_GRID else 1e-4

    def _sweep(self, posed: Posed, run: Run) -> tuple[Run, SweepInfo | None, Verdict | None]:
        state, info = step(posed.problem, run.state, self.schedule)
        after = Run(state, (*run.energies, float(info.free_energy) + posed.units.log_density))
        size = state.mean.size + state.residual.size
        if self.schedule == "monotone" and (
            verdict := judge_rounding(after.energies, size, state.mean.dtype)
        ):
            return run, None, verdict
        return after, info, self._judge(after)

    def _judge(self, run: Run) -> Verdict | None:
        return (
            judge(run.energies, run.state.mean.size, self._tolerance, self.max_sweeps)
            if run.energies
            else None
        )

    def _result(self, posed: Posed, run: Run, verdict: Verdict) -> Posterior:
        return to_posterior(
            posed,
            run.state,
            engine="VBA",
            settings={"schedule": self.schedule, "max_sweeps": self.max_sweeps, "tolerance": self._tolerance},
            free_energy=np.array(run.energies),
            converged=verdict.converged,
            stop_reason=verdict.reason,
        )
