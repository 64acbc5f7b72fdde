"""The whole way from a scan to its result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gmp_model import GaussMarkovPotts, InputError, Physics
from gmp_model.scans import Scan, ScanOptions
from gmp_model.scans.account import account, length_unit
from gmp_model.scans.axis import arc_covered
from gmp_model.scans.geometry import plan_operator
from gmp_model.scans.preparation import correct, describe, read_line_integrals
from inference.core.problem import pose_declared
from inference.exploration import leaves_much_open, with_other_optima
from inference.results.posterior import Interrupted, Posterior
from inference.runtime import memory
from inference.runtime.progress import progress_bar
from inference.scan_fit import likeness
from inference.scan_fit.beam_hardening import without_beam_hardening
from inference.scan_fit.inclusions import with_inclusions
from inference.scan_fit.pure_voxels import pure_if_better
from inference.scan_fit.solver import Solver
from inference.scan_fit.surroundings import without_surroundings
from inference.scrutiny import scrutinised, unscrutinised
from inference.selection import resolve
from inference.start import start_in_users_units

# With "auto", the corrections segment roughly into air and two materials.
_USUAL_CLASSES = 3
# On a shorter arc, a wrong shape can explain the hardening, so it is sought before the fit, from several guesses.
_SHORT_ARC_DEG = 120
_SHRINK = "Shrink the scan with --bin, --rows, --views or --size."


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
    if like is not None:
        likeness.check_like(like, num_classes, length_unit(scan))
        model = likeness.model_like(model, like, options)
        if options.beam_hardening is None:
            options = options.replace(beam_hardening=like.attrs.get("beam_hardening"))
    rough_classes = _USUAL_CLASSES if num_classes == "auto" else model.num_classes

    # Read.
    for line in (told := account(scan, options)):
        tell(line)
    readings = read_line_integrals(scan, options)

    # Correct: first what the readings themselves show, then what takes a rough reconstruction.
    prepared = correct(readings, scan, options, model.physics)
    if prepared.wider_operator is not None:
        with _naming_scan_options():
            memory.check_fits(prepared.wider_operator, 1)
    for note in (early_notes := prepared.notes):
        tell(note)
    if like is not None:
        prepared = likeness.without_known_offsets(prepared, like)
    hardening = options.beam_hardening
    if (
        hardening is None
        and like is None
        and model.physics
        and model.physics.hardening
        and arc_covered(scan.angles_deg) < _SHORT_ARC_DEG
    ):
        hardening = "auto"
    if hardening == "auto":
        prepared, hardening = without_beam_hardening(prepared, rough_classes)
    prepared = without_surroundings(prepared, rough_classes)
    for note in prepared.notes[len(early_notes) :]:
        tell(note)
    del readings

    with progress_bar(None) as report:
        # Pose.
        data = prepared.line_integrals
        model = model.replace(operator=prepared.operator, noise_weights=prepared.noise_weights)
        if scan.aspect != 1 and scan.is_circular and model.axis_weights is None and len(model.operator.shape) == 3:
            model = model.replace(axis_weights=(1 / scan.aspect, 1, 1))
        model, start, choices = resolve(model, data, None, report)
        record = choices | describe(prepared, scan, options) | {"beam_hardening": hardening, "read": told}

        # Start.
        report("finding a start", 0)
        plain, straight = model.replace(physics=None), data
        if like is not None:
            plain, straight = plain.replace(class_means=like.class_means), likeness.straightened(data, like)
        volume, labels = start_in_users_units(pose_declared(plain, straight), solver.start_for(model, start))
        model, labels = with_inclusions(model, data, volume, labels)

    is_open = model.physics is not None and leaves_much_open(model.operator)
    try:
        with unscrutinised():
            # Fit.
            posterior = solver.run(model, data, (volume, labels))
            # Refine. In a real scan, edges always cut through voxels.
            posterior = solver.refined(posterior, partial_volume=True)
            if not is_open:
                posterior = pure_if_better(posterior, solver)
        # Check, and explore. A mixture of optima has levels between the classes', which are no fault.
        posterior = scrutinised(posterior.replace(attrs=posterior.attrs | record))
        posterior = _explored(posterior) if is_open else posterior
    except Interrupted as stop:
        write(so_far := stop.posterior.replace(attrs=stop.posterior.attrs | record), False)
        raise Interrupted(so_far) from None

    # Write.
    write(posterior, True)
    return posterior


def _explored(posterior: Posterior) -> Posterior:
    try:
        with progress_bar(None) as report:
            return with_other_optima(posterior, report)
    except KeyboardInterrupt:
        raise Interrupted(posterior) from None


def plan_model(
    scan: Scan, num_classes: int | str, options: ScanOptions, solver: Solver, **model_options: Any
) -> GaussMarkovPotts:
    """The model before any reading is loaded. This refuses bad settings, and a problem that is too large."""
    model = GaussMarkovPotts(plan_operator(scan, options), num_classes, **model_options)
    if model.photons is not None:
        raise InputError(
            "A scan is fitted as corrected line integrals, which photons cannot go with. "
            "Give the raw counts and an operator to VBA, or in an experiment file as [data] with [operator]."
        )
    with _naming_scan_options():
        solver.check(model)
    return model


@contextmanager
def _naming_scan_options() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} {_SHRINK}") from None


def best_physics(scan: Scan, num_classes: int | str, options: ScanOptions) -> Physics | None:
    """All of it, less what `options` rule out. None if that would not fit in this machine's memory."""
    operator = plan_operator(scan, options)
    checked = GaussMarkovPotts(operator, num_classes).num_classes
    if memory.estimate_bytes(operator, checked, physics=True) > memory.available_bytes():
        return None
    if not scan.is_circular:
        return Physics.only("shares", "shading")
    return Physics(offsets=options.stripes, hardening=options.beam_hardening in (None, "auto"))
