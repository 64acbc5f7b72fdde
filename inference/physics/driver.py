"""A whole fit of a model with physics, with progress, checkpoints and Ctrl-C."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts, InputError
from gmp_model.instrument import voxel_spread
from gmp_model.scans.stripes import widest_offsets
from inference.core.prior_check import warn_of_misfit_priors
from inference.core.problem import Posed, pose_declared
from inference.core.spectrum import measure_response
from inference.physics import algorithm
from inference.physics.algorithm import RoundInfo
from inference.physics.result import to_posterior
from inference.physics.state import Setting, State
from inference.results.posterior import Interrupted, Posterior
from inference.runtime.checkpoint import Checkpoint, named_leaves, with_leaves
from inference.runtime.interrupts import deferred_interrupt
from inference.runtime.progress import progress_bar
from inference.runtime.stopping import MAX_SWEEPS, Verdict
from inference.start import Start, start_from

ENGINE, SCHEDULE = "VBA with physics", "physics"
# The rounds have no objective in common, so they stop when the volume has settled: when it moves by less than
# this, as a root mean square in contrasts. On a large problem they are dear, and stop sooner.
_SETTLED, _LEAST_ROUNDS, _MOST_ROUNDS = {False: 0.0025, True: 0.005}, {False: 8, True: 6}, {False: 20, True: 12}
# Shading takes up most of a material's variation, so the default prior of its white scatter is this much narrower.
_SCATTER_LEFT = 0.25


def drive(
    model: GaussMarkovPotts,
    data: Any,
    mask: ArrayLike | None,
    *,
    start: Any,
    support: ArrayLike | None,
    max_rounds: int,
    progress: bool | None,
    checkpoint: str | Path | None,
    resume: bool,
) -> Posterior:
    """The options are those of `VBA.fit`."""
    physics: Any = model.physics
    posed = _pose(model, data, mask)
    warn_of_misfit_priors(posed)
    file = None if checkpoint is None else Checkpoint(checkpoint, posed, SCHEDULE)
    is_large = posed.problem.is_large
    max_rounds = _MOST_ROUNDS[is_large] if max_rounds == MAX_SWEEPS else max_rounds

    with progress_bar(progress) as report, deferred_interrupt() as pressed:

        def check_interrupt() -> None:
            if pressed():
                raise KeyboardInterrupt

        report("finding a start", 0)
        first = start_from(posed, start, support, check_interrupt)
        posed = _with_empty_air(posed, first)
        # Readings in any unit count as the line integrals of a faint object, for which the blur is all but linear.
        problem, unit = posed.problem, jnp.asarray(posed.units.data if physics.transmission else 0.3)
        widest = widest_offsets(posed.data.reshape(len(posed.data), -1, posed.data.shape[-1])) if physics.offsets else 0
        setting = Setting(
            problem,
            measure_response(problem),
            unit,
            voxel_spread(model.operator, physics),
            jnp.asarray(widest / posed.units.data),
        )
        state, history = algorithm.init(setting, physics, first), list[np.ndarray]()
        densities: tuple[float, ...] = ()
        if file and resume and (stored := file.load()):
            state, history, densities = with_leaves(state, stored[0]), list(stored[0]["history"]), stored[1]
        del first

        def result(state: State, info: RoundInfo, verdict: Verdict) -> Posterior:
            return to_posterior(
                posed,
                state,
                info,
                np.array(history),
                engine=ENGINE,
                settings={"max_sweeps": max_rounds},
                free_energy=np.array(densities) + posed.units.log_density,
                converged=verdict.converged,
                stop_reason=verdict.reason,
            )

        while True:
            count = len(densities)
            report(f"{count} rounds done", min(count / _LEAST_ROUNDS[is_large], 0.95))
            state, info = algorithm.fit_instrument(setting, physics, state, count)
            densities = (*densities, info.log_density)
            history.append(np.asarray(_totals(state), float))
            if not np.isfinite([*history[-1], info.log_density]).all():
                raise InputError(
                    "The numbers overflowed. If the readings are counts, add --counts; or else try --quick."
                )
            if count >= _LEAST_ROUNDS[is_large] and state.move < _SETTLED[is_large]:
                return result(state, info, Verdict(True, f"settled after {count} rounds"))
            if count >= max_rounds:
                # What the last rounds moved is in the intervals, so only a volume that still moves much is unsettled.
                is_calm = bool(count >= _LEAST_ROUNDS[is_large] and state.move < 4 * _SETTLED[is_large])
                reason = "nearly settled" if is_calm else "stopped, before the volume settled,"
                return result(state, info, Verdict(is_calm, f"{reason} after {count} rounds"))
            moved, is_interrupted = algorithm.fit_voxels(setting, physics, state, info, count + 1), pressed()
            if file and (is_interrupted or file.is_due()):
                file.save(named_leaves(moved) | {"history": np.array(history)}, densities)
            if is_interrupted:
                raise Interrupted(result(state, info, Verdict(False, f"interrupted after {count} rounds")))
            state = moved
            del info, moved


def _pose(model: GaussMarkovPotts, data: Any, mask: ArrayLike | None) -> Posed:
    posed = pose_declared(model.replace(physics=None), data, mask)
    problem, priors = posed.problem, posed.model.priors
    if priors and (model.priors is None or model.priors.class_rate is None):
        priors = dataclasses.replace(priors, class_rate=np.multiply(priors.class_rate, _SCATTER_LEFT**2).tolist())
        problem = dataclasses.replace(problem, class_rate=problem.class_rate * _SCATTER_LEFT**2)
    return posed._replace(problem=problem, model=posed.model.replace(physics=model.physics, priors=priors))


def _with_empty_air(posed: Posed, start: Start) -> Posed:
    """With the lowest class known to be zero, if the level of air is inferred and the start shows that class empty."""
    problem, model = posed.problem, posed.model
    levels = np.asarray(algorithm.interior_levels(problem, start))
    lowest, known = int(levels.argmin()), model.known_means.copy()
    if not (model.physics and model.physics.air) or len(levels) < 2 or not np.isnan(known[lowest]):
        return posed
    # Small pores are smeared, and only their emptiest voxels come near their level.
    emptiest = max(np.quantile(np.asarray(start.volume), 0.002), min(levels[lowest], 0))
    has_air_around = np.nanquantile(posed.data, 0.02) < 0.05 * np.nanquantile(posed.data, 0.98)
    if not -0.3 < emptiest / max(np.sort(levels)[1], 1e-9) < (0.7 if has_air_around else 0.3) or (known == 0).any():
        return posed
    known[lowest] = 0
    problem = dataclasses.replace(problem, known_means=problem.known_means.at[lowest].set(0))
    return posed._replace(problem=problem, model=model.replace(class_means=known))


@jax.jit
def _totals(state: State) -> jax.Array:
    return jnp.concatenate([state.means, state.shares.over_voxels()])
