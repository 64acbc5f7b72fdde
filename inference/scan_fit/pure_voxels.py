"""Objects whose edges follow the grid, as simulated ones may. Shares would only round their corners."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from inference.results.posterior import Posterior
from inference.scan_fit.solver import Solver

# Rounding the shares adds all the misfit that is expected if edges do cut voxels, and under 0.7 of it if they do not.
# Set on four phantoms of pure voxels and three cut ones.
_WORTH_TRYING = 0.82
# Pure voxels follow the noise less, so they leave a little more of it.
_MORE_NOISE = 1.1


def may_be_pure(fit: Posterior) -> bool:
    return fit.mixed_shares is not None and fit.converged and _cost_of_rounding(fit) <= _WORTH_TRYING


def pure_if_better(mixed: Posterior, solver: Solver, make_room: Callable[[], object] = lambda: None) -> Posterior:
    """The refined fit of the paper's model, if that explains the data as well as `mixed` does with its physics."""
    make_room()
    solver = dataclasses.replace(solver, refine=True, partial_volume=False)
    priors: Any = mixed.model.priors
    model = mixed.model.replace(physics=None, priors=dataclasses.replace(priors, class_rate=None))
    pure = solver.run(model, mixed.data, (mixed.mean, mixed.labels))
    if _misfit(pure) > _MORE_NOISE**2 * _misfit(mixed):
        return mixed
    make_room()
    pure = solver.refined(pure)
    return pure.replace(stop_reason=f"{pure.stop_reason}; pure voxels explain the data, so no physics was needed")


def _cost_of_rounding(mixed: Posterior) -> float:
    """How much misfit it adds, as a share of what an unrelated change of that size would."""
    rounding = mixed.class_means[mixed.labels] - mixed.shares @ mixed.class_means
    change = np.asarray(mixed.model.operator.forward(rounding), float)
    weighted = mixed.model.relative_precisions * mixed.mask * change
    return 1 - 2 * float(np.nansum(weighted * mixed.residuals)) / (float(np.sum(weighted * change)) + 1e-300)


def _misfit(fit: Posterior) -> float:
    return float(np.nanmean(fit.model.relative_precisions * fit.residuals.astype(float) ** 2))
