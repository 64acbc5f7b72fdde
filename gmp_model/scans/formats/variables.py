"""Finding a scan among named arrays, as in .npz, MATLAB and plain HDF5 files."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.stack import check_count

# In order of preference, without case or underscores. The long ones are those of the Helsinki structs.
_NAMES = {
    "readings": ("sinogram", "sino", "lineintegrals", "counts", "projections", "projs", "proj", "data"),
    "flats": ("flats", "flat", "datawhite", "white", "whites"),
    "darks": ("darks", "dark", "datadark"),
    "angles": ("anglesdeg", "thetadeg", "anglesrad", "thetarad", "angles", "theta", "angle"),
    "pixel_size": ("pixelsizepost", "pixelmm", "pixelsizemm", "pixelsize"),
    "source_origin": ("sourceoriginmm", "sourceorigin", "distancesourceorigin"),
    "source_detector": ("sourcedetectormm", "sourcedetector", "distancesourcedetector"),
    "origin_detector": ("origindetectormm", "origindetector", "distanceorigindetector"),
    "center": ("axiscolumn", "center", "centre"),
    "center_row": ("centerrow", "centrerow"),
    "tilt_deg": ("tiltdeg",),
    "pixel_height": ("pixelheight",),
    "feed": ("feed", "feedmm"),
    "vectors": ("vectors",),
    "unit": ("distanceunit", "unit"),
}
_HOLDS_COUNTS = {"counts": True, "lineintegrals": False}


def recognise(path: Path, variables: Mapping[str, Any], dataset: str | None) -> dict[str, Any]:
    """`variables` maps names, with "/" between levels, to stacks, small arrays and text."""
    chosen = _choose_readings(path, variables, dataset)
    # Where names repeat, the variable nearest to the readings wins.
    nearest_last = sorted(variables, key=lambda name: name.startswith(chosen.rpartition("/")[0] + "/"))
    by_name = {_plain(name): variables[name] for name in nearest_last if name != chosen}
    found: dict[str, Any] = {"readings": variables[chosen], "counts": _HOLDS_COUNTS.get(_plain(chosen))}
    for field, names in _NAMES.items():
        name = next((name for name in names if name in by_name), None)
        if name is None or field == "readings":
            continue
        value = by_name[name]
        if field in ("angles", "vectors"):
            check_count(path, np.size(value) // (12 if field == "vectors" else 1), field)
        if field == "angles":
            found |= {"angles": np.asarray(value).ravel(), "radians": name.endswith("rad")}
        elif field in ("flats", "darks", "vectors"):
            found[field] = value
        elif isinstance(value, str) == (field == "unit") and np.size(value) == 1:
            found[field] = np.asarray(value).item()
            if name.endswith("mm"):
                found["unit"] = "mm"
    beyond_axis = found.pop("origin_detector", None)
    if beyond_axis is not None and "source_origin" in found:
        found.setdefault("source_detector", found["source_origin"] + beyond_axis)
    if "distancesourceorigin" in by_name and _plain(chosen) == "sinogram":
        found["counts"] = False
    return found


def _choose_readings(path: Path, variables: Mapping[str, Any], dataset: str | None) -> str:
    arrays = {name: value.shape for name, value in variables.items() if not isinstance(value, str)}
    listing = ", ".join(f"{name} {shape}" for name, shape in arrays.items() if math.prod(shape) > 1)
    listing = f"It holds {listing[:500] or 'no arrays'}."
    if dataset is not None:
        for name in (dataset.strip("/"), dataset.replace(".", "/")):
            if name in arrays:
                return name
        raise InputError(f"{path} has no dataset {dataset!r}. {listing} Give one of them with --dataset.")
    others = [name for field in ("flats", "darks", "vectors") for name in _NAMES[field]]
    images = [name for name, shape in arrays.items() if len(shape) > 1 and _plain(name) not in others]
    images = [name for name in images if math.prod(arrays[name]) > max(arrays[name])]
    for known in _NAMES["readings"]:
        if len(matches := [name for name in images if _plain(name) == known]) == 1:
            return matches[0]
    if len(images) == 1 or len(arrays) == 1:
        return (images or list(arrays))[0]
    raise InputError(f"Cannot tell which dataset of {path} holds the projections. {listing} Name it with --dataset.")


def _plain(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.rpartition("/")[2].lower())
