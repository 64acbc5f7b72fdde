"""`gmp report`."""

from pathlib import Path
from typing import Annotated

import typer

from gmp_cli.outputs import Force, check_outputs, stack_files, write_text
from gmp_cli.own_files import FEATURES, PAGE, meshes_of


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
    force: Force = False,
) -> None:
    """Turn a result into one self-contained HTML page."""
    from gmp_cli.report_page import render_report
    from gmp_cli.report_voxels import parse_region
    from inference import load
    from inference.results.inspection_files import mesh_path, write_features, write_meshes
    from inference.results.overview import cautions
    from inference.results.surface import check_has_surfaces
    from inference.scan_fit import export_tiffs

    posterior = load(result)
    page = output or result.with_suffix(".html")
    parse_region(region, posterior.shape)
    outputs = [(page, PAGE), *stack_files(tiff), *([(features, FEATURES)] if features else [])]
    if meshes:
        check_has_surfaces(posterior)
        kind = meshes_of(posterior)
        outputs += [(mesh_path(meshes, material), kind) for material in range(posterior.model.num_classes)]
    check_outputs(outputs, result, force=force)
    written = [page, *(export_tiffs(posterior, tiff) if tiff else [])]
    table = None
    if features:
        written.append(write_features(table := posterior.features(), features))
    written += write_meshes(posterior, meshes) if meshes else []
    write_text(page, render_report(posterior, result.name, region, table))
    if tiff or features or meshes:
        # Those files have no place for them.
        for sentence in cautions(posterior):
            typer.echo(f"Warning: {sentence}", err=True)
    typer.echo(f"Wrote {', '.join(map(str, written))}")
