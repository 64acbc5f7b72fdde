"""`gmp report`."""

from pathlib import Path
from typing import Annotated

import typer

from gmp_cli.outputs import Force

_STATUSES = {"fail": 3, "undecided": 4}


def report(
    result: Annotated[list[Path], typer.Argument(metavar="RESULT.nc...", help="One saved result, or several.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="PAGE.html", help="By default beside the result; for several, parts.html."
        ),
    ] = None,
    limits: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="Measurements and their tolerances, to pass or fail by.")
    ] = None,
    json: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Where those decisions go, if not beside the page.")
    ] = None,
    pdf: Annotated[
        Path | None, typer.Option(metavar="FILE.pdf", help="Also print the page, with Chromium, Chrome or Edge.")
    ] = None,
    inspector: Annotated[str | None, typer.Option(metavar="NAME", help="Who will sign the page.")] = None,
    names: Annotated[
        str | None, typer.Option(metavar="air,resin,steel", help="The classes' names, in the order of their numbers.")
    ] = None,
    tiff: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Also write mean, sd and labels as TIFF stacks.")
    ] = None,
    features: Annotated[
        Path | None, typer.Option(metavar="TABLE.csv", help="Also write a table of each pore and inclusion.")
    ] = None,
    meshes: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Also write each material's surface as an STL mesh.")
    ] = None,
    region: Annotated[
        str | None,
        typer.Option(metavar="0:64,:,100:300", help="The slices, rows and columns to view, if not the whole grid."),
    ] = None,
    nifti: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Also write mean, sd and labels as NIfTI images.")
    ] = None,
    vtk: Annotated[
        Path | None, typer.Option(metavar="FILE.vti", help="Also write them, and the shares, as VTK image data.")
    ] = None,
    zarr: Annotated[
        Path | None, typer.Option(metavar="FOLDER.zarr", help="Also write mean, sd and labels as OME-Zarr.")
    ] = None,
    outlines: Annotated[
        Path | None, typer.Option(metavar="FILE.svg|FILE.dxf", help="Also write the materials' outlines in one slice.")
    ] = None,
    slice: Annotated[int | None, typer.Option(metavar="N", help="The slice to outline, if not the middle one.")] = None,
    force: Force = False,
) -> None:
    """Turn a result into one self-contained HTML page.

    Several results get a page each, and one more with a row for each part. With --limits, the exit status is 0 if
    all pass, 3 if any fails, and otherwise 4 for undecided.
    """
    from gmp_cli.report_exports import Exports
    from gmp_cli.report_files import Request, write_reports
    from gmp_model import InputError
    from inference.limits.reading import read_limits

    if json and not limits:
        raise InputError("--json holds the decisions on --limits. Give --limits too, or leave it out.")
    if folders := [path for path in (*result, output) if path and path.is_dir()]:
        raise InputError(f"{folders[0]} is a folder. Give the name of a file.")
    page = output or (result[0].with_name("parts.html") if result[1:] else result[0].with_suffix(".html"))
    request = Request(
        results=result,
        page=page,
        region=region,
        names=names,
        limits=read_limits(limits) if limits else None,
        verdict=(json or page.with_suffix(".verdict.json")) if limits else None,
        pdf=pdf,
        inspector=inspector or "",
        exports=Exports(tiff, features, meshes, nifti, vtk, zarr, outlines, slice),
    )
    raise typer.Exit(_STATUSES.get(write_reports(request, force) or "", 0))
