"""`gmp reconstruct`. It takes the steps of `inference.reconstruct`, and adds the figure, the TIFFs and a summary."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gmp_cli import fit_arguments as fit
from gmp_cli.outputs import Force, check_outputs, figure_path, result_files, save_figure, stack_files
from gmp_cli.processes import joined
from gmp_cli.scan_arguments import ScanPath, option, taking_scan_arguments

if TYPE_CHECKING:
    from inference import Posterior
    from inference.scan_fit.job import Job

_GO_ON = "To go on, repeat the command with --resume."


@taking_scan_arguments(after="like")
def reconstruct(
    scan: ScanPath,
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
    **given: Any,
) -> None:
    """Reconstruct and segment a CT scan, with the uncertainty of both."""
    from inference.runtime import memory
    from inference.scan_fit.reconstruction import plan_job, read_request, unfinished_path

    given |= {"names": names, "like": like, "quick": quick, "refine": refine, "max_sweeps": max_sweeps}
    given |= {"cells": cells, "draws": draws, "monochromatic": monochromatic}
    with memory.limited(max_memory), joined(distributed, coordinator, processes, process_id) as leads:
        request = read_request(scan, **fit.parsed(classes, class_means, granularity), **given)
        result = output or Path(f"{scan.resolve().stem}.nc")
        unfinished = unfinished_path(result)
        outputs = [*result_files(result), *result_files(unfinished), *stack_files(tiff)]
        check_outputs(outputs, scan, given["angles"], given["flats"], given["darks"], like, force=force)
        job = plan_job(*request, result, resume, typer.echo)
        shared = None if job.plan.slabs is None else _run(job, unfinished)
    # The rest is the first process's alone, so the others have left.
    if leads:
        _finish(shared or _run(job, unfinished), job, result, tiff)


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


def _finish(posterior: "Posterior", job: "Job", result: Path, tiff: Path | None) -> None:
    from inference.scan_fit import export_tiffs

    save_figure(posterior.plot(), figure_path(result))
    written = [result, figure_path(result), *(export_tiffs(posterior, tiff) if tiff else [])]
    grid, unit = " x ".join(map(str, posterior.shape)), posterior.attrs["unit"]
    typer.echo(f"{grid} voxels of size {posterior.attrs['spacing'][-1]:.4g} ({unit}); attenuation is per {unit}.")
    typer.echo(posterior.summary())
    if posterior.engine == "VBA" and not job.plan.solver.refines:
        remedy = f" {job.remedy.capitalize()} for better ones." if job.remedy else ""
        typer.echo(f"The error bars of a quick fit are too small.{remedy}")
    elif job.plan.solver.draws == 0:
        typer.echo("Without draws, the error bars are VBA's and too small. Leave out --draws 0 for better ones.")
    typer.echo(f"Wrote {', '.join(map(str, written))}")
