"""Compiling what the draws need on a spare core, while the start is being found."""

from collections.abc import Iterator

from jax.stages import Lowered

from gmp_model.operators._cpu.native import num_threads
from inference.cells import detector, hamiltonian, start, tally
from inference.cells.state import Target
from inference.core.by_class import ByClass
from inference.runtime.compiling import in_background


def compile_ahead(target: Target) -> None:
    if num_threads() > 1 and detector.suits(target.setting):
        in_background(_programs(target))


def _programs(target: Target) -> Iterator[Lowered]:
    setting, point = target.setting, start.point_shapes(target)
    yield tally.describe.lower(setting, point, ByClass([point.white] * target.model.num_classes))
    yield from hamiltonian.programs(setting, point, point._replace(parameters=None, excess=None))
