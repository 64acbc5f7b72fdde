"""`gmp reconstruct`."""

import contextlib
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from gmp_cli.outputs import check_output, figure_path, save_result
from gmp_cli.scan_arguments import ScanPath, open_scan, option, taking_scan_arguments


@taking_scan_arguments(after="like")
def reconstruct(
    scan: ScanPath,
    classes: Annotated[
        str | None, option("K|auto", "The number of materials, air included.", "--classes", "-k")
    ] = None,
    output: Annotated[
        Path | None, option("RESULT.nc", "By default the scan's name, in this folder.", "--output", "-o")
    ] = None,
    quick: Annotated[
        bool, option(None, "Leave out the scan's physics. The error bars are too small.", "--quick")
    ] = False,
    refine: Annotated[bool, option(None, "With --quick, correct its error bars for the noise.", "--refine")] = False,
    resume: Annotated[bool, option(None, "Go on from the checkpoint of a run that was stopped.", "--resume")] = False,
    tiff: Annotated[Path | None, option("FOLDER", "Also write mean, sd and labels as TIFF stacks.")] = None,
    class_means: Annotated[str | None, option("0,?,0.05", "Known attenuations. Each ? is inferred.")] = None,
    like: Annotated[Path | None, option("RESULT.nc", "Take the materials and the instrument from this result.")] = None,
    granularity: Annotated[str | None, option("GAMMA|auto", "The Potts coefficient: larger is smoother.")] = None,
    max_sweeps: Annotated[int | None, option("N", "Stop after this many sweeps or rounds.")] = None,
    **given: Any,
) -> None:
    """Reconstruct and segment a CT scan, with the uncertainty of both."""
    from inference import Posterior, load
    from inference.runtime.checkpoint import stored_schedule
    from inference.scan_fit import Solver, export_tiffs, fit_scan
    from inference.scan_fit.fitting import best_physics

    means, earlier = _known_means(class_means), None if like is None else load(like)
    num_classes = _count_classes(classes, means, earlier)
    gamma = None if granularity is None else _auto_or(float, "--granularity", granularity, 0)
    opened, options = open_scan(scan, given)
    output = output or Path(f"{scan.resolve().stem}.nc")
    for path in (output, figure_path(output), *([tiff / "mean.tif"] if tiff else [])):
        check_output(path, scan, given["angles"], given["flats"], given["darks"], like)

    checkpoint = output.with_name(f"{output.name}.checkpoint")
    if resume != checkpoint.exists():
        typer.echo(
            f"There is no {checkpoint}: starting afresh."
            if resume
            else f"Starting afresh. With --resume, {checkpoint} would be used."
        )
    if resume and not quick and stored_schedule(checkpoint) == "monotone":
        quick = True
        typer.echo(f"{checkpoint} is of a quick fit, so this goes on as with --quick.")
    physics = None if quick else best_physics(opened, num_classes, options)
    if physics is None and not quick:
        quick = True
        typer.echo(
            "The scan's physics would not fit in memory, so this runs as with --quick. "
            "Fewer --rows or --bin would make room."
        )
    solver = Solver(max_sweeps=max_sweeps, refine=refine, checkpoint=checkpoint, resume=resume)

    def write(posterior: Posterior, is_finished: bool) -> None:
        if not is_finished:
            # An unfinished result never replaces a file that is there.
            path = output.with_suffix(f".interrupted{output.suffix}") if output.exists() else output
            save_result(posterior, path)
            typer.echo(f"Wrote the result so far to {path}. To go on, repeat the command with --resume.", err=True)
            return
        posterior = posterior.replace(
            attrs=posterior.attrs | {name: given[name] for name in ("views", "rows", "columns")}
        )
        written = save_result(posterior, output) + (export_tiffs(posterior, tiff) if tiff else [])
        checkpoint.unlink(missing_ok=True)
        grid, unit = " x ".join(map(str, posterior.mean.shape)), posterior.attrs["unit"]
        typer.echo(f"{grid} voxels of size {posterior.attrs['spacing'][-1]:.4g} ({unit}); attenuation is per {unit}.")
        typer.echo(posterior.summary())
        if quick and not refine:
            typer.echo("The error bars of a quick fit are too small. Leave out --quick for ones that hold.")
        typer.echo(f"Wrote {', '.join(map(str, written))}")

    fit_scan(
        opened,
        num_classes,
        options,
        solver=solver,
        tell=typer.echo,
        write=write,
        like=earlier,
        class_means=means,
        granularity=gamma,
        physics=physics,
    )


def _known_means(text: str | None) -> list[float | None] | None:
    from gmp_model import InputError

    if text is None:
        return None
    with contextlib.suppress(ValueError):
        means = [None if part.strip() == "?" else float(part) for part in text.split(",")]
        if all(mean is None or math.isfinite(mean) for mean in means):
            return means
    raise InputError(f"--class-means must be numbers or ? with commas between, such as 0,?,0.05, not {text!r}.")


def _count_classes(text: str | None, means: list | None, earlier: Any) -> Any:
    from gmp_model import InputError

    if text is None and means is None and earlier is None:
        raise InputError("Give the number of materials, air included, with --classes; or --classes auto.")
    count = "auto" if text is None else _auto_or(int, "--classes", text, 1)
    if count == "auto":
        return len(means) if means else count if earlier is None else earlier.model.num_classes
    if means and len(means) != count:
        raise InputError(
            f"--class-means lists {len(means)} values for {count} classes. "
            "Give one for each, or ? for one that is not known."
        )
    return count


def _auto_or(kind: type, flag: str, text: str, least: int) -> Any:
    from gmp_model import InputError

    with contextlib.suppress(ValueError):
        text = text.strip().lower()
        if text == "auto" or kind(text) >= least:
            return text if text == "auto" else kind(text)
    raise InputError(f"{flag} must be auto or a {'whole ' * (kind is int)}number of at least {least}, not {text!r}.")
