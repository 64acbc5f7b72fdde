"""Each choice of a plan and its reason, in words. Nothing is decided here."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from gmp_model import ConeBeam, GaussMarkovPotts
from gmp_model.cells import USUAL_CELLS
from gmp_model.physics import FURTHER_PARTS
from gmp_model.scans import Scan, ScanOptions
from gmp_model.scans.account import length_unit
from inference.cells.effort import usual_effort
from inference.exploration import leaves_much_open
from inference.results.region import Box, as_text, shape_of
from inference.runtime.memory import Budget, in_gb
from inference.scan_fit.large.layout import Cuts, in_words
from inference.scan_fit.solver import Solver

NO_ROOM_FOR_PHYSICS = (
    "The scan's physics would not fit in memory, so this runs as with --quick, whose error bars are too small. "
    "Fewer --rows, fewer --cells or --bin would make room."
)
REFINED_BY_DRAWS = "With physics, the draws do the refining that --refine asks for."
_PARTS = {
    "shares": "partial volumes",
    "blur": "detector blur",
    "hardening": "beam hardening",
    "axis": "the axis's exact place",
    "offsets": "detector offsets",
    "air": "the level of air",
    "shading": "shading",
    "fringes": "phase fringes",
    "scatter": "scatter",
    "motion": "view shifts",
    "undeclared": "a class for undeclared materials",
}


class Choice(NamedTuple):
    name: str
    choice: str
    reason: str


def corrections(scan: Scan, options: ScanOptions, planned: GaussMarkovPotts) -> Choice:
    physics, steps = planned.physics, ["take logs of the counts"] if scan.holds_counts(options.i0) else []
    if options.stripes:
        steps.append("remove the stripes of faulty pixels" if physics and physics.offsets else "remove stripes")
    if scan.is_circular:
        is_known = options.center != "auto" and (options.center is not None or scan.center is not None)
        steps.append("take the axis as stated" if is_known and not _is_rough(scan, options) else "find the axis")
    if options.beam_hardening is not None:
        steps.append(f"{'fit a' if options.beam_hardening == 'auto' else 'apply the given'} beam-hardening polynomial")
    reason = "The fit infers the other faults." if physics else "A fit without physics corrects nothing itself."
    return Choice("corrections", _listed(steps) or "none", reason)


def grid(scan: Scan, options: ScanOptions, planned: GaussMarkovPotts) -> Choice:
    operator: Any = planned.operator
    choice = f"{_sizes(operator.shape)} voxels of size {operator.voxel_size:.4g} ({length_unit(scan)})"
    is_given = options.size or options.voxel_size
    return Choice("grid", choice, "It was asked for." if is_given else "It matches the detector's pixels.")


def region(box: Box, planned: GaussMarkovPotts, cuts: Cuts | None) -> Choice:
    whole = planned.operator.shape
    choice = f"{as_text(box)}, which is {_sizes(shape_of(box))} voxels"
    return Choice("region", choice, _fate_of_the_rest(whole, whole if cuts is None else cuts.all_fitted.shape))


def region_note(box: Box, whole: tuple[int, ...], fitted: tuple[int, ...]) -> str:
    return f"This is the region {as_text(box)} of a grid of {_sizes(whole)} voxels. {_fate_of_the_rest(whole, fitted)}"


def _fate_of_the_rest(whole: tuple[int, ...], fitted: tuple[int, ...]) -> str:
    if fitted == whole:
        return "The whole grid is fitted, and only the region is kept."
    return (
        f"Only {fitted[0]} slices that hold it are fitted in full. The rest of the scan is held at a quick fit "
        "by total variation, whose errors are not in the error bars."
    )


def _sizes(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def model(scan: Scan, options: ScanOptions, planned: GaussMarkovPotts, why_quick: str | None, in_slabs: bool) -> Choice:
    count, physics = planned.num_classes, planned.physics
    classes = "as many classes as the data call for" if count == "auto" else f"{count} class{'es' * (count != 1)}"
    if physics is None:
        return Choice("model", f"{classes}, without physics", why_quick or "")
    why = ["The physics is inferred with the volume, so the error bars allow for it."]
    if not scan.is_circular and not physics.needs_a_scanner:
        why.append("The instrument's parts need a circular orbit.")
    elif not physics.hardening and options.beam_hardening not in (None, "auto"):
        why.append("The given polynomial takes the place of inferred beam hardening.")
    elif not physics.hardening:
        why.append("The beam is taken to have one energy, so it does not harden.")
    further = [
        _PARTS[name]
        for name, of in FURTHER_PARTS.items()
        if getattr(physics, name) is None and getattr(physics, of) and not (in_slabs and name in _not_in_slabs(planned))
    ]
    if further:
        why.append(f"The fit adds {_listed(further, 'or')} if the scan shows a need.")
    parts = [words for name, words in _PARTS.items() if getattr(physics, name)]
    return Choice("model", f"{classes}, with {_listed(parts) or 'no part of the physics'}", " ".join(why))


def cells(planned: GaussMarkovPotts) -> Choice:
    physics = planned.physics
    if not (physics and physics.shares):
        return Choice("cells", "one to a voxel", "Without partial volumes, each voxel holds one material.")
    if physics.cells is not None:
        return Choice("cells", f"{physics.cells} to a voxel's side", "That was asked for.")
    reason = (
        "The number depends on the start's contrast-to-noise ratio, and is kept within the memory limit. "
        f"The estimates assume {USUAL_CELLS} to a voxel's side."
    )
    return Choice("cells", "chosen by the fit", reason)


def engines(planned: GaussMarkovPotts, solver: Solver) -> Choice:
    if solver.name != "vba":
        return Choice("engines", {"gibbs": "Gibbs", "jmap": "JMAP"}[solver.name], "That was asked for.")
    if not solver.takes_draws(planned):
        if solver.refines and not planned.physics:
            return Choice("engines", "VBA, then refining", "Refining was asked for, and corrects VBA's error bars.")
        return Choice("engines", "VBA", "Neither draws nor refining follow it, so its error bars are too small.")
    effort = usual_effort(planned.operator, solver.draws)
    choice = f"VBA, then {effort.num_chains} chain{'s' * (effort.num_chains > 1)} of {effort.num_draws} draws"
    reason = "The draws give the error bars. Their number " + (
        "follows from the size of the problem." if solver.draws is None else "was asked for."
    )
    if solver.mc_error:
        reason += f" It is doubled until the Monte Carlo error is {solver.mc_error:g} of the sd, which takes longer."
    if solver.refines:
        reason += f" {REFINED_BY_DRAWS}"
    if leaves_much_open(planned.operator):
        reason += " The views leave much open, so chains from other optima are added."
    return Choice("engines", choice, reason)


def slabs(
    planned: GaussMarkovPotts, solver: Solver, budget: Budget, cut: Cuts | None, has_region: bool, has_like: bool
) -> Choice:
    whole = solver.peak_bytes(planned)
    if cut is None:
        why = (
            "fits within the memory budget" if whole <= budget.room else "is within the memory limit, and is not split"
        )
        return Choice("slabs", "one, in memory", f"The whole volume {why}.")
    if has_region:
        why = "They cover the region."
    elif whole > budget.room:
        why = f"The whole volume would need {in_gb(whole)}, and the budget is {in_gb(budget.room)}."
    else:
        why = (
            "Several processes share the work."
            if budget.processes > 1
            else "That was asked for, or a stopped run began so."
        )
    if planned.physics:
        why += (
            f" This fit in slabs only warns of {_listed([_PARTS[name] for name in _not_in_slabs(planned)])}. It does "
            "not use the outline of a short arc, and it masks readings without a count."
        )
    if has_like:
        why += " It takes neither the detector's offsets nor the shape from the earlier result."
    return Choice("slabs", in_words(cut.slabs), why)


def _not_in_slabs(planned: GaussMarkovPotts) -> tuple[str, ...]:
    return ("fringes", "scatter") if isinstance(planned.operator, ConeBeam) else ("scatter",)


def processes(budget: Budget, in_slabs: bool) -> Choice:
    if budget.processes == 1:
        return Choice("processes", "one", "No others were started.")
    if in_slabs:
        return Choice(
            "processes", str(budget.processes), "The first learns the materials, and then all share the slabs."
        )
    return Choice(
        "processes", "one", f"This fit cannot be split, so the first of the {budget.processes} does it alone."
    )


def unused(planned: GaussMarkovPotts, solver: Solver) -> Iterator[str]:
    for name in solver.unused(planned):
        yield f"The solver's {name} has no effect here, as this fit by {solver.name} does not use it."


def _is_rough(scan: Scan, options: ScanOptions) -> bool:
    return options.center is None and scan.axis_is_rough


def _listed(words: list[str], last: str = "and") -> str:
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
