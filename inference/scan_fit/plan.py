"""Every decision about a scan's fit that can be taken before its readings are loaded.

`make_plan` is a pure function of the scan's header, the options and the memory budget. `runner.carry_out` does what
the plan says, and `gmp inspect` prints it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn

from gmp_model import GaussMarkovPotts, InputError, Physics
from gmp_model.scans import Scan, ScanOptions
from gmp_model.scans.account import length_unit
from gmp_model.scans.geometry import plan_operator
from gmp_model.settings import extensions
from gmp_model.storage import describe_model
from inference.exploration import leaves_much_open
from inference.results.posterior import Posterior
from inference.results.region import Box, parse_region, shape_of
from inference.runtime import memory
from inference.runtime.forecast import Schedule
from inference.runtime.memory import Budget
from inference.scan_fit import estimates, likeness, reasons
from inference.scan_fit.corrections import SHRINK, rough_classes
from inference.scan_fit.large import layout
from inference.scan_fit.solver import Solver


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the user asks for."""

    num_classes: int | str
    preparing: ScanOptions = field(default_factory=ScanOptions)
    solver: Solver = field(default_factory=Solver)
    model: Mapping[str, Any] = field(default_factory=dict)
    """Arguments of `GaussMarkovPotts`. Without `physics` among them, the plan takes all that suits the scan."""
    why_quick: str | None = None
    """The reason to leave the physics out, or None to keep it."""
    cells: int | None = None
    monochromatic: bool = False
    like: Posterior | None = None
    in_slabs: bool | None = None
    """None lets the budget decide."""
    region: str | Sequence[slice] | None = None

    @property
    def needs_physics(self) -> bool:
        """Whether an option was given that only a fit with physics can honour. No quick fit may then take its place."""
        given = self.cells, self.solver.draws, self.solver.mc_error
        return self.why_quick is None and ("physics" in self.model or given != (None,) * 3)


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """What will be run. Two plans are the same if their `record()` is."""

    model: GaussMarkovPotts
    """On the grid that the header gives. The corrections may yet move its axis, or widen it."""
    preparing: ScanOptions
    solver: Solver
    budget: Budget
    slabs: int | None
    """How many slabs are fitted by way of the disk. None is one slab that stays in memory."""
    after_the_fit: tuple[str, ...]
    """The stages that each slab goes through after its fit, in order."""
    choices: tuple[reasons.Choice, ...]
    unused: tuple[str, ...]
    """A sentence for each setting of the solver that belongs to another kind of fit."""
    shortfall: str | None
    """Why the physics is left out although it was wanted, as a sentence."""
    cost: estimates.Cost
    region: Box | None
    """The part of the grid that the result holds, if not all."""
    schedule: Schedule

    @property
    def stages(self) -> tuple[str, ...]:
        return ("correct", "start", "fit", *self.after_the_fit, "write")

    def record(self) -> dict[str, Any]:
        """For a result's `attrs`."""
        choices = {name: {"choice": choice, "reason": reason} for name, choice, reason in self.choices}
        return choices | {"stages": list(self.stages), "unused": list(self.unused), "estimates": self.cost._asdict()}

    def __str__(self) -> str:
        lines = [f"{name.capitalize()}: {choice}. {reason}" for name, choice, reason in self.choices]
        lines += [f"Stages: {', '.join(self.stages)}.", *self.unused, *self.cost.sentences(self.budget)]
        return "\n".join(f"  {line}" for line in lines)


def make_plan(description: Scan, options: Options, budget: Budget) -> Plan:
    """The best fit that the budget allows, or an `InputError` that says why there is none. No reading is loaded."""
    solver, wanted = options.solver, _wanted_model(description, options)
    may_split, box = _may_split(description, wanted, options), _wanted_region(wanted, options)
    fallbacks = [wanted.replace(physics=None)] if wanted.physics and not options.needs_physics else []
    for model in [wanted, *fallbacks]:
        if (in_slabs := _takes_slabs(model, options, budget, may_split, box)) is not None:
            break
    else:
        _refuse(model, solver, budget, may_split)
    model, preparing = _after_the_earlier_result(model, description, options)
    if in_slabs and solver.mc_error is not None:
        raise InputError("In slabs the number of draws is fixed beforehand. Give --draws in place of --mc-error.")
    cuts = _cuts(model, solver, budget, box) if in_slabs else None
    shortfall = reasons.NO_ROOM_FOR_PHYSICS if wanted.physics and not model.physics else None
    schedule = estimates.schedule(model, solver, budget, cuts)
    return Plan(
        model=model,
        preparing=preparing,
        solver=solver,
        budget=budget,
        slabs=None if cuts is None else len(cuts.slabs),
        after_the_fit=tuple(stages_after_the_fit(model, solver)),
        choices=(
            reasons.corrections(description, preparing, model),
            reasons.grid(description, preparing, model),
            *([] if box is None else [reasons.region(box, model, cuts)]),
            reasons.model(description, preparing, model, shortfall or options.why_quick, in_slabs),
            reasons.cells(model),
            reasons.engines(model, solver),
            reasons.slabs(model, solver, budget, cuts, box is not None, options.like is not None),
            reasons.processes(budget, in_slabs),
        ),
        unused=tuple(reasons.unused(model, solver)),
        shortfall=shortfall,
        cost=estimates.cost(model, solver, budget, cuts, box, schedule),
        region=box,
        schedule=schedule,
    )


def stages_after_the_fit(model: GaussMarkovPotts, solver: Solver) -> Iterator[str]:
    if solver.refines and not model.physics:
        yield "refine"
    yield "check"
    # This comes after the checks, as a mixture of optima has levels between the classes', which are no fault.
    if solver.takes_draws(model) and leaves_much_open(model.operator):
        yield "explore"


def usual_physics(scan: Scan, options: ScanOptions) -> Physics:
    """All of it, less what the orbit and `options` rule out."""
    if not scan.is_circular:
        return Physics.only("shares", "shading")
    hardens = options.beam_hardening == "auto" or (options.beam_hardening is None and not scan.is_monochromatic)
    return Physics(offsets=options.stripes, hardening=hardens)


def _wanted_model(scan: Scan, options: Options) -> GaussMarkovPotts:
    model = GaussMarkovPotts(plan_operator(scan, options.preparing), options.num_classes, **options.model)
    if model.photons is not None:
        raise InputError(
            "A scan is fitted as corrected line integrals, which photons cannot go with. "
            "Give the raw counts and an operator to VBA, or in an experiment file as [data] with [operator]."
        )
    if model.is_extended:
        raise InputError(
            f"A scan's stages cannot honour {extensions(model)}. "
            "Give VBA the data and an operator, such as those of gmp_model.scans.prepare."
        )
    physics = model.physics or usual_physics(scan, options.preparing)
    physics = replace(
        physics,
        cells=physics.cells if options.cells is None else options.cells,
        hardening=physics.hardening and not options.monochromatic,
    )
    options.solver.check_suits(model := model.replace(physics=None if options.why_quick else physics))
    return model


def _wanted_region(model: GaussMarkovPotts, options: Options) -> Box | None:
    """None for the whole grid."""
    box = parse_region(options.region, model.operator.shape)
    return None if shape_of(box) == model.operator.shape else box


def _cuts(model: GaussMarkovPotts, solver: Solver, budget: Budget, box: Box | None) -> layout.Cuts:
    operator, of_a_draft = model.operator, partial(memory.estimate_bytes, num_classes=rough_classes(model))
    depths = layout.depths(
        operator, operator, partial(solver.peak_bytes, model), of_a_draft, budget, box, bool(model.physics)
    )
    return layout.cuts(operator, operator, depths, box)


def _may_split(scan: Scan, model: GaussMarkovPotts, options: Options) -> bool:
    """It refuses slabs that were asked for and cannot be had."""
    shape, solver, objection = model.operator.shape, options.solver, None
    if not scan.is_circular or len(shape) < 3 or shape[0] <= layout.LEAST_DEPTH:
        objection = f"Slabs need a circular orbit and more than {layout.LEAST_DEPTH} slices. Use fit_scan."
    elif solver.name != "vba" or solver.start == "paper" or model.follows_the_papers_start or describe_model(model)[1]:
        objection = (
            "Slabs are fitted by VBA from its own start, with no terms, known_labels or photons, each of which "
            "needs the whole volume. Leave those out, or use fit_scan."
        )
    if objection and options.in_slabs:
        raise InputError(objection)
    return not objection and options.in_slabs is not False


def _takes_slabs(
    model: GaussMarkovPotts, options: Options, budget: Budget, may_split: bool, box: Box | None
) -> bool | None:
    """None if the model fits within the budget neither in slabs nor whole."""
    whole = options.solver.peak_bytes(model)
    prefers_slabs = options.in_slabs or budget.processes > 1 or whole > budget.room
    prefers_slabs = prefers_slabs or (may_split and box is not None and layout.is_much_less(model.operator, box))
    if may_split and prefers_slabs and _thinnest_slab_bytes(model, options.solver) <= budget.limit:
        return True
    return False if whole <= budget.limit and not options.in_slabs else None


def _thinnest_slab_bytes(model: GaussMarkovPotts, solver: Solver) -> int:
    return layout.bytes_for(model.operator, layout.LEAST_DEPTH, partial(solver.peak_bytes, model))


def _refuse(model: GaussMarkovPotts, solver: Solver, budget: Budget, may_split: bool) -> NoReturn:
    if may_split:
        needed, work = _thinnest_slab_bytes(model, solver), "The thinnest slab of this scan"
        raise memory.refusal(needed, budget.limit, work, "Use --bin or --views, or allow more.")
    work = f"Fitting {model.num_classes} classes on a grid of {model.operator.shape}"
    raise memory.refusal(solver.peak_bytes(model), budget.limit, work, SHRINK)


def _after_the_earlier_result(
    model: GaussMarkovPotts, scan: Scan, options: Options
) -> tuple[GaussMarkovPotts, ScanOptions]:
    like, preparing = options.like, options.preparing
    if like is None:
        return model, preparing
    likeness.check_like(like, model.num_classes, length_unit(scan))
    hardening = like.attrs.get("beam_hardening") if preparing.beam_hardening is None else preparing.beam_hardening
    return likeness.model_like(model, like, preparing), preparing.replace(beam_hardening=hardening)
