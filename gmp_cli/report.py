"""`gmp report`."""

from pathlib import Path
from typing import Annotated

import typer

from gmp_cli.outputs import Force, check_outputs, write_text
from gmp_cli.own_files import PAGE


def report(
    result: Annotated[Path, typer.Argument(metavar="RESULT.nc", help="A saved result.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="PAGE.html", help="By default beside the result.")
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
    """Turn a result into one self-contained HTML page."""
    from gmp_cli.report_exports import Exports
    from gmp_cli.report_page import render_report
    from gmp_cli.report_voxels import parse_region
    from inference import load
    from inference.results.overview import cautions

    posterior = load(result)
    page = output or result.with_suffix(".html")
    parse_region(region, posterior.shape)
    exports = Exports(tiff, features, meshes, nifti, vtk, zarr, outlines, slice)
    check_outputs(exports.checked(posterior, [(page, PAGE)]), result, force=force)
    table = posterior.features() if features else None
    written = [page, *exports.write(posterior, table)]
    write_text(page, render_report(posterior, result.name, region, table))
    if exports.flags:
        # Those files have no place for them.
        for sentence in cautions(posterior):
            typer.echo(f"Warning: {sentence}", err=True)
    typer.echo(f"Wrote {', '.join(map(str, written))}")
