"""From a file, and what the user adds to it, to a `Scan`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.scans.formats import read_array, read_file
from gmp_model.scans.scan import Scan
from gmp_model.scans.stack import Stack
from gmp_model.scans.text import read_angles


def read_scan(
    path: str | Path,
    *,
    dataset: str | None = None,
    axes: str | None = None,
    views: str | slice | None = None,
    rows: str | slice | None = None,
    angles: Any = None,
    angle_range: Sequence[float] | None = None,
    radians: bool = False,
    counts: bool | None = None,
    flats: str | Path | None = None,
    darks: str | Path | None = None,
    pixel_size: float | None = None,
    unit: str | None = None,
    source_origin: float | None = None,
    source_detector: float | None = None,
    center_row: float | None = None,
) -> Scan:
    """Open an HDF5, TIFF, NumPy, MATLAB or CSV file, or a folder of TIFFs. What is given overrides the file.

    Args:
        path: the scan.
        dataset: the projections' name in a file of several arrays, or their pattern in a folder.
        axes: their order in the file, if not "view,row,column" or "view,column".
        views, rows: the part to read, as a slice or as "START:STOP:STEP".
        angles: a file of angles, or the angles themselves, one for each view in the file.
        angle_range: the first and the last view's angle, for evenly spaced views.
        radians: whether the angles are radians.
        flats, darks: a file or a folder of them.
        counts, pixel_size, unit, source_origin, source_detector: see `Scan`.
        center_row: the row in the source's plane, counted on the whole detector.
    """
    found = read_file(path, dataset)
    stored_axes = found.pop("axes", None)
    readings = _in_order(found.pop("readings"), axes or stored_axes)
    stored_angles = found.pop("angles", None), found.pop("radians", False)
    values, said_radians = _angles(path, len(readings), angles, angle_range, stored_angles)
    for name, source in (("flats", flats), ("darks", darks)):
        if source is not None:
            found[name] = read_file(source)["readings"]
        if name in found and found[name].ndim == 3 and found[name].shape[1:] != readings.shape[1:]:
            found[name] = _in_order(found[name], axes or stored_axes)
    if pixel_size is not None and source_origin is None and "source_origin" not in found:
        found.pop("unit", None)
    given = {
        "counts": counts,
        "pixel_size": pixel_size,
        "unit": unit,
        "source_origin": source_origin,
        "source_detector": source_detector,
        "center_row": center_row,
    }
    found |= {name: value for name, value in given.items() if value is not None}
    angles_deg = np.rad2deg(values) if radians or said_radians else values
    if (radians or said_radians) and np.ptp(values) > 8 * np.pi:
        raise InputError(
            f"The angles span {np.ptp(values):g}, too much for radians. Drop --radians or use --angle-range."
        )
    scan = Scan(readings, angles_deg, **found, axes_stated=axes is not None, name=Path(path).resolve().name)
    return _select(scan, _window("views", views, len(readings)), _window("rows", rows, readings.shape[1]))


def _in_order(stack: Stack, axes: str | None) -> Stack:
    """As (view, row, column)."""
    if stack.ndim not in (2, 3):
        raise InputError(f"{stack.path} holds data of shape {stack.shape}. Give (view, column) or (view, row, column).")
    wanted = ["view", "row", "column"] if stack.ndim == 3 else ["view", "column"]
    names = wanted if axes is None else [name.rstrip("s") for name in re.findall(r"\w+", axes.lower())]
    if sorted(names) != sorted(wanted):
        raise InputError(
            f"--axes is {axes!r}, but the data are {stack.shape}. Give {','.join(wanted)} as they are stored."
        )
    return stack.arranged(*(names.index(name) if name in names else None for name in ("view", "row", "column")))


def _angles(
    path: str | Path, num_views: int, given: Any, ends: Sequence[float] | None, stored: tuple[Any, bool]
) -> tuple[np.ndarray, bool]:
    """The angles, and whether their source says that they are radians."""
    if given is not None and ends is not None:
        raise InputError("--angles and --angle-range both give the angles. Use one of them.")
    if ends is not None:
        if np.shape(ends) != (2,):
            raise InputError(f"angle_range must be the first and the last view's angle, not {ends!r}.")
        first, last = (checks.real_number("Each end of --angle-range", end) for end in ends)
        return np.linspace(first, last, num_views), False
    if isinstance(given, str | Path):
        is_binary = Path(given).suffix.lower() in (".npy", ".npz", ".mat")
        return (read_array(given), False) if is_binary else read_angles(given, num_views)
    if given is not None:
        return checks.real_array("angles", given), False
    if stored[0] is None:
        raise InputError(
            f"{path} holds no angles for its {num_views} views. "
            "Give --angle-range FIRST LAST in degrees, or a list with --angles FILE."
        )
    return stored


def _window(name: str, part: str | slice | None, size: int) -> slice:
    example = "such as 0:180:2" if name == "views" else "such as 100:110"
    if isinstance(part, str) and re.fullmatch(r"(-?\d+)?(:(-?\d+)?){1,2}", part.replace(" ", "")):
        window = slice(*(int(end) if end else None for end in part.replace(" ", "").split(":")))
    elif part is None or isinstance(part, slice):
        window = part or slice(None)
    else:
        raise InputError(f"--{name} is {part!r}. Give START:STOP, {example}.")
    if window.step is not None and (window.step < 1 or (name == "rows" and window.step > 1)):
        raise InputError(f"--{name} cannot take a step of {window.step}. Give a range {example}.")
    if not range(size)[window]:
        raise InputError(f"--{name} {part} selects none of the scan's {size} {name}. Stay within 0:{size}.")
    return window


def _select(scan: Scan, views: slice, rows: slice) -> Scan:
    num_rows = scan.readings.shape[1]
    middle = (num_rows - 1) / 2 if scan.center_row is None else scan.center_row
    return scan.replace(
        readings=scan.readings[views, rows],
        angles_deg=scan.angles_deg[views],
        flats=None if scan.flats is None else scan.flats[:, rows],
        darks=None if scan.darks is None else scan.darks[:, rows],
        center_row=middle - range(num_rows)[rows].start,
    )
