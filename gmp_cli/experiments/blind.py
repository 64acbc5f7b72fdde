"""Blind deconvolution: `sigma_range` in [operator] has the blur's width inferred."""

import math
from dataclasses import dataclass
from typing import Any

import numpyro
import numpyro.distributions as dist

from gmp_model import Convolution, GaussMarkovPotts, InputError
from inference import VBA, Gibbs, Posterior, refine
from inference.scan_fit import Solver


def checked_range(limits: list[float]) -> tuple[float, float]:
    if len(limits) != 2 or not 0 < limits[0] < limits[1] < math.inf:
        raise InputError(f"sigma_range must be two rising widths above zero, such as [0.5, 3], not {limits}.")
    return limits[0], limits[1]


@dataclass(frozen=True)
class BlindSolver:
    """A `solver` that puts a Gaussian blur of unknown width, the site `sigma`, in place of the model's operator."""

    solver: Solver
    lowest: float
    highest: float

    def check(self, model: GaussMarkovPotts) -> None:
        is_fixed = self.solver.name == "jmap" or self.solver.schedule == "paper"
        if is_fixed or model.is_automatic or model.is_extended or model.physics:
            raise InputError(
                'sigma_range needs the engine vba or gibbs, and cannot go with "auto", physics, channels, '
                "a correlation, emission counts or the paper's schedule. Sweep over a list of sigma instead."
            )
        if self.highest > max(model.grid):
            raise InputError(f"sigma_range reaches {self.highest:g} voxels, which is wider than the grid. Lower it.")
        self.solver.check(model)

    def fit(self, model: GaussMarkovPotts, data: Any) -> Posterior:
        def blind(data: Any) -> None:
            width = numpyro.sample("sigma", dist.LogUniform(self.lowest, self.highest))
            model.replace(operator=Convolution.gaussian(model.grid, width, math.ceil(3 * self.highest)))(data)

        settings = self.solver.settings
        if self.solver.name == "gibbs":
            return Gibbs(blind).fit(data, **settings)
        options = {name: settings[name] for name in settings.keys() & {"max_sweeps", "tolerance"}}
        fit = VBA(blind, **options).fit(data, start=self.solver.start)
        return refine(fit, partial_volume=self.solver.partial_volume) if self.solver.refines else fit
