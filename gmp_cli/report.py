"""`gmp report`."""

from pathlib import Path
from typing import Annotated

import typer

from gmp_cli.outputs import check_output, write_text


def report(
    result: Annotated[Path, typer.Argument(metavar="RESULT.nc", help="A saved result.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="PAGE.html", help="By default beside the result.")
    ] = None,
    tiff: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Also write mean, sd and labels as TIFF stacks.")
    ] = None,
) -> None:
    """Turn a result into one self-contained HTML page."""
    from gmp_cli.report_page import render_report
    from inference import load
    from inference.scan_fit import export_tiffs

    posterior = load(result)
    page = output or result.with_suffix(".html")
    check_output(page, result)
    written = [page, *(export_tiffs(posterior, tiff) if tiff else [])]
    write_text(page, render_report(posterior, result.name))
    typer.echo(f"Wrote {', '.join(map(str, written))}")
