"""The class that runs chains and returns their Posterior."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from gmp_model import InputError, ResultWarning, checks
from inference import memory
from inference.diagnostics import LEAST_DRAWS
from inference.gibbs.chains import Plan, run_chains
from inference.gibbs.kernel import GibbsKernel
from inference.gibbs.result import to_posterior
from inference.gibbs.target import build_target, check_size
from inference.gibbs.warmup import first_guess
from inference.posterior import Posterior
from inference.problem import pose
from inference.progress import progress_bar


class Gibbs(GibbsKernel):
    """MCMC over the whole hierarchy, for up to 2^20 voxels and 10^8 non-zero entries of the operator.

    `fit` runs chains in parallel and keeps running moments. An instance is also a kernel for
    `numpyro.infer.MCMC`, which stores every draw.
    """

    def fit(
        self,
        data: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        seed: int = 0,
        num_chains: int = 4,
        num_draws: int = 1000,
        num_warmup: int | None = None,
        num_voxel_draws: int | None = None,
        track: Sequence[Sequence[int]] = (),
        start: Any = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Sample the posterior given `data`. A `ResultWarning` says if the chains have not converged.

        Args:
            data: the measurements. NaN leaves one out.
            mask: True where a measurement is to be used.
            seed: the same seed gives the same result, on any number of cores.
            num_chains: how many chains to run, each from a start of its own.
            num_draws: the sweeps of each chain after its warm-up. All of them enter the moments.
            num_warmup: the sweeps of each chain's warm-up. None is half of `num_draws`, and at least 500.
            num_voxel_draws: how many evenly spaced volumes of each chain to store. Voxels' R-hat and ESS
                come from these. None is 200, falling to 50 on large grids.
            track: the indices of voxels whose every draw is stored, such as [(10, 12), (30, 31)].
            start: what the chains are dispersed around, as for `VBA.fit`.
            progress: whether to show a progress bar. None shows one in a terminal or a notebook.
        """
        check_size(self.model.operator)
        shape = self.model.operator.shape
        num_draws = checks.whole_number("num_draws", num_draws, LEAST_DRAWS)
        if num_voxel_draws is None:
            num_voxel_draws = min(max(2**22 // math.prod(shape), 50), 200)
        plan = Plan(
            checks.whole_number("seed", seed, 0),
            checks.whole_number("num_chains", num_chains, 1),
            max(num_draws // 2, 500) if num_warmup is None else checks.whole_number("num_warmup", num_warmup, 0),
            num_draws,
            min(checks.whole_number("num_voxel_draws", num_voxel_draws, LEAST_DRAWS), num_draws),
        )
        bytes_a_voxel = plan.num_chains * (16 * plan.num_voxel_draws + 72 * self.model.num_classes)
        memory.require(bytes_a_voxel * math.prod(shape), "Running these chains", "Lower num_voxel_draws or num_chains.")
        tracked = _flat_indices(track, shape)
        posed = pose(self.model, data, mask)
        with progress_bar(progress) as report:
            report("finding a start", 0)
            guess = first_guess(posed, start)
            run = run_chains(build_target(posed.problem), guess, plan, tracked, report)
            report("checking convergence", 1)
            posterior = to_posterior(posed, run, plan, tracked)
        if not posterior.converged:
            warnings.warn(f"Gibbs: {posterior.stop_reason}.", ResultWarning, stacklevel=2)
        return posterior


def _flat_indices(track: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.array([np.ravel_multi_index(tuple(index), shape) for index in track], np.int64)
    except (TypeError, ValueError):
        raise InputError(
            f"track must list indices within the grid {shape}, such as [{(0,) * len(shape)}], not {track!r}."
        ) from None
