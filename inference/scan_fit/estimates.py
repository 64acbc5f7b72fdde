"""What a fit will cost in time, memory and disk, from the size of its problem alone."""

import math
from typing import Any, NamedTuple

from gmp_model import ConeBeam, GaussMarkovPotts, VectorBeam
from gmp_model.operators.window import Window
from inference.cells.effort import usual_effort
from inference.exploration import leaves_much_open
from inference.results.region import Box, shape_of
from inference.results.writing import bytes_to_write
from inference.runtime.forecast import Schedule
from inference.runtime.memory import Budget, in_gb
from inference.runtime.progress import duration
from inference.scan_fit.large import layout
from inference.scan_fit.solver import Solver


class _Rate(NamedTuple):
    """Seconds on two cores, once the code is compiled."""

    fixed: float
    """For the first slab of a shape, which loads the code."""
    voxel_view: float = 0.0
    voxel: float = 0.0
    reading: float = 0.0


# Each phase is named by the first word of its reports. `python -m benchmarks.waiting` measures them beside these.
_RATES = {
    "correcting": _Rate(1, reading=5e-7),
    "drafting": _Rate(3, 3.5e-8),
    "surveying": _Rate(2, voxel=5e-8),
    "finding": _Rate(2, 1e-8),
    "starting": _Rate(4, 4.5e-8),
    "sweeping": _Rate(1.5, 1e-8),
    "drawing": _Rate(3, 4.5e-9),
    "refining": _Rate(5, 3e-7),
    "checking": _Rate(1, 5e-9, 7e-7),
    "exploring": _Rate(20, 3e-6),
    "writing": _Rate(0.5, voxel=8e-7),
}
# That of drawing is for one sweep of a chain, which also takes so many seconds at any size.
_A_SWEEP = 0.004
# Of the sweeps of a fit with physics, what those of a quick fit cost.
_QUICK_SWEEPS = 2.0
# How many times as long a projection takes as in a parallel or fan beam.
_IN_A_CONE, _BY_POSES = 2.5, 27
# Real scans and other machines differ from the estimate by about this factor, either way.
_SPREAD = 3


class Cost(NamedTuple):
    seconds: int
    memory_bytes: int
    """The peak of each process."""
    disk_bytes: int
    """For the result, and for what is kept meanwhile to resume from."""

    def sentences(self, budget: Budget) -> list[str]:
        least, most = (duration(self.seconds * factor) for factor in (1 / _SPREAD, _SPREAD))
        disk = in_gb(self.disk_bytes) if self.disk_bytes >= 10**9 else f"{math.ceil(self.disk_bytes / 1e6)} MB"
        return [
            f"Time: roughly {duration(self.seconds)} on two cores, or anything from {least} to {most}. "
            "The first run of a size also compiles, for up to a minute or so.",
            f"Memory: about {in_gb(self.memory_bytes)} at the peak, of {in_gb(budget.limit)} that a process may use.",
            f"Disk: about {disk}.",
        ]


def cost(
    model: GaussMarkovPotts, solver: Solver, budget: Budget, cuts: layout.Cuts | None, box: Box | None, steps: Schedule
) -> Cost:
    operator, has_shares = model.operator, model.physics is not None
    seconds = round(sum(sum(step.values()) for step in steps.values()))
    if cuts is None:
        # The stages and the checkpoint hold about as much again, and refining's rounds and the fit before them twice.
        copies = 4 if solver.refines and not model.physics else 2
        return Cost(seconds, solver.peak_bytes(model), copies * bytes_to_write(operator, model.num_classes, has_shares))
    kept = operator if box is None else Window(cuts.all_fitted, [0] * len(box), shape_of(box))
    draft = 4 * math.prod(operator.shape) * (box is not None or layout.keeps_draft(operator, budget.processes))
    disk = bytes_to_write(kept, model.num_classes, has_shares) + draft + 8 * math.prod(operator.data_shape)
    largest = layout.part_of(cuts.operator, *cuts.slabs[0][:2]), layout.part_of(operator, *cuts.candidates[-1][:2])
    return Cost(seconds, max(solver.peak_bytes(model, part) for part in largest), disk)


def schedule(model: GaussMarkovPotts, solver: Solver, budget: Budget, cuts: layout.Cuts | None) -> Schedule:
    """The steps of the whole run, as the process that leads it goes through them."""
    operator = model.operator
    steps = {"correct": {"correcting": _seconds("correcting", operator)}}
    if cuts is not None:
        layout_step = {"layout": {"laying out": _RATES["drafting"].fixed}}
        return steps | layout_step | dict(in_slabs(model, solver, cuts, budget.processes))
    fit = _of_a_fit(model, solver, operator, True)
    write = {"writing": fit.pop("writing")}
    return steps | {"start": {"drafting": _seconds("drafting", operator)}, "fit": fit, "write": write}


def in_slabs(model: GaussMarkovPotts, solver: Solver, cuts: layout.Cuts, processes: int) -> Schedule:
    """Those after the layout, with one pilot."""
    drafted, steps = layout.part_of(cuts.wide, *cuts.of_draft[0][:2]), dict[str, dict[str, float]]()
    for each in range(layout.draft_passes(cuts.wide)):
        for turn in range(math.ceil(len(cuts.drafted) / processes)):
            steps[f"draft-{each}-{turn}"] = {"drafting": _seconds("drafting", drafted, not steps)}
    steps["survey"] = {"surveying": _seconds("surveying", cuts.all_fitted)}
    pilot = layout.part_of(model.operator, *cuts.candidates[0][:2])
    part = layout.part_of(cuts.operator, *cuts.slabs[0][:2])
    is_kept = cuts.candidates[0] == cuts.slabs[0]
    steps["pilot-0"] = _of_a_fit(model, solver, pilot, True)
    for turn in range(math.ceil((len(cuts.slabs) - is_kept) / processes)):
        steps[f"slab-{turn}"] = _of_a_fit(model, solver, part, not (turn or is_kept))
    return steps | {"write": {"finishing": _RATES["writing"].fixed}}


def _of_a_fit(model: GaussMarkovPotts, solver: Solver, operator: Any, is_first: bool) -> dict[str, float]:
    """The phases of the fit of a slab with this `operator`, whose effort is that of the whole scan."""
    phases = {"finding": 1.0, "starting": 1.0, "sweeping": 1.0} if model.physics else {"sweeping": _QUICK_SWEEPS}
    if solver.takes_draws(model):
        effort = usual_effort(model.operator, solver.draws)
        # Two chains run side by side.
        phases["drawing"] = (
            math.ceil(effort.num_chains / 2) * (effort.num_warmup + effort.num_draws) * effort.pace.sweeps
        )
    phases |= {"refining": 1.0} if solver.refines and not model.physics else {}
    phases |= {"checking": 1.0} | ({"exploring": 1.0} if "drawing" in phases and leaves_much_open(operator) else {})
    return {name: _seconds(name, operator, is_first, times) for name, times in (phases | {"writing": 1.0}).items()}


def _as_parallel_views(operator: Any) -> float:
    """How many views of a parallel beam would cost as much."""
    if isinstance(operator, VectorBeam):
        return operator.views_a_voxel * (2 * _IN_A_CONE if operator.is_upright else _BY_POSES)
    return operator.data_shape[0] * (_IN_A_CONE if isinstance(operator, ConeBeam) else 1)


def _seconds(phase: str, operator: Any, is_first: bool = True, times: float = 1.0) -> float:
    rate, voxels = _RATES[phase], math.prod(operator.shape)
    each = rate.voxel_view * voxels * _as_parallel_views(operator) + rate.voxel * voxels
    each += rate.reading * math.prod(operator.data_shape) + _A_SWEEP * (phase == "drawing")
    return rate.fixed * is_first + times * each
