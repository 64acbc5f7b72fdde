"""The class that drives `init` and `step` until the free energy settles."""

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts, InputError, ResultWarning, checks
from inference.posterior import Posterior
from inference.problem import Posed, pose
from inference.progress import progress_bar
from inference.start import start_from
from inference.vba import memory
from inference.vba.algorithm import SCHEDULES, Schedule, init, step
from inference.vba.result import to_posterior
from inference.vba.state import State
from inference.vba.stopping import Verdict, judge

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
    """

    model: GaussMarkovPotts
    _: KW_ONLY
    schedule: Schedule = "monotone"
    max_sweeps: int = 300
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        if not isinstance(self.model, GaussMarkovPotts):
            raise InputError(f"VBA takes a GaussMarkovPotts model, not {type(self.model).__name__}.")
        checks.one_of("schedule", self.schedule, SCHEDULES)
        checks.whole_number("max_sweeps", self.max_sweeps, 1)
        checks.real_number("tolerance", self.tolerance, least=0)

    def fit(
        self,
        data: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        start: Any = None,
        progress: bool | None = None,
        callback: Callable[[Sweep], object] | None = None,
    ) -> Posterior:
        """Fit the model to `data`.

        Args:
            data: the measurements. NaN leaves one out.
            mask: True where a measurement is to be used.
            start: a volume, a (volume, labels) pair or an earlier Posterior. None finds one.
            progress: whether to show a progress bar. None shows one in a terminal or a notebook.
            callback: called with a `Sweep` after each sweep.
        """
        memory.check_fits(self.model.operator, self.model.num_classes)
        posed = pose(self.model, data, mask)
        with progress_bar(progress) as report:
            report("finding a start", 0)
            state = init(posed.problem, *start_from(posed, start), self.schedule)
            best, energies, verdict = (state, 0), [], None
            while verdict is None:
                state, info = step(posed.problem, state, self.schedule)
                energies.append(float(info.free_energy) + posed.units.log_density)
                if energies[-1] >= np.nanmax(energies):
                    best = state, len(energies)
                verdict = judge(energies, state.mean.size, self.tolerance, self.max_sweeps)
                report(f"sweep {len(energies)}", len(energies) / self.max_sweeps)
                if callback is not None:
                    so_far = lambda s=state, e=tuple(energies): self._result(
                        posed, s, e, Verdict(False, "still running")
                    )
                    callback(Sweep(len(energies), energies[-1], float(info.label_step), so_far))
        if verdict.diverged:
            state = best[0]
            energies = [energy for energy in energies if np.isfinite(energy)]
            verdict = verdict._replace(reason=f"{verdict.reason}: {_DIVERGENCE[self.schedule]}")
            warnings.warn(f"VBA {verdict.reason}.", ResultWarning, stacklevel=2)
        return self._result(posed, state, energies, verdict)

    def _result(self, posed: Posed, state: State, energies: Any, verdict: Verdict) -> Posterior:
        return to_posterior(
            posed,
            state,
            engine="VBA",
            settings={"schedule": self.schedule, "max_sweeps": self.max_sweeps, "tolerance": self.tolerance},
            free_energy=np.array(energies),
            converged=verdict.converged,
            stop_reason=verdict.reason,
        )
