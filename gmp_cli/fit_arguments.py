"""The arguments that say what to fit, which `gmp reconstruct` and `gmp inspect` share."""

import contextlib
import math
from pathlib import Path
from typing import Annotated, Any

from gmp_cli.scan_arguments import option

Classes = Annotated[str | None, option("K|auto", "The number of materials, air included.", "--classes", "-k")]
Names = Annotated[str | None, option("air,resin,steel", "The classes' names, in order of rising attenuation.")]
Quick = Annotated[bool, option(None, "Leave out the scan's physics. The error bars are too small.", "--quick")]
Refine = Annotated[bool, option(None, "Correct the error bars of --quick. Otherwise the draws do that.", "--refine")]
ClassMeans = Annotated[str | None, option("0,?,0.05", "Known attenuations. Each ? is inferred.")]
Like = Annotated[Path | None, option("RESULT.nc", "Take the materials and the instrument from this result.")]
Granularity = Annotated[str | None, option("GAMMA|auto", "The Potts coefficient: larger is smoother.")]
MaxSweeps = Annotated[int | None, option("N", "The most sweeps that VBA may run.")]
MaxMemory = Annotated[
    str | None, option("2GB", "The most that the process may hold. A larger scan is fitted in slabs.")
]
Region = Annotated[
    str | None, option("0:64,:,100:300", "Only these slices, rows and columns. The rest is held at a quick fit.")
]
Cells = Annotated[int | None, option("R", "Cells to a voxel's side. By default the fit chooses.")]
Draws = Annotated[int | None, option("N", "Draws of each chain after VBA. 0 stops after VBA.")]
McError = Annotated[
    float | None, option("SHARE", "Double the draws until the Monte Carlo error is this share of the sd, such as 0.2.")
]
Monochromatic = Annotated[bool, option(None, "The beam has one energy, so nothing hardens it.", "--monochromatic")]


def parsed(classes: str | None, class_means: str | None, granularity: str | None) -> dict[str, Any]:
    """Those three as `inference.reconstruct` takes them."""
    return {
        "num_classes": None if classes is None else _auto_or(int, "--classes", classes, 1),
        "class_means": None if class_means is None else _known_means(class_means),
        "granularity": None if granularity is None else _auto_or(float, "--granularity", granularity, 0),
    }


def _known_means(text: str) -> list[float | None]:
    from gmp_model import InputError

    with contextlib.suppress(ValueError):
        means = [None if part.strip() == "?" else float(part) for part in text.split(",")]
        if all(mean is None or math.isfinite(mean) for mean in means):
            return means
    raise InputError(f"--class-means must be numbers or ? with commas between, such as 0,?,0.05, not {text!r}.")


def _auto_or(kind: type, flag: str, text: str, least: int) -> Any:
    from gmp_model import InputError

    with contextlib.suppress(ValueError):
        text = text.strip().lower()
        if text == "auto" or kind(text) >= least:
            return text if text == "auto" else kind(text)
    raise InputError(f"{flag} must be auto or a {'whole ' * (kind is int)}number of at least {least}, not {text!r}.")
