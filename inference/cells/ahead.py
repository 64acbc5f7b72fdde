"""Compiling on a spare core what the start and the draws will need."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.stages import Lowered

from gmp_model.operators._cpu.native import num_threads
from inference.cells import detector, gaussian, hamiltonian, start, tally
from inference.cells.gaussian import System, Unknowns
from inference.cells.state import Matter, Target
from inference.core.by_class import ByClass
from inference.runtime.compiling import in_background


def compile_ahead(target: Target, has_draws: bool = True) -> None:
    if num_threads() > 1 and detector.suits(target.setting):
        in_background(_programs(target, has_draws))


def _programs(target: Target, has_draws: bool) -> Iterator[Lowered]:
    setting, point, data = target.setting, start.point_shapes(target), target.setting.problem.data
    shares, count = ByClass([point.white] * target.model.num_classes), point.parameters.size

    def shaped(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, data.dtype)

    readings, matter = shaped(*data.shape), Matter(shares, shaped(target.model.num_classes + 1, *data.shape))
    slope = readings if "hardening" in dict(setting.sizes) else 1.0
    yield (linear := gaussian.linear_model_at.trace(setting, point, matter, readings, slope)).lower()
    unknowns = Unknowns(point.white, point.parameters, point.coefficients)
    system = System(linear.out_info, shares, shaped(count, *data.shape), unknowns, shaped(count, count))
    yield gaussian.solve.lower(setting, system, unknowns, readings, point.parameters, 0, False)
    if has_draws:
        yield tally.describe.lower(setting, point, shares)
        yield from hamiltonian.programs(setting, point, point._replace(parameters=None, excess=None))
