"""What `gmp reconstruct` does, with its defaults."""

import atexit
import inspect
import shutil
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from gmp_model import InputError, Physics, scans
from gmp_model.files import check_writable
from gmp_model.scans import Scan, ScanOptions
from gmp_model.scans.stack import MOST_PIXELS
from inference.results.posterior import Posterior
from inference.results.reading import load
from inference.runtime import memory
from inference.runtime.checkpoint import stored_run
from inference.runtime.store import Store
from inference.scan_fit.classes import checked_names, count_classes
from inference.scan_fit.job import Job
from inference.scan_fit.plan import Options, make_plan
from inference.scan_fit.reasons import REFINED_BY_DRAWS
from inference.scan_fit.runner import carry_out
from inference.scan_fit.several_scans import reconstruct_together
from inference.scan_fit.solver import Solver

_LONGEST_SIDE = 2**18
_READING = list(inspect.signature(scans.read_scan).parameters)[1:]
_PREPARING = list(inspect.signature(ScanOptions).parameters)


def reconstruct(
    path_or_scan: str | Path | Scan | Sequence[str | Path | Scan],
    num_classes: int | str | None = None,
    *,
    output: str | Path | None = None,
    names: Sequence[str] | None = None,
    quick: bool = False,
    refine: bool = False,
    cells: int | None = None,
    draws: int | None = None,
    mc_error: float | None = None,
    monochromatic: bool = False,
    physics: Physics | None = None,
    class_means: Sequence[float | None] | None = None,
    like: str | Path | Posterior | None = None,
    granularity: float | str | None = None,
    max_sweeps: int | None = None,
    max_memory: int | str | None = None,
    region: str | Sequence[slice] | None = None,
    resume: bool = False,
    tell: Callable[[str], object] = lambda note: None,
    **scan_options: Any,
) -> Posterior:
    """Reconstruct and segment a CT scan, with the uncertainty of both, as `gmp reconstruct` does.

    By default that is VBA on cells with the scan's physics, and then draws. The result's `attrs["plan"]` says what was
    run, and why. If the physics does not fit in memory, or its fit fails, the quick fit takes over with a
    `ResultWarning`. With `physics`, `cells` or `draws`, which a quick fit could not honour, that is an error instead.

    Args:
        path_or_scan: a file or folder that `read_scan` reads, or a `Scan`. A list of scans of one object is fitted as
            `Channels`, without physics: by VBA, and then by Gibbs if `draws` or `refine` is given.
        num_classes: the number of materials, air included, or "auto". `names`, `class_means` or `like` give it too.
        output: a file to write the result to, beside which a checkpoint is kept meanwhile. Without it, a scan that
            needs slabs is fitted in a temporary folder, which is deleted when Python exits.
        names: one for each class, in order of rising attenuation or in that of `class_means`. They are kept as
            `attrs["class_names"]`. None takes those of `like`, if it has any.
        quick: whether to leave out the scan's physics. The error bars are then too small.
        refine: whether to correct the error bars of a `quick` fit for the noise. With physics, the draws do that.
        cells: how many cells lie along a voxel's side. None lets the fit choose.
        draws: how many draws of each chain follow VBA. None lets the plan choose, and 0 stops after VBA.
        mc_error: the draws are doubled, up to five times, until the Monte Carlo error is this share of the sd.
        monochromatic: whether the beam has one energy, so that nothing hardens it.
        physics: the parts to infer, in place of all that suit the scan.
        class_means: the attenuation of each class, or None for one that is to be inferred.
        like: an earlier result or its file, whose materials and instrument become priors.
        granularity: the Potts coefficient, or "auto". A larger one gives smoother labels.
        max_sweeps: the most sweeps that VBA may run.
        max_memory: the most that the process may hold, in bytes or as in "2GB". A larger scan is fitted in slabs.
        region: the part of the grid that the result is to hold, as "0:64,:,100:300" or as a slice for each axis. Of a
            large scan, the rest is held at a quick fit.
        resume: whether to go on from the checkpoint that a stopped run left beside `output`.
        tell: called with each note as soon as it is known, such as `print`.
        scan_options: the arguments of `read_scan` and of `ScanOptions`.
    """
    fit: dict[str, Any] = {"quick": quick, "refine": refine, "cells": cells, "draws": draws, "physics": physics}
    fit |= {"monochromatic": monochromatic, "granularity": granularity, "max_sweeps": max_sweeps, "region": region}
    fit["mc_error"] = mc_error
    with memory.limited(max_memory):
        sources: Any = path_or_scan if isinstance(path_or_scan, list | tuple) and path_or_scan else [path_or_scan]
        requests = [
            read_request(each, num_classes, names, class_means, like, **fit, **scan_options) for each in sources
        ]
        if output is not None:
            _check_is_no_input(Path(output), [*sources, like, *map(scan_options.get, ("angles", "flats", "darks"))])
        if len(requests) > 1:
            return reconstruct_together(requests, output, resume, tell)
        job = plan_job(*requests[0], output, resume, tell)
    if job.plan.budget.processes > 1 and (output is None or job.plan.slabs is None):
        raise InputError(
            "Several processes can share only a 3D scan on a circular orbit, and need an output that all can see. "
            "Give output, or call reconstruct in one process."
        )
    return carry_out(job)


def read_request(
    path_or_scan: str | Path | Scan,
    num_classes: int | str | None,
    names: Sequence[str] | None,
    class_means: Sequence[float | None] | None,
    like: str | Path | Posterior | None,
    *,
    quick: bool,
    refine: bool,
    cells: int | None,
    draws: int | None,
    monochromatic: bool,
    granularity: float | str | None,
    max_sweeps: int | None,
    physics: Physics | None = None,
    region: str | Sequence[slice] | None = None,
    mc_error: float | None = None,
    **scan_options: Any,
) -> tuple[Scan, Options, dict[str, Any]]:
    """From the arguments of `reconstruct`: the scan's header, the options, and what the result keeps of them."""
    if quick and (cells, draws) != (None, None):
        raise InputError("--quick has no cells and no draws. Leave out --quick, or --cells and --draws.")
    if quick and mc_error is not None:
        raise InputError("--quick has no draws, and so no Monte Carlo error. Leave out --quick or --mc-error.")
    if quick and physics is not None:
        raise InputError("A quick fit has no physics. Leave out quick or physics.")
    earlier = load(like) if isinstance(like, str | Path) else like
    names = None if names is None else checked_names(names)
    num_classes = count_classes(num_classes, names, class_means, earlier)
    scan, preparing = _open_scan(path_or_scan, scan_options)
    if monochromatic and preparing.beam_hardening is not None:
        raise InputError("A beam of one energy does not harden. Leave out --monochromatic or --beam-hardening.")
    model = {"class_means": class_means, "granularity": granularity, "physics": physics}
    options = Options(
        num_classes=num_classes,
        preparing=preparing,
        solver=Solver(max_sweeps=max_sweeps, refine=refine, draws=draws, mc_error=mc_error),
        model={name: value for name, value in model.items() if value is not None},
        why_quick="--quick was asked for." if quick else None,
        cells=cells,
        monochromatic=monochromatic,
        like=earlier,
        region=region,
    )
    attrs = {name: _as_text(scan_options.get(name)) for name in ("views", "rows", "columns")}
    if names is None and earlier is not None:
        names = earlier.attrs.get("class_names")
    if names:
        attrs["class_names"] = names
    return scan, options, attrs


def plan_job(
    scan: Scan,
    options: Options,
    attrs: dict[str, Any],
    output: str | Path | None,
    resume: bool,
    tell: Callable[[str], object],
) -> Job:
    """With its store, which lies beside `output`. A resumed run goes on in the way in which it was begun."""
    if resume and output is None:
        raise InputError("resume goes on from the checkpoint beside the result's file. Give output too.")
    remedy = "leave out --quick" if options.why_quick else ""
    store = Store(None) if output is None else Store.beside(check_writable(output), resume, tell)
    was_quick, in_slabs = _how_it_began(store)
    why_quick = options.why_quick
    if was_quick and not why_quick and not options.needs_physics:
        tell(why_quick := f"{store.checkpoint} is of a quick fit, so this goes on as with --quick.")
    solver = replace(options.solver, checkpoint=store.checkpoint, resume=resume)
    options = replace(options, solver=solver, why_quick=why_quick, in_slabs=in_slabs)
    plan = make_plan(scan, options, memory.budget())
    if plan.shortfall:
        tell(plan.shortfall)
    if plan.solver.refines and plan.model.physics:
        tell(REFINED_BY_DRAWS)
    job = Job(scan=scan, options=options, plan=plan, store=store, tell=tell, attrs=attrs, remedy=remedy)
    if output is not None:
        return replace(job, output=check_writable(output), write=partial(_write, Path(output), store))
    if plan.slabs is None or plan.budget.processes > 1:
        return job
    folder = Path(tempfile.mkdtemp(prefix="gmp-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    tell(f"The slabs are written to {folder}, which is deleted when Python exits. Give output to keep the result.")
    return replace(job, output=folder / "result.nc", store=Store(folder / "result.nc.checkpoint"))


def unfinished_path(result: Path) -> Path:
    """Where the result so far goes after Ctrl-C. It never replaces a result that is there."""
    return result.with_suffix(f".interrupted{result.suffix}") if result.exists() else result


def _write(output: Path, store: Store, posterior: Posterior, is_finished: bool) -> None:
    posterior.save(output if is_finished else unfinished_path(output))
    if is_finished and store.checkpoint:
        store.checkpoint.unlink(missing_ok=True)


def _how_it_began(store: Store) -> tuple[bool, bool | None]:
    """Whether the run that left this store was a quick one, and whether it was in slabs. None if that is not known."""
    if key := store.read("key"):
        return "physics" not in key["model"], key["in_slabs"]
    if store.checkpoint and store.checkpoint.exists():
        return stored_run(store.checkpoint)[0] == "monotone", False
    return False, None


def _open_scan(path_or_scan: str | Path | Scan, given: dict[str, Any]) -> tuple[Scan, ScanOptions]:
    if unknown := [name for name in given if name not in (*_READING, *_PREPARING)]:
        raise InputError(
            f"reconstruct has no option {unknown[0]!r}. Beside its own, it takes those of read_scan and ScanOptions. "
            "For other models and engines, use fit_scan."
        )
    preparing = ScanOptions(**{name: value for name, value in given.items() if name in _PREPARING})
    reading = {name: value for name, value in given.items() if name in _READING}
    if isinstance(path_or_scan, Scan):
        if reading:
            raise InputError(f"This Scan is read already, so give {' and '.join(reading)} to read_scan instead.")
        return path_or_scan, preparing
    if not isinstance(path_or_scan, str | PathLike):
        kind = type(path_or_scan).__name__
        raise InputError(
            f"reconstruct takes a path or a Scan, not {kind}. For arrays, give Scan(readings, angles_deg)."
        )
    scan = scans.read_scan(path_or_scan, **reading)
    views, rows, columns = scan.readings.shape
    if scan.has_readings and (rows * columns > MOST_PIXELS or max(rows, columns) > _LONGEST_SIDE):
        raise InputError(
            f"{path_or_scan} declares {views} views of {rows} x {columns} pixels, far more than any detector has. "
            "If that is right, read a part with --rows and --columns. If not, copy or export it again."
        )
    return scan, preparing


def _check_is_no_input(output: Path, inputs: list[Any]) -> None:
    paths = [Path(each) for each in inputs if isinstance(each, str | PathLike)]
    if output.exists() and any(path.exists() and output.samefile(path) for path in paths):
        raise InputError(f"Writing {output} would overwrite an input. Give the output another name.")


def _as_text(part: Any) -> Any:
    """A slice as the command takes it, which JSON can hold."""
    if not isinstance(part, slice):
        return part
    return ":".join("" if end is None else str(end) for end in (part.start, part.stop, part.step)).removesuffix(":")
