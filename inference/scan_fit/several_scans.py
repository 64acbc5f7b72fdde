"""Scans of one object as the channels of one fit. It is also the way of a single scan whose classes have texture.

Each scan is corrected as for a quick fit, and all are then fitted together in memory.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model import Channels, GaussMarkovPotts, InputError, checks
from gmp_model.files import check_writable
from gmp_model.scans import Scan
from gmp_model.scans.account import account, length_unit
from gmp_model.scans.geometry import plan_operator
from gmp_model.scans.preparation import describe
from inference.diagnostics import without_diagnostics
from inference.engines import Gibbs
from inference.gibbs.target import check_size
from inference.results.diagnostics import LEAST_DRAWS
from inference.results.posterior import Interrupted, Posterior
from inference.runtime.store import Store
from inference.scan_fit.corrections import corrected
from inference.scan_fit.plan import Options
from inference.scan_fit.setbacks import with_warnings
from inference.scan_fit.solver import falling_back_on


def planned_model(scans: Sequence[Scan], options: Options) -> GaussMarkovPotts:
    """On the grids that the headers give. It refuses what cannot be fitted, before any reading is loaded."""
    if options.cells is not None or options.like is not None:
        raise InputError("Several scans are fitted without cells or an earlier result. Leave out --cells and --like.")
    if options.region is not None:
        raise InputError("Several scans are fitted whole. Leave out --region, or choose slices with --rows.")
    if len(scans) > 1 and "class_means" in options.model and np.ndim(options.model["class_means"]) < 2:
        raise InputError("--class-means is for one scan. For several, give VBA a model with a row of means for each.")
    if len(units := dict.fromkeys(map(length_unit, scans))) > 1:
        raise InputError(f"The scans' lengths are in {' and '.join(units)}. Give all one --pixel-size and --unit.")
    operators = [plan_operator(scan, options.preparing) for scan in scans]
    try:
        operator = Channels(operators) if len(scans) > 1 else operators[0]
    except InputError as error:
        raise InputError(f"{error} That takes --size and --voxel-size, and scans of as many rows.") from None
    model = GaussMarkovPotts(operator, options.num_classes, **options.model)
    if model.has_counts:
        raise InputError(
            "Scans are fitted as corrected line integrals, and not as counts. Give those with an operator."
        )
    options.solver.check(model)
    if options.solver.mc_error is not None:
        raise InputError("With several scans the number of draws is fixed. Give --draws in place of --mc-error.")
    if options.solver.draws:
        checks.whole_number("With several scans, draws other than 0", options.solver.draws, LEAST_DRAWS)
    if options.solver.draws or options.solver.refines:
        check_size(operator)
    return model


def fit_scans(
    scans: Sequence[Scan], options: Options, attrs: dict[str, Any], tell: Callable[[str], object] = lambda note: None
) -> Posterior:
    """With the solver's `draws`, Gibbs follows VBA. The `attrs` are the first scan's, and "scans" has each one's."""
    model, prepared, records, doubts = planned_model(scans, options), [], [], []
    if model.has_channels:
        tell(f"The {len(scans)} scans are taken to show one object in one position, and share their labels.")
    for scan, own in zip(scans, model.channels, strict=True):
        for line in (told := account(scan, options.preparing)):
            tell(line)
        found = corrected(scan, options.preparing, own, None, tell)
        prepared.append(found.prepared)
        records.append(
            describe(found.prepared, scan, options.preparing) | {"beam_hardening": found.hardening, "read": told}
        )
        doubts += [f"{scan.name}: {sentence}" for sentence in (*scan.doubts, *found.prepared.warnings)]
    if model.has_channels:
        weights = [1.0 if each.noise_weights is None else each.noise_weights for each in prepared]
        model = model.replace(operator=Channels([each.operator for each in prepared]), noise_weights=weights)
        data: Any = [each.line_integrals for each in prepared]
    else:
        model = model.replace(operator=prepared[0].operator, noise_weights=prepared[0].noise_weights)
        data = prepared[0].line_integrals
    if scans[0].aspect != 1 and scans[0].is_circular and model.axis_weights is None and len(model.grid) == 3:
        model = model.replace(axis_weights=(1 / scans[0].aspect, 1, 1))
    record = records[0] | {"scans": records} | attrs
    try:
        fit = _fit(model, data, options)
    except Interrupted as stop:
        raise Interrupted(stop.posterior.replace(attrs=record)) from None
    return with_warnings(fit.replace(attrs=fit.attrs | record), doubts)


def reconstruct_together(
    requests: Sequence[tuple[Scan, Options, dict[str, Any]]],
    output: str | Path | None,
    resume: bool,
    tell: Callable[[str], object],
) -> Posterior:
    """From each scan's `read_request`. A checkpoint is kept beside any `output`, which is written at the end."""
    scans, (_, options, attrs) = [request[0] for request in requests], requests[0]
    if resume and output is None:
        raise InputError("resume goes on from the checkpoint beside the result's file. Give output too.")
    store = Store(None) if output is None else Store.beside(check_writable(output), resume, tell)
    solver = replace(options.solver, checkpoint=store.checkpoint, resume=resume)
    result = fit_scans(scans, replace(options, solver=solver), attrs, tell)
    if output is not None and store.checkpoint:
        result.save(output)
        store.checkpoint.unlink(missing_ok=True)
    return result


def _fit(model: GaussMarkovPotts, data: Any, options: Options) -> Posterior:
    solver = options.solver
    if not solver.draws:
        return solver.fit(model, data)
    with without_diagnostics():
        fit = solver.run(model, data)
    with falling_back_on(fit, "drawing"):
        return Gibbs(fit.model).fit(data, start=fit, num_chains=2, num_draws=solver.draws, num_warmup=solver.draws // 2)
