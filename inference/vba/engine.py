"""The `VBA` class: its settings, and the way from a model and data to the driver."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts, InputError, checks
from inference import memory
from inference.posterior import Posterior
from inference.problem import pose
from inference.progress import progress_bar
from inference.vba.algorithm import SCHEDULES, Schedule
from inference.vba.driver import Sweep, drive
from inference.vba.stopping import MAX_SWEEPS, Limits


@dataclass(frozen=True)
class VBA:
    """Mean-field variational Bayes that keeps each voxel's value coupled to its label.

    Args:
        model: what to fit.
        schedule: "monotone" never lowers the free energy; "paper" runs the printed order literally.
        max_sweeps: the most sweeps to run.
        tolerance: stop once the free energy moves by less than this many nats a voxel, twice in a row.
            None is 1e-4, or 1e-3 on large problems, times the measurements a voxel if those are more than one.
    """

    model: GaussMarkovPotts
    _: KW_ONLY
    schedule: Schedule = "monotone"
    max_sweeps: int = MAX_SWEEPS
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
        posed = pose(model, data, mask)
        posterior = drive(
            posed,
            self.schedule,
            Limits.of(posed.problem, self.tolerance, self.max_sweeps),
            start=start,
            support=support,
            progress=progress,
            callback=callback,
            checkpoint=checkpoint,
            resume=resume,
        )
        return posterior.replace(attrs=record)
