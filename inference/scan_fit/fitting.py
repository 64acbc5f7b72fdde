"""The whole way from a scan to its result."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gmp_model import GaussMarkovPotts, InputError
from gmp_model.scans import PreparedScan, Scan, ScanOptions, geometry, prepare
from inference import memory
from inference.interrupts import Interrupted
from inference.posterior import Posterior
from inference.problem import pose
from inference.progress import progress_bar
from inference.scan_fit.beam_hardening import fit_beam_hardening
from inference.scan_fit.inclusions import with_inclusions
from inference.scan_fit.solver import Solver
from inference.scan_fit.surroundings import without_surroundings
from inference.selection import resolve
from inference.start import start_from

_USUAL_CLASSES = 3
_SHRINK = "Shrink the scan with --bin, --rows, --views or --size."


def fit_scan(
    scan: Scan,
    num_classes: int | str,
    options: ScanOptions | None = None,
    *,
    solver: Solver | None = None,
    tell: Callable[[str], object] = lambda note: None,
    **model_options: Any,
) -> Posterior:
    """Prepare `scan`, fit it, and record in the result's `attrs` what was found and done.

    Args:
        scan: from `read_scan`, or built from arrays.
        num_classes: the number of materials, air included, or "auto".
        options: the grid and the corrections.
        solver: the engine, VBA by default.
        tell: called with each note as soon as it is known.
        model_options: passed to `GaussMarkovPotts`.
    """
    options, solver = options or ScanOptions(), solver or Solver()
    model = plan_model(scan, num_classes, options, solver, **model_options)
    prepared = prepare(scan, options)
    if prepared.wider_operator is not None:
        with _naming_scan_options():
            memory.check_fits(prepared.wider_operator, 1)
    for note in prepared.notes:
        tell(note)
    told = len(prepared.notes)

    # The corrections segment roughly, for which a usual number of classes will do.
    rough_classes = _USUAL_CLASSES if num_classes == "auto" else model.num_classes
    coefficients = options.beam_hardening
    if coefficients == "auto":
        coefficients = fit_beam_hardening(prepared, rough_classes)
        prepared = _corrected(prepared, coefficients)
    prepared = without_surroundings(prepared, rough_classes)
    model = model.replace(operator=prepared.operator, noise_weights=prepared.noise_weights)
    for note in prepared.notes[told:]:
        tell(note)
    record = {
        "scan": scan.name,
        "notes": list(prepared.notes),
        "options": dataclasses.asdict(options),
        "center": geometry.unbinned_center(prepared.operator, options),
        "beam_hardening": coefficients,
        "spacing": list(geometry.voxel_spacing(prepared.operator, scan, options)),
        "unit": scan.unit or ("pixel" if scan.pixel_size is None else "unit"),
    }
    if solver.partial_volume is None:
        solver = dataclasses.replace(solver, partial_volume=True)
    model, start, choices = _with_start(model, prepared.line_integrals)
    try:
        posterior = solver.fit(model, prepared.line_integrals, start)
    except Interrupted as stop:
        raise Interrupted(stop.posterior.replace(attrs=choices | record)) from None
    return posterior.replace(attrs=posterior.attrs | choices | record)


def _with_start(model: GaussMarkovPotts, data: np.ndarray) -> tuple[GaussMarkovPotts, Any, dict[str, Any]]:
    """What to fit, from where, and how it was chosen. Any dense inclusions get a class."""
    with progress_bar(None) as report:
        model, start, choices = resolve(model, data, None, report)
        report("finding a start", 0)
        posed = pose(model, data)
        volume, labels = map(np.asarray, start_from(posed, start))
    volume = posed.units.volume * volume
    model, labels = with_inclusions(model, data, volume, labels)
    return model, (volume, labels), choices


def plan_model(
    scan: Scan, num_classes: int | str, options: ScanOptions, solver: Solver, **model_options: Any
) -> GaussMarkovPotts:
    """The model before any reading is loaded. This refuses bad settings, and a problem that is too large."""
    model = GaussMarkovPotts(geometry.plan_operator(scan, options), num_classes, **model_options)
    with _naming_scan_options():
        solver.check(model)
    return model


@contextmanager
def _naming_scan_options() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} {_SHRINK}") from None


def _corrected(prepared: PreparedScan, coefficients: tuple[float, ...] | None) -> PreparedScan:
    if coefficients is None:
        note = "Beam hardening is left as it is: the segmentation explains too little. Check --classes."
    else:
        prepared = prepared.linearised(coefficients)
        note = f"Fitted the beam hardening as --beam-hardening={','.join(f'{c:.4g}' for c in coefficients)}"
    return prepared.replace(notes=(*prepared.notes, note))
