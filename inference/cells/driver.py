"""A whole fit of a model with physics: the start, VBA and the draws, with progress, checkpoints and Ctrl-C."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from threadpoolctl import threadpool_limits

from gmp_model import GaussMarkovPotts, InputError
from inference.cells import cupping, reseeding, result, saving, vba
from inference.cells.ahead import compile_ahead
from inference.cells.choices import settled_target
from inference.cells.effort import Effort
from inference.cells.kernel.layout import build_layout
from inference.cells.mixing import judge_mixing, monte_carlo_error
from inference.cells.sampling import Run
from inference.cells.state import Target, pose_plainly
from inference.core.prior_check import warn_of_misfit_priors
from inference.results.diagnostics import LEAST_DRAWS, judge
from inference.results.posterior import Interrupted, Posterior
from inference.runtime.checkpoint import Checkpoint, stored_run
from inference.runtime.interrupts import deferred_interrupt
from inference.runtime.progress import Report, progress_bar
from inference.runtime.stopping import MAX_SWEEPS, Limits, Verdict
from inference.runtime.sweeps import Ascent, Loop, Record, run_sweeps
from inference.start import start_from
from inference.vba.driver import Sweep

MEAN_FIELD, DRAWS = "VBA on cells", "Gibbs on cells"
SCHEDULE, EARLIER_SCHEDULE = "cells", "physics"
# Where draws follow, VBA is only their start, and gets this many sweeps; on a small problem and on a large one.
_SWEEPS_BEFORE_DRAWS = {False: 4, True: 2}

Attempt = Callable[[Callable[[], Posterior]], Posterior | None]
"""Does the work, or gives None if it fails."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """The first eight are as `VBA` and its `fit` take them."""

    start: Any = None
    support: ArrayLike | None = None
    max_sweeps: int | None = None
    tolerance: float | None = None
    progress: bool | None = None
    callback: Callable[[Sweep], object] | None = None
    checkpoint: str | Path | None = None
    resume: bool = False
    effort: Effort | None = None
    """None stops after VBA."""
    seed: int = 0
    learns_granularity: bool = False
    median_granularity: float | None = None
    """Of its prior, if another slab of the same scan has learned that."""
    attempt: Attempt = lambda work: work()
    """Of the draws. If they fail, the result is VBA's."""


def drive(model: GaussMarkovPotts, data: Any, mask: ArrayLike | None, asked: Request) -> Posterior:
    # The linear algebra is small, and its idle threads would spin on the kernels' cores.
    with progress_bar(asked.progress) as report, deferred_interrupt() as pressed, threadpool_limits(1, "blas"):
        fit = _Fit(model, data, mask, asked, report, pressed)
        ascent, verdict = fit.ascend()
        drawn = asked.effort and asked.attempt(partial(fit.draw, ascent, asked.effort))
        return drawn or fit.mean_field(ascent, verdict)


class _Fit:
    def __init__(
        self, model: GaussMarkovPotts, data: Any, mask: Any, asked: Request, report: Report, pressed: Callable[[], bool]
    ) -> None:
        self.asked, self.report, self.pressed = asked, report, pressed
        plain = pose_plainly(model, data, mask)
        warn_of_misfit_priors(plain)
        report("finding a start", 0)
        self.first = start_from(plain, asked.start, asked.support, self._heed_interrupt)
        self.target: Target = settled_target(model, plain, self.first, asked.learns_granularity)
        compile_ahead(self.target, bool(asked.effort))
        self.layout = build_layout(self.target.model, float(plain.problem.gain))
        usual = _SWEEPS_BEFORE_DRAWS[plain.problem.is_large] if asked.effort else MAX_SWEEPS
        # A sweep that lowers the free energy is not taken, whatever the fall.
        self.limits = Limits.of(plain.problem, asked.tolerance, asked.max_sweeps or usual)._replace(rounding=math.inf)

        self.file = None if asked.checkpoint is None else Checkpoint(asked.checkpoint, self.target.posed, SCHEDULE)
        self.stored = None
        if self.file and asked.resume and stored_run(self.file.path)[0] == EARLIER_SCHEDULE:
            self.first = saving.start_from_shares(self.file.load_of_another_fit())
        elif self.file and asked.resume:
            self.stored = self.file.load()

    def ascend(self) -> tuple[Ascent, Verdict]:
        def tell_of_start(share: float) -> None:
            self.report("starting the cells", share)
            self._heed_interrupt()

        def sweep(numbered: tuple[vba.State, int]) -> tuple[tuple[vba.State, int], tuple[float]]:
            state, energy = vba.step(self.target, *numbered)
            if not math.isfinite(energy):
                raise InputError(
                    "The numbers overflowed. If the readings are counts, add --counts; or else try --quick."
                )
            return (state, numbered[1] + 1), (energy,)

        def interruption(ascent: Ascent) -> Interrupted:
            reason = f"interrupted after {len(ascent.energies)} sweeps"
            return Interrupted(self.mean_field(ascent, Verdict(False, reason)))

        def tell(ascent: Ascent, _: Any) -> None:
            self.report(f"sweep {len(ascent.energies)}", self.limits.share_done(ascent.energies))
            if self.asked.callback is not None:
                so_far = partial(self.mean_field, ascent, Verdict(False, "still running"))
                self.asked.callback(Sweep(len(ascent.energies), ascent.energies[-1], 1.0, so_far))

        if self.stored:
            state, energies = saving.to_state(self.target, self.layout, self.stored[0]), self.stored[1]
        else:
            state, energies = reseeding.best_begun(self.target, self.layout, self.first, tell_of_start), ()
        first, offset = Ascent((state, len(energies)), energies), self.target.posed.units.log_density
        del state, self.first
        loop = Loop(self.pressed, self.file, lambda now: (saving.of_state(now.state[0]), now.energies), interruption)
        ascent, verdict = run_sweeps(sweep, first, self.limits, offset=offset, loop=loop, after=tell)
        return ascent, verdict._replace(reason=verdict.reason.replace("moves only by rounding", "rises no further"))

    def mean_field(self, ascent: Ascent, verdict: Verdict) -> Posterior:
        record = self._record(MEAN_FIELD, ascent, {})
        return result.of_mean_field(
            self.target, ascent.state[0], **record, converged=verdict.converged, stop_reason=verdict.reason
        )

    def draw(self, ascent: Ascent, effort: Effort) -> Posterior:
        is_ambiguous = cupping.could_be_a_gradient(self.target, ascent.state[0])
        run = Run(
            self.target,
            [ascent.state[0]],
            effort,
            self.asked.learns_granularity,
            self.asked.seed,
            self.asked.median_granularity,
        )
        # Chains cross slowly between the two explanations, so half of them begin in each.
        for chain in run.chains[1::2] if is_ambiguous else ():
            chain.trade_hardening_for_shading()
        if self.stored:
            saving.restore_run(run, self.stored[0])
            self.stored = None
        settings = {name: value for name, value in effort._asdict().items() if name.startswith("num_")}
        record = self._record(DRAWS, ascent, settings | {"seed": self.asked.seed})

        def to_save(run: Run) -> Record:
            return saving.of_state(ascent.state[0]) | saving.of_run(run), ascent.energies

        def interruption(run: Run) -> Interrupted:
            reason = f"interrupted after {run.done} of {run.length} steps of the chains"
            if len(run.tallies[0]) < LEAST_DRAWS:
                return Interrupted(self.mean_field(ascent, Verdict(False, reason)))
            return Interrupted(
                result.of_draws(run.target, run.chains, run.tallies, **record, converged=False, stop_reason=reason)
            )

        def tell(run: Run) -> None:
            self.report("warming up" if run.done < effort.num_warmup else "drawing", run.done / run.length)

        tell(run)
        run.finish(Loop(self.pressed, self.file, to_save, interruption), tell)
        record["settings"]["num_draws"] = run.num_draws
        posterior = result.of_draws(run.target, run.chains, run.tallies, **record, converged=True, stop_reason="")
        posterior.attrs["physics"]["could_be_a_gradient"] = is_ambiguous
        draws = posterior.groups["posterior"]
        if effort.keeps_volumes:
            verdict = judge(draws, np.nan_to_num(posterior.groups["voxel_diagnostics"]["r_hat"].values, nan=1))
        else:
            verdict = judge_mixing(draws)
        warnings: tuple[str, ...] = (
            (f"{DRAWS}: {verdict.reason}.",) if effort.keeps_volumes and not verdict.converged else ()
        )
        if effort.most_doublings and (error := monte_carlo_error(run.tallies)) > (effort.mc_error or 0):
            warnings += (
                f"After {run.num_draws} draws of each chain, the Monte Carlo error is {error:.2f} of the sd, and not "
                f"the {effort.mc_error:g} that was asked for: raise --draws.",
            )
        return posterior.replace(converged=verdict.converged, stop_reason=verdict.reason, warnings=warnings)

    def _record(self, engine: str, ascent: Ascent, settings: dict[str, Any]) -> dict[str, Any]:
        limits = {"max_sweeps": self.limits.max_sweeps, "tolerance": self.limits.tolerance}
        return {"engine": engine, "settings": limits | settings, "free_energy": np.array(ascent.energies)}

    def _heed_interrupt(self) -> None:
        if self.pressed():
            raise KeyboardInterrupt
