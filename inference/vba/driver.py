"""A whole fit from `init` and `step`, with progress, checkpoints and Ctrl-C."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from inference.core.problem import Posed
from inference.results.posterior import Interrupted, Posterior
from inference.runtime.checkpoint import Checkpoint
from inference.runtime.interrupts import deferred_interrupt
from inference.runtime.progress import progress_bar
from inference.runtime.stopping import Limits, Verdict
from inference.runtime.sweeps import Ascent, Loop, Record, run_sweeps
from inference.start import start_from
from inference.vba.ahead import compile_ahead
from inference.vba.algorithm import Schedule, init, step
from inference.vba.checkpoint import from_arrays, to_arrays
from inference.vba.result import to_posterior
from inference.vba.state import State, SweepInfo

_DIVERGENCE = {
    "paper": "the printed schedule moves all voxels at once, which overshoots wherever measurements mix many "
    "voxels, as in CT. The result is its best sweep. Use the default schedule, which has the same fixed points",
    "monotone": "the free energy fell, which it cannot where the operator's four products agree. "
    "The result is the best sweep. Test the operator with gmp_model.check_operator",
}


@dataclass(frozen=True)
class Sweep:
    """What a callback is told after each sweep.

    Attributes:
        number: how many sweeps are done.
        free_energy: after this one, as in the result's `free_energy`.
        label_step: the share of their full update that the labels took.
        posterior: call it to build the result so far.
    """

    number: int
    free_energy: float
    label_step: float
    posterior: Callable[[], Posterior] = field(repr=False)


class Sweeps(NamedTuple):
    """The functions of a state that `climb` needs."""

    first: Callable[[Callable[[], None]], Any]
    """Finds the first state. It takes a function that raises after Ctrl-C."""
    step: Callable[[Any], tuple[Any, SweepInfo]]
    to_arrays: Callable[[Any], dict[str, np.ndarray]]
    from_arrays: Callable[[dict[str, np.ndarray]], Any]
    to_posterior: Callable[..., Posterior]


def drive(
    posed: Posed,
    schedule: Schedule,
    limits: Limits,
    *,
    start: Any = None,
    support: ArrayLike | None = None,
    **options: Any,
) -> Posterior:
    """The options are those of `VBA.fit`."""
    problem = posed.problem

    def first(check_interrupt: Callable[[], None]) -> State:
        if start is None:
            compile_ahead(problem, schedule)
        return init(problem, *start_from(posed, start, support, check_interrupt), schedule)

    sweeps = Sweeps(
        first,
        lambda state: step(problem, state, schedule),
        partial(to_arrays, problem),
        partial(from_arrays, problem),
        partial(to_posterior, posed),
    )
    return climb(posed, sweeps, schedule, limits, **options)


def climb(
    posed: Posed,
    sweeps: Sweeps,
    schedule: Schedule,
    limits: Limits,
    *,
    progress: bool | None = None,
    callback: Callable[[Sweep], object] | None = None,
    checkpoint: str | Path | None = None,
    resume: bool = False,
) -> Posterior:
    """Run the `sweeps` until the `limits` say to stop."""
    problem, result = posed.problem, partial(_result, sweeps, schedule, limits)
    file = None if checkpoint is None else Checkpoint(checkpoint, posed, schedule)
    with progress_bar(progress) as report, deferred_interrupt() as pressed:

        def is_pressed() -> bool:
            return bool(problem.total(pressed()))

        def check_interrupt() -> None:
            if is_pressed():
                raise KeyboardInterrupt

        def record(ascent: Ascent) -> Record | None:
            # Only the best state is kept, so that a resumed run that diverges still has it.
            return (sweeps.to_arrays(ascent.state), ascent.energies) if ascent.is_at_its_best else None

        def interruption(ascent: Ascent) -> Interrupted:
            return Interrupted(result(ascent, Verdict(False, f"interrupted after {len(ascent.energies)} sweeps")))

        def tell(ascent: Ascent, info: SweepInfo) -> None:
            report(f"sweep {len(ascent.energies)}", limits.share_done(ascent.energies))
            if callback is not None:
                so_far = partial(result, ascent, Verdict(False, "still running"))
                callback(Sweep(len(ascent.energies), ascent.energies[-1], float(info.label_step), so_far))

        def first() -> Ascent:
            if file and resume and (stored := file.load()):
                return Ascent(sweeps.from_arrays(stored[0]), stored[1])
            return Ascent(sweeps.first(check_interrupt))

        report("finding a start", 0)
        ascent, verdict = run_sweeps(
            sweeps.step,
            first(),
            limits.monotone(problem) if schedule == "monotone" else limits,
            offset=posed.units.log_density,
            loop=Loop(is_pressed, file, record, interruption),
            after=tell,
        )
    if verdict.diverged:
        verdict = verdict._replace(reason=f"{verdict.reason}: {_DIVERGENCE[schedule]}")
        return result(ascent, verdict).replace(warnings=(f"VBA {verdict.reason}.",))
    return result(ascent, verdict)


def _result(sweeps: Sweeps, schedule: Schedule, limits: Limits, ascent: Ascent, verdict: Verdict) -> Posterior:
    return sweeps.to_posterior(
        ascent.state,
        engine="VBA",
        settings={"schedule": schedule, "max_sweeps": limits.max_sweeps, "tolerance": limits.tolerance},
        free_energy=np.array(ascent.energies),
        converged=verdict.converged,
        stop_reason=verdict.reason,
    )
