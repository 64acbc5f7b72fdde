"""What a fit will cost in time, memory and disk, from the size of its problem alone."""

import math
from typing import Any, NamedTuple

from gmp_model import ConeBeam, GaussMarkovPotts, VectorBeam
from inference.cells.effort import usual_effort
from inference.results.writing import bytes_to_write
from inference.runtime.memory import Budget, in_gb
from inference.scan_fit.large import layout
from inference.scan_fit.solver import Solver

# Seconds on two cores once the code is compiled, set on the timings under "Speed" in docs/measurements.md. Each pair is
# a fixed part, and a part for each voxel and view: of a quick fit, of refining, of VBA on cells, and of a chain's step.
_QUICK, _REFINING, _ON_CELLS, _A_DRAW = (10, 7e-8), (5, 3e-7), (8, 2e-7), (0.004, 1e-8)
# How many times as long a projection takes as in a parallel or fan beam.
_SLOWER: dict[type, float] = {ConeBeam: 2.5, VectorBeam: 16}
# Real scans and other machines differ from the estimate by about this factor, either way.
_SPREAD = 3


class Cost(NamedTuple):
    seconds: int
    memory_bytes: int
    """The peak of each process."""
    disk_bytes: int
    """For the result, and for what is kept meanwhile to resume from."""

    def sentences(self, budget: Budget) -> list[str]:
        least, most = (_duration(self.seconds * factor) for factor in (1 / _SPREAD, _SPREAD))
        disk = in_gb(self.disk_bytes) if self.disk_bytes >= 10**9 else f"{math.ceil(self.disk_bytes / 1e6)} MB"
        return [
            f"Time: roughly {_duration(self.seconds)} on two cores, or anything from {least} to {most}. "
            "The first run of a size also compiles, for up to a minute or so.",
            f"Memory: about {in_gb(self.memory_bytes)} at the peak, of {in_gb(budget.limit)} that a process may use.",
            f"Disk: about {disk}.",
        ]


def cost(model: GaussMarkovPotts, solver: Solver, budget: Budget, slabs: list[layout.Slab] | None) -> Cost:
    operator = model.operator
    result = bytes_to_write(operator, model.num_classes, model.physics is not None)
    if slabs is None:
        # The stages and the checkpoint hold about as much again, and refining's rounds and the fit before them twice.
        disk = (4 if solver.refines and not model.physics else 2) * result
        return Cost(_seconds(model, solver, operator, 1), solver.peak_bytes(model), disk)
    part, turns = layout.part_of(operator, *slabs[0][:2]), 1 + math.ceil((len(slabs) - 1) / budget.processes)
    draft = 4 * math.prod(operator.shape) * layout.keeps_draft(operator, budget.processes)
    disk = result + draft + 8 * math.prod(operator.data_shape)
    return Cost(_seconds(model, solver, part, turns), solver.peak_bytes(model, part), disk)


def _seconds(model: GaussMarkovPotts, solver: Solver, operator: Any, turns: int) -> int:
    """For `turns` fits of the size of `operator`, one after another. Their code is compiled once."""
    work = turns * math.prod(operator.shape) * operator.data_shape[0] * _SLOWER.get(type(operator), 1)
    parts = [_QUICK, *([_ON_CELLS] if model.physics else [_REFINING] * solver.refines)]
    seconds = sum(fixed + each * work for fixed, each in parts)
    if solver.takes_draws(model):
        effort = usual_effort(operator, solver.draws)
        # Two chains run side by side.
        steps = math.ceil(effort.num_chains / 2) * (effort.num_warmup + effort.num_draws) * effort.pace.sweeps
        seconds += steps * (turns * _A_DRAW[0] + _A_DRAW[1] * work)
    return round(seconds)


def _duration(seconds: float) -> str:
    units = ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)
    name, size = next(unit for unit in units if seconds >= 2 * unit[1] or unit[1] == 1)
    return f"{float(f'{seconds / size:.2g}'):.0f} {name}"
