"""`gmp reconstruct`."""

import contextlib
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from gmp_cli.outputs import check_output, figure_path, save_result


def _option(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def reconstruct(
    scan: Annotated[
        Path,
        typer.Argument(metavar="SCAN", help="An HDF5, TIFF, NumPy, MATLAB or CSV file, or a folder of TIFFs."),
    ],
    classes: Annotated[
        str | None, _option("K|auto", "The number of materials, air included.", "--classes", "-k")
    ] = None,
    output: Annotated[
        Path | None, _option("RESULT.nc", "By default the scan's name, in this folder.", "--output", "-o")
    ] = None,
    quick: Annotated[
        bool, _option(None, "Leave out the scan's physics. The error bars are too small.", "--quick")
    ] = False,
    refine: Annotated[bool, _option(None, "With --quick, correct its error bars for the noise.", "--refine")] = False,
    resume: Annotated[bool, _option(None, "Go on from the checkpoint of a run that was stopped.", "--resume")] = False,
    tiff: Annotated[Path | None, _option("FOLDER", "Also write mean, sd and labels as TIFF stacks.")] = None,
    class_means: Annotated[str | None, _option("0,?,0.05", "Known attenuations. Each ? is inferred.")] = None,
    like: Annotated[
        Path | None, _option("RESULT.nc", "Take the materials and the instrument from this result.")
    ] = None,
    size: Annotated[int | None, _option("N", "Voxels a side. By default the grid matches the binned detector.")] = None,
    voxel_size: Annotated[float | None, _option("L", "In the unit of the pixel size.")] = None,
    bin: Annotated[int, _option("B", "Merge B x B detector pixels.")] = 1,
    views: Annotated[str | None, _option("START:STOP:STEP", "The views to use.")] = None,
    rows: Annotated[str | None, _option("START:STOP", "The detector rows to read.")] = None,
    center: Annotated[
        str | None, _option("auto|COLUMN", "The axis's unbinned column. By default the file's, or found.")
    ] = None,
    angle_range: Annotated[
        tuple[float, float] | None, _option("FIRST LAST", "The first and last view's angle.")
    ] = None,
    angles: Annotated[Path | None, _option("FILE", "A text or CSV file with each view's angle.")] = None,
    radians: Annotated[bool, _option(None, "The angles are radians, not degrees.", "--radians")] = False,
    counts: Annotated[
        bool | None, _option(None, "What a file without flats holds.", "--counts/--line-integrals")
    ] = None,
    dataset: Annotated[
        str | None, _option("NAME", "The projections' name in the file, or pattern in the folder.")
    ] = None,
    axes: Annotated[str | None, _option("ORDER", "The file's order of axes, if not view,row,column.")] = None,
    flats: Annotated[Path | None, _option("PATH", "Images without the object.")] = None,
    darks: Annotated[Path | None, _option("PATH", "Images without the beam.")] = None,
    i0: Annotated[float | None, _option("COUNTS", "The reading through air. By default from flats or margins.")] = None,
    saturation: Annotated[float | None, _option("COUNTS", "Mask readings at or above this.")] = None,
    pixel_size: Annotated[float | None, _option("L", "The detector's unbinned pitch.")] = None,
    unit: Annotated[str | None, _option("NAME", "The unit of the lengths, such as mm.")] = None,
    source_origin: Annotated[float | None, _option("L", "From source to axis, for a fan or cone beam.")] = None,
    source_detector: Annotated[float | None, _option("L", "From source to detector.")] = None,
    center_row: Annotated[float | None, _option("ROW", "A cone beam's unbinned row in the source's plane.")] = None,
    tilt: Annotated[str | None, _option("auto|DEGREES", "A cone-beam detector's rotation in its plane.")] = None,
    beam_hardening: Annotated[
        str | None, _option("auto|C0,C1,...", "Replace each line integral p by c0 + c1 p + ...")
    ] = None,
    stripes: Annotated[bool, _option(None, "Removed by default.", "--remove-stripes/--keep-stripes")] = True,
    weights: Annotated[bool, _option(None, "By default they follow the counts.", "--weights/--no-weights")] = True,
    granularity: Annotated[str | None, _option("GAMMA|auto", "The Potts coefficient: larger is smoother.")] = None,
    max_sweeps: Annotated[int | None, _option("N", "Stop after this many sweeps or rounds.")] = None,
) -> None:
    """Reconstruct and segment a CT scan, with the uncertainty of both."""
    from gmp_model.scans import ScanOptions, read_scan
    from inference import Posterior, load
    from inference.runtime.checkpoint import stored_schedule
    from inference.scan_fit import Solver, export_tiffs, fit_scan
    from inference.scan_fit.fitting import best_physics

    means, earlier = _known_means(class_means), None if like is None else load(like)
    num_classes = _count_classes(classes, means, earlier)
    gamma = None if granularity is None else _auto_or(float, "--granularity", granularity, 0)
    options = ScanOptions(
        size=size,
        voxel_size=voxel_size,
        bin=bin,
        center=center,
        tilt=tilt,
        i0=i0,
        saturation=saturation,
        weights=weights,
        stripes=stripes,
        beam_hardening=beam_hardening,
    )
    opened = read_scan(
        scan,
        dataset=dataset,
        axes=axes,
        views=views,
        rows=rows,
        angles=angles,
        angle_range=angle_range,
        radians=radians,
        counts=counts,
        flats=flats,
        darks=darks,
        pixel_size=pixel_size,
        unit=unit,
        source_origin=source_origin,
        source_detector=source_detector,
        center_row=center_row,
    )
    output = output or Path(f"{scan.resolve().stem}.nc")
    for path in (output, figure_path(output), *([tiff / "mean.tif"] if tiff else [])):
        check_output(path, scan, angles, flats, darks, like)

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
            "The scan's physics would not fit in memory, so this runs as with --quick. Fewer --rows or --bin would make room."
        )
    solver = Solver(max_sweeps=max_sweeps, refine=refine, checkpoint=checkpoint, resume=resume)

    def write(posterior: Posterior, is_finished: bool) -> None:
        if not is_finished:
            # An unfinished result never replaces a file that is there.
            path = output.with_suffix(f".interrupted{output.suffix}") if output.exists() else output
            save_result(posterior, path)
            typer.echo(f"Wrote the result so far to {path}. To go on, repeat the command with --resume.", err=True)
            return
        posterior = posterior.replace(attrs=posterior.attrs | {"views": views, "rows": rows})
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
            f"--class-means lists {len(means)} values for {count} classes. Give one for each, or ? for one that is not known."
        )
    return count


def _auto_or(kind: type, flag: str, text: str, least: int) -> Any:
    from gmp_model import InputError

    with contextlib.suppress(ValueError):
        if text == "auto" or kind(text) >= least:
            return text if text == "auto" else kind(text)
    raise InputError(f"{flag} must be auto or a {'whole ' * (kind is int)}number of at least {least}, not {text!r}.")
