"""Limits as they apply to one result: in its units, with its classes, and within its grid."""

from pathlib import Path
from typing import Any

import numpy as np

from gmp_model import InputError
from gmp_model.scans.units import millimetres
from inference.limits.reading import Limit, Limits
from inference.results.class_names import class_names
from inference.results.grid import bounds, voxel_spacing
from inference.results.measuring.deviation import read_nominal
from inference.results.result import Result

_DIMENSIONS = {"circle": 2, "line": 2, "cylinder": 3, "sphere": 3, "plane": 3}


def bound(limits: Limits, result: Result) -> list[Limit]:
    """Refuses what cannot apply, and measures nothing."""
    found = []
    for limit in limits.limits:
        try:
            scale = _scale(limit, result)
            if limit.measure == "deviation" and len(result.shape) != 3:
                raise InputError("needs a volume, and the result is not one. Leave it out.")
            options = _options(limit.options, scale, result)
            if limit.measure == "deviation":
                options |= {"stl": _mesh(options["stl"]), "scale": scale * options.get("scale", 1)}
        except InputError as error:
            raise InputError(f"In {limits.source}, [{limit.name}] {error}") from None
        found.append(limit._replace(least=scale * limit.least, most=scale * limit.most, unit=None, options=options))
    return found


def _scale(limit: Limit, result: Result) -> float:
    """How many of the result's units make one of the limit's."""
    if (length := millimetres(limit.unit)) is None:
        return 1.0
    if (own := millimetres(unit := voxel_spacing(result)[1])) is None:
        raise InputError(
            f"is in {limit.unit}, but the result's unit is {unit!r}, whose length is not known. "
            "Reconstruct with --pixel-size and --unit, or give the limits in the result's unit."
        )
    return length / own


def _mesh(path: Path) -> Any:
    try:
        return read_nominal(path, 1.0)
    except InputError as error:
        raise InputError(f"has no nominal surface. {error}") from None


def _options(given: dict[str, Any], scale: float, result: Result) -> dict[str, Any]:
    options = given | {
        key: (scale * np.array(given[key])).tolist() for key in ("near", "region", "reach") if key in given
    }
    ndim, unit, (least, most) = len(result.shape), voxel_spacing(result)[1], bounds(result)
    if _DIMENSIONS.get(given.get("shape", ""), ndim) != ndim:
        others = ", ".join(shape for shape, count in _DIMENSIONS.items() if count == ndim) or "none"
        raise InputError(f"has a {given['shape']}, but the shapes of a result with {ndim} axes are: {others}.")
    for key in given.keys() & {"near", "region"}:
        if len(given[key]) != ndim:
            raise InputError(f"gives {key} for {len(given[key])} axes, but the result has {ndim}.")
        ends = np.reshape(options[key], (ndim, -1))
        if (ends[:, 0] > most).any() or (ends[:, -1] < least).any():
            reach = ", ".join(f"{low:.4g} to {high:.4g}" for low, high in zip(least, most, strict=True))
            raise InputError(
                f"has {key} = {given[key]}, which is outside the grid. Places count from the middle of the "
                f"scan's grid, and run from {reach} ({unit})."
            )
    if "material" in given:
        options["material"] = _material(given["material"], class_names(result))
    if "between" in given:
        options["between"] = [_options(each, scale, result) for each in given["between"]]
    return options


def _material(given: int | str, names: list[str]) -> int:
    if given in names:
        return names.index(str(given))
    if given not in range(len(names)):
        raise InputError(
            f"has material = {given!r}. Give a number from 0 to {len(names) - 1}, or one of the classes' names: "
            f"{', '.join(names)}. --names sets those."
        )
    return int(given)
