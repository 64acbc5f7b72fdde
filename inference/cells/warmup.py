"""What a chain adapts before its draws, and the shortcuts that it takes there. None of this need be exact."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from gmp_model.physics import SHADING_LENGTHS
from inference.cells import fields as smooth
from inference.cells import parameters
from inference.cells.hamiltonian import Guide
from inference.cells.start import thickness
from inference.cells.state import Matter, Point, Target


class Dial(NamedTuple):
    """A setting of one move, whose log follows that move's acceptance."""

    first: float
    least: float
    most: float
    rate: float
    """Negative where more of it is more often accepted."""
    wanted: float = 0.7


DIALS = {
    # The trajectory's step.
    "field_acceptance": Dial(0.3, 1e-3, math.pi / 4, 1.0),
    # The dampings of two Newton proposals.
    "std_acceptance": Dial(1.0, 0.05, 1e5, -2.0),
    "spectrum_acceptance": Dial(30.0, 0.05, 2e3, -6.0, 0.5),
    # The share of the undeclared voxels that move at once.
    "undeclared_acceptance": Dial(0.5, 0.01, 1.0, 2.0, 0.5),
    # The relaxations of two more. Adler's (1981) overrelaxation nearly doubles the pace along a ridge.
    "level_acceptance": Dial(1.8, 0.15, 1.8, 0.3),
    "parameter_acceptance": Dial(1.0, 0.05, 1.0, 2.0, 0.4),
}
# Of the heavy ball; and the most that it adds in a step, in the parameters' units, whose scale is near one.
_MOMENTUM, _MOST_PUSH = 0.75, 0.01


@dataclasses.dataclass
class Tuning:
    """It is fixed for the draws."""

    guide: Guide
    hessian: Any = None
    dials: Any = dataclasses.field(default_factory=lambda: np.array([dial.first for dial in DIALS.values()]))
    ridge_curvature: Any = None
    std_curvature: Any = None
    about: Any = None
    """The paths about which sweeps are linearised: the mean of the warm-up's latest.

    About the present paths, every sweep would err the same way, and drive level and volume along their ridge.
    """
    momenta: Any = None
    velocity: Any = 0.0
    """Of the parameters."""
    metal_lines: Any = None
    """The lines of cells that pass near metal."""
    holds_hardening: Any = False
    corrects: Any = False
    errors: Any = ()
    """Of the latest sweeps' linearisation."""

    def dial(self, name: str) -> float:
        return float(self.dials[list(DIALS).index(name)])

    def adapt(self, acceptances: dict[str, float], rounds: float) -> None:
        """To the moves that were just made, and less so after more `rounds` of them."""
        for place, (name, dial) in enumerate(DIALS.items()):
            miss = np.nan_to_num(acceptances.get(name, math.nan) - dial.wanted)
            turned = self.dials[place] * math.exp(dial.rate * miss / math.sqrt(1 + rounds / 4))
            self.dials[place] = min(max(turned, dial.least), dial.most)

    def hastened(self, target: Target, matter: Matter, point: Point, step: np.ndarray) -> Point:
        """With the levels carried on as they were going, as by Polyak's heavy ball. `step` is their last move.

        In a fine-pored object, a step takes labels and levels only a few per cent of the way along their ridge.
        """
        if self.momenta is None:
            # Along that ridge, the prior would thin a thin part away at an ever higher level.
            self.momenta = _MOMENTUM * parameters.named_mask(target, "blur_variance")
            self.momenta[-target.model.num_classes :] = _MOMENTUM * np.sqrt(thickness(matter.shares))
        # After a rejection the ball is stopped, or it would roll on with nothing to bring it back.
        now, push = point.parameters, np.clip(self.momenta * self.velocity, -_MOST_PUSH, _MOST_PUSH) * step.any()
        push = push * (now + push > target.prior.least)
        self.velocity = push + step
        return point._replace(parameters=(now + push).astype(now.dtype))


def with_shading_for_hardening(target: Target, point: Point) -> Point:
    """With hardly any hardening, and room for the solids' broad shading to take its place."""
    fields, is_solid, dtype = target.setting.fields, target.model.known_means != 0, point.parameters.dtype
    is_raised = [each.is_shading and is_solid[each.material] and each.length == max(SHADING_LENGTHS) for each in fields]
    stds = np.where(is_raised, target.field_scales(np.asarray(point.means, float)), point.field_stds).astype(dtype)
    least, is_lowered = parameters.search_prior(target).least, parameters.named_mask(target, "hardening")
    return point._replace(
        parameters=np.where(is_lowered, least, point.parameters).astype(dtype),
        coefficients=point.scaled(fields, np) / smooth.for_each_coefficient(fields, stds, np),
        field_stds=stds,
    )
