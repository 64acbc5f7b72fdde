"""The arguments that say how to read and prepare a scan, which `gmp reconstruct` and `gmp inspect` share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer


def option(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


ScanPath = Annotated[
    Path,
    typer.Argument(metavar="SCAN", help="A scanner's file or folder, or an HDF5, image, NumPy, MATLAB or CSV file."),
]


def _arguments(
    size: Annotated[int | None, option("N", "Voxels a side. By default the grid matches the binned detector.")] = None,
    voxel_size: Annotated[float | None, option("L", "In the unit of the pixel size.")] = None,
    bin: Annotated[int, option("B", "Merge B x B detector pixels.")] = 1,
    views: Annotated[str | None, option("START:STOP:STEP", "The views to use.")] = None,
    rows: Annotated[str | None, option("START:STOP", "The detector rows to read.")] = None,
    center: Annotated[
        str | None, option("auto|COLUMN", "The axis's unbinned column. By default the file's, or found.")
    ] = None,
    angle_range: Annotated[tuple[float, float] | None, option("FIRST LAST", "The first and last view's angle.")] = None,
    angles: Annotated[Path | None, option("FILE", "A text or CSV file with each view's angle.")] = None,
    radians: Annotated[bool, option(None, "The angles are radians, not degrees.", "--radians")] = False,
    counts: Annotated[
        bool | None, option(None, "What a file without flats holds.", "--counts/--line-integrals")
    ] = None,
    dataset: Annotated[
        str | None, option("NAME", "The projections' name in a file, pattern in a folder, or channel.")
    ] = None,
    axes: Annotated[str | None, option("ORDER", "The file's order of axes, if not view,row,column.")] = None,
    flats: Annotated[Path | None, option("PATH", "Images without the object: a file, folder or pattern.")] = None,
    darks: Annotated[Path | None, option("PATH", "Images without the beam, likewise.")] = None,
    i0: Annotated[float | None, option("COUNTS", "The reading through air. By default from flats or margins.")] = None,
    saturation: Annotated[float | None, option("COUNTS", "Mask readings at or above this.")] = None,
    pixel_size: Annotated[float | None, option("L", "The detector's unbinned pitch.")] = None,
    unit: Annotated[str | None, option("NAME", "The unit of the lengths, such as mm.")] = None,
    source_origin: Annotated[float | None, option("L", "From source to axis, for a fan or cone beam.")] = None,
    source_detector: Annotated[float | None, option("L", "From source to detector.")] = None,
    center_row: Annotated[float | None, option("ROW", "A cone beam's unbinned row in the source's plane.")] = None,
    tilt: Annotated[str | None, option("auto|DEGREES", "The detector's rotation in its plane.")] = None,
    beam_hardening: Annotated[
        str | None, option("auto|C0,C1,...", "Replace each line integral p by c0 + c1 p + ...")
    ] = None,
    stripes: Annotated[bool, option(None, "Removed by default.", "--remove-stripes/--keep-stripes")] = True,
    weights: Annotated[bool, option(None, "By default they follow the counts.", "--weights/--no-weights")] = True,
    columns: Annotated[str | None, option("START:STOP", "The detector columns to read.")] = None,
    reverse: Annotated[bool, option(None, "The stage turns the other way.", "--reverse")] = False,
    feed: Annotated[
        float | None, option("L", "For a helix: how far the source moves a turn, towards later rows.")
    ] = None,
) -> None:
    """Only its signature is used."""


def taking_scan_arguments(after: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Show Typer the arguments above in place of a command's `**given`, next to its argument `after`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        *own, _ = inspect.signature(command).parameters.values()
        at = [parameter.name for parameter in own].index(after) + 1
        parameters = [*own[:at], *inspect.signature(_arguments).parameters.values(), *own[at:]]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate
