"""The whole way from a scan to its result."""

import dataclasses
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from gmp_model import GaussMarkovPotts, InputError
from gmp_model.scales import Scales, sharing_scales
from gmp_model.scans import PreparedScan, Scan, ScanOptions
from gmp_model.scans.account import account, length_unit
from gmp_model.scans.geometry import plan_operator
from gmp_model.scans.preparation import describe
from inference.exploration import OutlinePrior, has_draws, leaves_much_open, with_other_optima
from inference.results.posterior import Interrupted, Posterior
from inference.runtime.checkpoint import stored_run
from inference.runtime.progress import progress_bar
from inference.scan_fit import likeness
from inference.scan_fit.corrections import SHRINK, Corrected, corrected
from inference.scan_fit.further_parts import with_parts
from inference.scan_fit.metal import OpaqueParts, starvation_doubts, with_deep_readings
from inference.scan_fit.setbacks import DRAWING, GOING_ON_QUICKLY, PHYSICS, Setbacks, with_warnings
from inference.scan_fit.solver import Solver, falling_back_on
from inference.scan_fit.stages import Stages, run_key, stages_beside
from inference.scan_fit.starts import find_start, without_physics
from inference.scrutiny import scrutinised, unscrutinised

_ORIGINS = {
    "outline": "The object's outline, carried on from the part that the arc shows, is a prior and guides the start.",
    "earlier result": "The earlier result's shape suits these data too, so it is the start, and its edges are a prior.",
}
# What a resumed run may set otherwise, and the stages that it must then do again. The sweeps so far stay valid.
_MAY_CHANGE = {"max_sweeps": ("fitted", "plain", "restart-*"), "draws": ("fitted", "restart-*"), "refine": ()}
# What an earlier release fitted with physics is only a start for today's model.
_EARLIER_ENGINE = "VBA with physics"


def fit_scan(
    scan: Scan,
    num_classes: int | str,
    options: ScanOptions | None = None,
    *,
    solver: Solver | None = None,
    tell: Callable[[str], object] = lambda note: None,
    write: Callable[[Posterior, bool], object] = lambda posterior, is_finished: None,
    like: Posterior | None = None,
    **model_options: Any,
) -> Posterior:
    """Prepare `scan`, fit it, and record in the result's `attrs` what was found and done.

    If a later stage fails, the result is the last sound one, with a warning that says what it lacks.

    Args:
        scan: from `read_scan`, or built from arrays.
        num_classes: the number of materials, air included, or "auto".
        options: the grid and the corrections.
        solver: the engine, VBA by default.
        tell: called with each note as soon as it is known.
        write: called with the result and True; or after Ctrl-C, with the result so far and False.
        like: an earlier result, whose materials and instrument become priors.
        model_options: passed to `GaussMarkovPotts`.
    """
    options, solver = options or ScanOptions(), solver or Solver()
    model = plan_model(scan, num_classes, options, solver, **model_options)
    return fit_planned(scan, model, options, solver, tell, write, like)


def fit_planned(
    scan: Scan,
    model: GaussMarkovPotts,
    options: ScanOptions,
    solver: Solver,
    tell: Callable[[str], object],
    write: Callable[[Posterior, bool], object],
    like: Posterior | None,
) -> Posterior:
    """`fit_scan`, for a model that is planned and checked."""
    model, options = taking_after(like, model, scan, options)
    stages = _begin(scan, options, model, solver)
    setbacks, said = Setbacks(solver.checkpoint), set[str]()

    def tell_once(note: str) -> None:
        if note not in said:
            said.add(note)
            tell(note)

    try:
        fit = _fit_in_stages(scan, model, options, solver, tell_once, like, stages, setbacks)
        if fit is None:
            # From the readings again, as a quick fit corrects beforehand what the physics would have inferred.
            tell(GOING_ON_QUICKLY)
            plain, afresh = without_physics(model), solver.keeping(None)
            fit = _fit_in_stages(scan, plain, options, afresh, tell_once, like, Stages(None), setbacks)
    except Interrupted as stop:
        write(so_far := with_warnings(stop.posterior, setbacks.sentences), False)
        raise Interrupted(so_far) from None
    assert fit is not None
    write(fit := with_warnings(fit, setbacks.sentences), True)
    stages.clear()
    return fit


def _fit_in_stages(
    scan: Scan,
    model: GaussMarkovPotts,
    options: ScanOptions,
    solver: Solver,
    tell: Callable[[str], object],
    like: Posterior | None,
    stages: Stages,
    setbacks: Setbacks,
) -> Posterior | None:
    """None if the fit of the physics failed."""
    for line in (told := account(scan, options)):
        tell(line)

    try:
        # Read and correct.
        packed = stages.once("corrected", lambda: corrected(scan, options, model, like, tell).packed())
        found = Corrected.unpacked(packed)
        prepared, hardening, outline = found
        # Pose and start.
        model, data = posed_on(prepared, model, scan), prepared.line_integrals
        start = stages.once("start", lambda: find_start(model, found, solver, like, options.center is not None))
    except InputError:
        if not solver.resume:
            stages.clear()
        raise
    model, data, notes = with_parts(model.replace(**start["settings"]), prepared, start)
    if like is not None and start["origin"] == "earlier result" and not model.terms:
        model = model.replace(terms=[likeness.edge_map(like)])
    if prepared.is_transmission and (opaque := OpaqueParts.of(model, data, start["labels"])):
        model = model.replace(terms=[opaque])
    support = outline.support(model.operator) if outline and start["origin"] == "outline" else None
    if support is not None and not support.all():
        air = int(np.bincount(start["labels"][~support]).argmax())
        model = model.replace(terms=[*model.terms, OutlinePrior.around(support, model.num_classes, air)])
    record = start["choices"] | describe(prepared, scan, options) | {"beam_hardening": hardening, "read": told}
    starvation = starvation_doubts(data) * prepared.is_transmission
    if scan.holds_counts(options.i0) and hardening is None:
        model, data = with_deep_readings(model, data)
    record |= {"view_shifts": start["shifts"].tolist()} if "shifts" in start else {}
    for note in filter(None, [*notes, _ORIGINS.get(start["origin"])]):
        tell(note)
        record["notes"].append(note)

    def run() -> Posterior:
        fitted = stages.result("fitted")
        if fitted is not None and fitted.engine != _EARLIER_ENGINE:
            return fitted
        stages.forget("fitted", "restart-*")
        return solver.run(model, data, fitted or (start["volume"], start["labels"]), partial(setbacks.attempt, DRAWING))

    def explored(fit: Posterior) -> Posterior:
        with falling_back_on(fit, "exploring other optima"), progress_bar(None) as report:
            return with_other_optima(fit, report, support, stages.once)

    try:
        # Fit, and refine.
        with unscrutinised(), sharing_scales(Scales(*start["scales"])) if "scales" in start else nullcontext():
            if (fit := setbacks.attempt(PHYSICS, run) if model.physics else run()) is None:
                return None
            explores = has_draws(fit) and leaves_much_open(model.operator)
            fit = _kept(fit, stages) if explores else _refined(fit, solver, stages, setbacks)
        # Check, and explore. A mixture of optima has levels between the classes', which are no fault.
        fit = fit.replace(attrs=fit.attrs | record)
        fit = setbacks.improved(fit, "Checking the result", partial(scrutinised, places=True))
        # The file's doubts were issued as it was read.
        fit = with_warnings(
            fit.replace(warnings=(*scan.doubts, *fit.warnings)),
            (*prepared.warnings, *starvation),
        )
        return setbacks.improved(fit, "The search for other optima", explored) if explores else fit
    except Interrupted as stop:
        raise Interrupted(stop.posterior.replace(attrs=stop.posterior.attrs | record)) from None


def taking_after(
    like: Posterior | None, model: GaussMarkovPotts, scan: Scan, options: ScanOptions
) -> tuple[GaussMarkovPotts, ScanOptions]:
    if like is None:
        return model, options
    likeness.check_like(like, model.num_classes, length_unit(scan))
    hardening = like.attrs.get("beam_hardening") if options.beam_hardening is None else options.beam_hardening
    return likeness.model_like(model, like, options), options.replace(beam_hardening=hardening)


def posed_on(prepared: PreparedScan, model: GaussMarkovPotts, scan: Scan) -> GaussMarkovPotts:
    model = model.replace(operator=prepared.operator, noise_weights=prepared.noise_weights)
    if model.physics and not prepared.is_transmission:
        model = model.replace(physics=dataclasses.replace(model.physics, transmission=False))
    if scan.aspect != 1 and scan.is_circular and model.axis_weights is None and len(model.operator.shape) == 3:
        return model.replace(axis_weights=(1 / scan.aspect, 1, 1))
    return model


def _begin(scan: Scan, options: ScanOptions, model: GaussMarkovPotts, solver: Solver) -> Stages:
    if solver.checkpoint is None:
        return Stages(None)
    if solver.resume and solver.max_sweeps and (done := stored_run(solver.checkpoint)[1]) > solver.max_sweeps:
        raise InputError(
            f"The checkpoint {solver.checkpoint} is after {done} sweeps, and cannot go back to {solver.max_sweeps}. "
            f"Give --max-sweeps of at least {done}, or run without resuming to start afresh."
        )
    stages = Stages(stages_beside(solver.checkpoint))
    stages.begin(run_key(scan, options, model, solver), solver.resume, _MAY_CHANGE)
    return stages


def _refined(fit: Posterior, solver: Solver, stages: Stages, setbacks: Setbacks) -> Posterior:
    """In a real scan, edges always cut through voxels. In a simulated one they may follow the grid."""

    def refined(fit: Posterior) -> Posterior:
        return solver.keeping(stages.path("plain")).refined(_kept(fit, stages), partial_volume=True)

    return setbacks.improved(fit, "Refining", refined) if solver.refines and fit.model.physics is None else fit


def _kept(fit: Posterior, stages: Stages) -> Posterior:
    """Before further long work. The engine's own checkpoint may be some sweeps short of the end."""
    stages.keep_result("fitted", fit)
    return fit


def plan_model(
    scan: Scan, num_classes: int | str, options: ScanOptions, solver: Solver, **model_options: Any
) -> GaussMarkovPotts:
    """The model before any reading is loaded. This refuses bad settings, and a problem that is too large."""
    return checked(GaussMarkovPotts(plan_operator(scan, options), num_classes, **model_options), solver)


def checked(model: GaussMarkovPotts, solver: Solver) -> GaussMarkovPotts:
    if model.photons is not None:
        raise InputError(
            "A scan is fitted as corrected line integrals, which photons cannot go with. "
            "Give the raw counts and an operator to VBA, or in an experiment file as [data] with [operator]."
        )
    try:
        solver.check(model)
    except InputError as error:
        raise InputError(f"{error} {SHRINK}") from None
    return model
