"""A whole JMAP fit."""

from typing import Any

import numpy as np
import xarray

from inference.core.problem import Posed
from inference.jmap.algorithm import init, step
from inference.results.posterior import Posterior
from inference.runtime.progress import progress_bar
from inference.runtime.stopping import Limits
from inference.runtime.sweeps import Ascent, run_sweeps
from inference.start import start_from
from inference.vba.result import to_posterior


def drive(posed: Posed, limits: Limits, start: Any, progress: bool | None) -> Posterior:
    problem = posed.problem
    with progress_bar(progress) as report:
        report("finding a start", 0)
        (state, densities), verdict = run_sweeps(
            lambda state: step(problem, state),
            Ascent(init(problem, *start_from(posed, start))),
            limits.monotone(problem),
            after=lambda ascent, _: report(f"sweep {len(ascent.energies)}", limits.share_done(ascent.energies)),
        )
    posterior = to_posterior(
        posed,
        state,
        engine="JMAP",
        settings={"max_sweeps": limits.max_sweeps, "tolerance": limits.tolerance},
        converged=verdict.converged,
        stop_reason=verdict.reason.replace("free energy", "log density"),
    )
    # A density of the volume and the variances has units, so only its changes are kept.
    gains = {"log_density_gain": ("iteration", np.subtract(densities, densities[:1]))}
    stats = xarray.Dataset(gains, {"iteration": 1 + np.arange(len(densities))})
    return posterior.replace(groups=posterior.groups | {"sample_stats": stats})
