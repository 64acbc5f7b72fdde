"""A folder of images with the text files in which a laboratory scanner states its geometry, angles and drift."""

import csv
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.formats import folders
from gmp_model.scans.formats.header import Header
from gmp_model.scans.formats.vendors import READERS
from gmp_model.scans.stack import Stack
from gmp_model.scans.text import read_text

_ANGLE_FILES, _DRIFT_FILES = ("_ctdata.txt", ".ang"), ("_ts.csv",)


def in_folder(folder: Path, pattern: str | None) -> Path | None:
    """The geometry file that describes the folder's views, if there is one."""
    found = _sidecars(folder)
    if pattern is not None and len(found) > 1:
        found = [file for file in found if pattern.startswith(file.stem)]
    if len(found) > 1:
        raise InputError(
            f"{folder} has both {found[0].name} and {found[1].name}. Give the one that describes the scan."
        )
    return found[0] if found else None


def geometry_files(folder: Path) -> list[Path]:
    """Every file from which a scan in this folder may take its geometry."""
    return [*_sidecars(folder), *_ending_in(folder, _ANGLE_FILES + _DRIFT_FILES)]


def _sidecars(folder: Path) -> list[Path]:
    found = [file for file in sorted(folder.iterdir()) if file.suffix.lower() in READERS and file.name[0] != "."]
    return [file for file in found if file.suffix.lower() != ".log" or _is_skyscan(file)]


def _ending_in(folder: Path, endings: tuple[str, ...]) -> list[Path]:
    found = [file for file in sorted(folder.iterdir()) if file.name.lower().endswith(endings)]
    return [file for file in found if file.name[0] != "."]


def _is_skyscan(file: Path) -> bool:
    try:
        return (
            file.stat().st_size < 2**20
            and not file.stem.endswith("_rec")
            and bool(Header(file).text("Object to Source (mm)"))
        )
    except InputError:
        return False


def read(path: Path, dataset: str | None) -> dict[str, Any]:
    stated = READERS[path.suffix.lower()](Header(path))
    folder = path.parent / stated.folder if stated.folder and (path.parent / stated.folder).is_dir() else path.parent
    own = re.compile(rf"{re.escape(stated.prefix)}[_-]?\d+", re.IGNORECASE)
    # Pictures of other kinds are the views only if they have the scan's name, and no TIFF has.
    files = folders.tiff_files(folder)
    if not any(own.fullmatch(file.stem) for file in files):
        files += [file for file in folders.image_files(folder) if dataset or own.fullmatch(file.stem)]
    if files:
        views = None if dataset else [file for file in files if own.fullmatch(file.stem)] or None
        found = folders.read(folder, dataset, views)
    else:

        def refuse(_: object) -> None:
            raise InputError(f"There are no images beside {path}. Put the scan's projections in its folder.")

        found = {"readings": Stack.of(path, stated.shape, refuse), "is_empty": True}
    readings = found["readings"]
    if readings.shape[1:] != stated.shape[1:]:
        raise InputError(
            f"{path} describes views of {stated.shape[1:]} pixels, but the images have {readings.shape[1:]}. "
            "Use the scanner's own images, or move that file away and give the geometry as options."
        )
    count = int(found["places"][-1]) + 1 if "places" in found else len(readings)
    # A last view that repeats the first is often not counted, and the last of those that are may be absent.
    if abs(count - stated.shape[0]) > 1:
        raise InputError(
            f"{path} describes {stated.shape[0]} views, but there are {count} images. Copy the rest, "
            "or move that file away and give the geometry as options."
        )
    notes = [f"Took the geometry from {path.name}.", *stated.fields.pop("notes", []), *found.get("notes", [])]
    angles = stated.first_angle + stated.step * np.arange(count)
    if path.suffix.lower() == ".xtekct" and (listed := _listed_angles(path, count)):
        angles, notes = listed[0], [*notes, f"Took the angles from {listed[1].name}."]
    if path.suffix.lower() == ".log" and (drift := _drift_file(path, stated.prefix)):
        shifts = _listed_drift(drift, count) / stated.binning
        found["shifts"] = shifts[found.get("places", slice(None))]
        notes.append(f"Took the drift from {drift.name}.")
    found.pop("named_angles", None)
    return found | stated.fields | {"angles": stated.direction * angles, "unit": "mm", "counts": True, "notes": notes}


def _listed_angles(path: Path, count: int) -> tuple[np.ndarray, Path] | None:
    """Nikon's measured angles. Both kinds of file have a heading, and then rows of a view's number and angle."""
    files = _ending_in(path.parent, _ANGLE_FILES)
    if not (files := [file for file in files if file.name.lower().startswith(path.stem.lower())] or files):
        return None
    lines = read_text(files[0]).replace("\N{MINUS SIGN}", "-").split("\n")
    heading = max((at for at, line in enumerate(lines) if "angle" in line.lower()), default=-1)
    rows = [
        re.split(r"[\s:;]+|,(?=.*\.)|(?<=\.\d{3}),", line.strip().replace('"', ""))
        for line in lines[heading + 1 :]
        if line.strip(" \t,;")
    ]
    try:
        angles = np.array([float(row[1].replace(",", ".")) for row in rows])
    except (IndexError, ValueError):
        angles = np.array([math.nan])
    if not np.isfinite(angles).all() or angles.size not in (count, count + 1):
        raise InputError(
            f"{files[0]} does not list a number and an angle for each of the {count} views. "
            "Copy it again, or move it away to use even steps."
        )
    return angles[:count], files[0]


def _drift_file(log: Path, prefix: str) -> Path | None:
    """This scan's drift file. Each part of a connected scan has its own, all in one folder."""
    files = _ending_in(log.parent, _DRIFT_FILES)
    names = {name.lower().rstrip("_") for name in (log.stem, prefix)}
    own = [file for file in files if file.name.lower().removesuffix(_DRIFT_FILES[0]).rstrip("_") in names]
    return next(iter(own or (files if len(files) == len(_sidecars(log.parent)) == 1 else [])), None)


def _listed_drift(file: Path, count: int) -> np.ndarray:
    """SkyScan's drift, in rows and columns of the unbinned camera. After a heading, each line has a view, x and y."""
    shifts = list[list[float]]()
    for line in read_text(file).replace("\N{MINUS SIGN}", "-").split("\n"):
        separator = next((mark for mark in ";\t|," if mark in line.strip()), None)
        cells = [cell.strip(' "') for cell in next(csv.reader([line], delimiter=separator or " "), [])]
        try:
            _, x, y = filter(None, cells)
            shifts.append([float(y.replace(",", ".")), float(x.replace(",", "."))])
        except ValueError:
            # Whatever came before a line of text was part of the heading.
            shifts = [] if any(cells) and len(shifts) < count else shifts
    if len(shifts) not in (count, count + 1) or not np.isfinite(shifts).all():
        raise InputError(
            f"{file} does not list a name and two shifts for each of the {count} views. "
            "Copy it again, or move it away to leave the drift uncorrected."
        )
    return np.array(shifts[:count])
