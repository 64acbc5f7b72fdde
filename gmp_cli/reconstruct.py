"""`gmp reconstruct`. It takes the steps of `inference.reconstruct`, and adds the figure, the TIFFs and a summary."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gmp_cli import fit_arguments as fit
from gmp_cli.outputs import (
    Force,
    check_outputs,
    figure_path,
    preview_path,
    result_files,
    save_figure,
    save_result,
    stack_files,
)
from gmp_cli.own_files import PICTURE
from gmp_cli.processes import joined
from gmp_cli.scan_arguments import ScanPath, option, taking_scan_arguments

if TYPE_CHECKING:
    from inference import Posterior
    from inference.scan_fit.job import Job

_GO_ON = "To go on, repeat the command with --resume."
_WITHOUT_DRAWS = "Without draws, the error bars are VBA's and too small."
# A run that is planned to take less gets no preview, which itself takes a few seconds.
_LONG_SECONDS = 60


@taking_scan_arguments(after="like")
def reconstruct(
    scan: ScanPath,
    others: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[SCAN]...", help="Further scans of the same object, such as at another energy.", show_default=False
        ),
    ] = None,
    classes: fit.Classes = None,
    output: Annotated[
        Path | None, option("RESULT.nc", "By default the scan's name, in this folder.", "--output", "-o")
    ] = None,
    names: fit.Names = None,
    quick: fit.Quick = False,
    refine: fit.Refine = False,
    resume: Annotated[bool, option(None, "Go on from the checkpoint of a run that was stopped.", "--resume")] = False,
    tiff: Annotated[Path | None, option("FOLDER", "Also write mean, sd and labels as TIFF stacks.")] = None,
    class_means: fit.ClassMeans = None,
    like: fit.Like = None,
    granularity: fit.Granularity = None,
    max_sweeps: fit.MaxSweeps = None,
    max_memory: fit.MaxMemory = None,
    distributed: Annotated[
        bool, option(None, "Share the slabs among the processes that Slurm or MPI started.", "--distributed")
    ] = False,
    coordinator: Annotated[str | None, option("HOST:PORT", "Or among these: the address of process 0.")] = None,
    processes: Annotated[int | None, option("N", "With --coordinator: how many there are.")] = None,
    process_id: Annotated[int | None, option("I", "With --coordinator: which this is, from 0.")] = None,
    force: Force = False,
    cells: fit.Cells = None,
    draws: fit.Draws = None,
    monochromatic: fit.Monochromatic = False,
    region: fit.Region = None,
    mc_error: fit.McError = None,
    **given: Any,
) -> None:
    """Reconstruct and segment a CT scan, with the uncertainty of both.

    Several scans of one object share their labels, and each class has a mean in each. They are fitted without physics.
    """
    from gmp_model import InputError
    from inference.runtime import memory
    from inference.scan_fit.reconstruction import plan_job, read_request, unfinished_path

    given |= {"names": names, "like": like, "quick": quick, "refine": refine, "max_sweeps": max_sweeps}
    given |= {"cells": cells, "draws": draws, "monochromatic": monochromatic, "region": region, "mc_error": mc_error}
    result = output or Path(f"{scan.resolve().stem}.nc")
    unfinished, sources = unfinished_path(result), (given["angles"], given["flats"], given["darks"], like)
    if others:
        if distributed or (coordinator, processes, process_id) != (None, None, None):
            raise InputError("Several scans are fitted in one process. Leave out --distributed and --coordinator.")
        scans, parsed = [scan, *others], fit.parsed(classes, class_means, granularity)
        with memory.limited(max_memory):
            requests = [read_request(each, **parsed, **given) for each in scans]
            outputs = [*result_files(result), *result_files(unfinished), *stack_files(tiff, len(scans))]
            check_outputs(outputs, *scans, *sources, force=force)
            posterior = _run_together(requests, result, resume)
        _finish(
            posterior, result, tiff, f"{_WITHOUT_DRAWS} Give --draws 500 for better ones." * (posterior.engine == "VBA")
        )
        return
    with memory.limited(max_memory), joined(distributed, coordinator, processes, process_id) as leads:
        request = read_request(scan, **fit.parsed(classes, class_means, granularity), **given)
        outputs = [*result_files(result), *result_files(unfinished), *stack_files(tiff)]
        check_outputs(outputs, scan, *sources, force=force)
        job = plan_job(*request, result, resume, typer.echo)
        if job.plan.cost.seconds >= _LONG_SECONDS:
            check_outputs([*outputs, (preview_path(result), PICTURE)], scan, *sources, force=force)
            job = replace(job, preview=partial(_write_preview, job, preview_path(result)))
        shared = None if job.plan.slabs is None else _run(job, unfinished)
    # The rest is the first process's alone, so the others have left.
    if leads:
        posterior = shared or _run(job, unfinished)
        _finish(posterior, result, tiff, _caution(job, posterior))


def _run(job: "Job", unfinished: Path) -> "Posterior":
    from inference import Interrupted
    from inference.scan_fit.runner import carry_out

    try:
        return carry_out(job)
    except Interrupted as stop:
        save_figure(stop.posterior.plot(), figure_path(unfinished))
        typer.echo(f"Wrote the result so far to {unfinished}. {_GO_ON}", err=True)
        raise
    except KeyboardInterrupt:
        if job.plan.slabs is not None:
            typer.echo(f"The finished slabs are kept. {_GO_ON}", err=True)
        raise


def _write_preview(job: "Job", path: Path) -> None:
    from gmp_model import InputError
    from gmp_model.scans.preview import preview

    try:
        figure, _ = preview(job.scan, job.plan.preparing)
    except InputError as error:
        # The few rows that it reads may be at fault where the scan is not.
        typer.echo(f"There is no preview. {error}")
        return
    save_figure(figure, path)
    typer.echo(f"Wrote a preview, by back-projection, to {path}")


def _run_together(requests: list[Any], result: Path, resume: bool) -> "Posterior":
    from inference import Interrupted
    from inference.scan_fit.reconstruction import unfinished_path
    from inference.scan_fit.several_scans import reconstruct_together

    try:
        return reconstruct_together(requests, result, resume, typer.echo)
    except Interrupted as stop:
        unfinished = save_result(stop.posterior, unfinished_path(result))[0]
        typer.echo(f"Wrote the result so far to {unfinished}. {_GO_ON}", err=True)
        raise


def _caution(job: "Job", posterior: "Posterior") -> str:
    if posterior.engine == "VBA" and not job.plan.solver.refines:
        remedy = f" {job.remedy.capitalize()} for better ones." if job.remedy else ""
        return f"The error bars of a quick fit are too small.{remedy}"
    return f"{_WITHOUT_DRAWS} Leave out --draws 0 for better ones." if job.plan.solver.draws == 0 else ""


def _finish(posterior: "Posterior", result: Path, tiff: Path | None, caution: str) -> None:
    from inference.scan_fit import export_tiffs

    save_figure(posterior.plot(), figure_path(result))
    written = [result, figure_path(result), *(export_tiffs(posterior, tiff) if tiff else [])]
    grid, unit = " x ".join(map(str, posterior.shape)), posterior.attrs["unit"]
    typer.echo(f"{grid} voxels of size {posterior.attrs['spacing'][-1]:.4g} ({unit}); attenuation is per {unit}.")
    typer.echo(posterior.summary())
    if caution:
        typer.echo(caution)
    typer.echo(f"Wrote {', '.join(map(str, written))}")
