"""`gmp inspect`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gmp_cli import fit_arguments as fit
from gmp_cli.outputs import Force, check_outputs, save_figure
from gmp_cli.own_files import PICTURE
from gmp_cli.scan_arguments import ScanPath, option, taking_scan_arguments

_ASSUMED_CLASSES = "3"


@taking_scan_arguments(after="output")
def inspect(
    scan: ScanPath,
    output: Annotated[
        Path | None, option("PICTURE.png", "By default after the scan, in this folder.", "--output", "-o")
    ] = None,
    force: Force = False,
    classes: fit.Classes = None,
    names: fit.Names = None,
    quick: fit.Quick = False,
    refine: fit.Refine = False,
    class_means: fit.ClassMeans = None,
    like: fit.Like = None,
    granularity: fit.Granularity = None,
    max_sweeps: fit.MaxSweeps = None,
    max_memory: fit.MaxMemory = None,
    cells: fit.Cells = None,
    draws: fit.Draws = None,
    monochromatic: fit.Monochromatic = False,
    region: fit.Region = None,
    mc_error: fit.McError = None,
    **given: Any,
) -> None:
    """Say what gmp reconstruct would read, assume and run with these options, with a picture and no fit."""
    from gmp_model import InputError
    from gmp_model.scans.account import account
    from gmp_model.scans.preview import preview
    from inference.runtime import memory
    from inference.scan_fit.plan import make_plan
    from inference.scan_fit.reconstruction import read_request

    heading = "The plan of gmp reconstruct"
    if (classes, names, class_means, like) == (None,) * 4:
        classes, heading = _ASSUMED_CLASSES, f"{heading}, if it is given --classes {_ASSUMED_CLASSES}"
    given |= {"names": names, "like": like, "quick": quick, "refine": refine, "max_sweeps": max_sweeps}
    given |= {"cells": cells, "draws": draws, "monochromatic": monochromatic, "region": region, "mc_error": mc_error}
    with memory.limited(max_memory):
        budget = memory.budget()
    opened, options, _ = read_request(scan, **fit.parsed(classes, class_means, granularity), **given)
    typer.echo("\n".join(account(opened, options.preparing)))
    try:
        typer.echo(f"{heading}:\n{make_plan(opened, options, budget)}")
    except InputError as refusal:
        # The picture is still of use, for example to choose the rows that will fit.
        typer.echo(f"gmp reconstruct would refuse this: {refusal}")
    if not opened.has_readings:
        typer.echo("There are no images beside this file, and so no picture.")
        return
    output = output or Path(f"{scan.resolve().stem}.inspect.png")
    if output.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise InputError(f"Cannot write a picture as {output.name}. Give a name that ends in .png.")
    check_outputs([(output, PICTURE)], scan, given["angles"], given["flats"], given["darks"], like, force=force)
    figure, notes = preview(opened, options.preparing)
    save_figure(figure, output)
    typer.echo("\n".join([*notes, f"Wrote {output}"]))
