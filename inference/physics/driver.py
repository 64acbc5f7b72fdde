"""A whole fit of a model with physics."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts, InputError, ResultWarning
from gmp_model.operators.subdivided import block_means
from inference.core.problem import pose_declared
from inference.core.spectrum import measure_response
from inference.physics import algorithm
from inference.physics.result import to_posterior
from inference.results.posterior import Posterior
from inference.runtime.progress import progress_bar
from inference.start import start_from

ENGINE = "VBA with physics"
# The rounds have no objective in common, so they stop when the volume has settled: when it moves by less than
# this, as a root mean square in contrasts.
_LEAST_ROUNDS, _MOST_ROUNDS, _SETTLED = 8, 16, 0.003
# A class that has more of its volume than this in mixed voxels is only a few voxels thick. Set just below the
# dense class of the cone-beam lab scan, whose mean comes out twice too high.
_MOSTLY_MIXED = 0.3


def drive(
    model: GaussMarkovPotts,
    data: Any,
    mask: ArrayLike | None,
    start: Any,
    support: ArrayLike | None,
    progress: bool | None,
) -> Posterior:
    physics: Any = model.physics
    granularity = model.default_granularity if model.granularity is None else model.granularity
    posed = pose_declared(model.replace(physics=None, granularity=granularity), data, mask)
    problem = posed.problem
    setting = algorithm.Setting(problem, model.cell_operator, measure_response(problem), jnp.asarray(posed.units.data))
    with progress_bar(progress) as report:
        report("finding a start", 0)
        state = algorithm.init(setting, physics, start_from(posed, start, support))
        state, info = algorithm.fit_instrument(setting, physics, state)
        for count in range(1, _MOST_ROUNDS + 1):
            report(f"round {count}", min(count / _LEAST_ROUNDS, 1))
            before = _volume(state, problem.lattice.shape)
            state, info = algorithm.fit_instrument(setting, physics, algorithm.fit_cells(setting, physics, state))
            move = float(jnp.sqrt(jnp.mean((_volume(state, problem.lattice.shape) - before) ** 2)))
            if not np.isfinite(move):
                raise InputError(
                    "The numbers overflowed. Check that the data are line integrals, or leave physics out."
                )
            if (settled := move < _SETTLED) and count >= _LEAST_ROUNDS:
                break
        reason = (
            f"settled after {count} rounds" if settled else f"stopped after {count} rounds, before the volume settled"
        )
        posed = posed._replace(model=posed.model.replace(physics=physics))
        posterior = to_posterior(posed, state, info, engine=ENGINE, settings={}, converged=settled, stop_reason=reason)
    if doubt := _doubt(posterior):
        warnings.warn(f"{doubt[0].upper()}{doubt[1:]}.", ResultWarning, stacklevel=3)
        return posterior.replace(stop_reason=f"{reason}; {doubt}")
    return posterior


def _doubt(posterior: Posterior) -> str | None:
    """A thin part can as well be thinner and denser, which the prior favours and the error bars do not cover."""
    shares = posterior.shares.reshape(-1, posterior.model.num_classes)
    in_mixed = shares[shares.max(axis=1) < 0.9].sum(axis=0, dtype=float)
    thin = np.flatnonzero(in_mixed > _MOSTLY_MIXED * shares.sum(axis=0, dtype=float))
    if thin.size and posterior.model.lattice.shape != posterior.mean.shape:
        return (
            f"class {thin[0]} is only a few voxels thick, so its mean and volume fraction can be far outside their "
            "intervals. Use smaller voxels, or give class_means and a lower granularity"
        )
    return None if posterior.converged else "the fit did not settle, so check its residuals and the number of classes"


def _volume(state: algorithm.State, shape: tuple[int, ...]) -> Any:
    return block_means(state.cells.mean, shape)
