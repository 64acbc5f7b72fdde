"""`gmp inspect`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gmp_cli.outputs import Force, check_outputs, save_figure
from gmp_cli.own_files import PICTURE
from gmp_cli.scan_arguments import ScanPath, open_scan, option, taking_scan_arguments


@taking_scan_arguments(after="output")
def inspect(
    scan: ScanPath,
    output: Annotated[
        Path | None, option("PICTURE.png", "By default after the scan, in this folder.", "--output", "-o")
    ] = None,
    force: Force = False,
    **given: Any,
) -> None:
    """Say what would be read and assumed, with a picture and no fit."""
    from gmp_model import InputError
    from gmp_model.scans.account import account
    from gmp_model.scans.preview import preview

    opened, options = open_scan(scan, given)
    typer.echo("\n".join(account(opened, options)))
    if not opened.has_readings:
        typer.echo("There are no images beside this file, and so no picture.")
        return
    output = output or Path(f"{scan.resolve().stem}.inspect.png")
    if output.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise InputError(f"Cannot write a picture as {output.name}. Give a name that ends in .png.")
    check_outputs([(output, PICTURE)], scan, given["angles"], given["flats"], given["darks"], force=force)
    figure, notes = preview(opened, options)
    save_figure(figure, output)
    typer.echo("\n".join([*notes, f"Wrote {output}"]))
