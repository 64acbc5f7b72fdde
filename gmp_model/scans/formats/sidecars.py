"""The text files in which laboratory scanners state their geometry, beside a folder of TIFFs.

Nikon's `.xtekct`, Bruker SkyScan's `.log` and Waygate's `.pca` are all lines of `key=value` under `[sections]`.
No signed offset of the axis is taken from them: conventions differ, and it is found from the views as well.
"""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.formats import folders
from gmp_model.scans.stack import Stack
from gmp_model.scans.text import read_text
from gmp_model.scans.units import millimetres

# More than any scanner has. It keeps a damaged header from being taken at its word.
_MOST = 200_000


class _Settings:
    """By key, without case, spaces or punctuation. The first of a name counts."""

    def __init__(self, path: Path) -> None:
        self.path, self._values = path, dict[str, str]()
        for line in read_text(path).split("\n"):
            key, equals, value = line.partition("=")
            if equals:
                self._values.setdefault(self._plain(key), value.strip().strip('"'))

    def text(self, key: str) -> str:
        return self._values.get(self._plain(key), "")

    def number(self, key: str, default: float | None = None) -> float:
        if not (value := self.text(key)):
            if default is None:
                raise InputError(f"{self.path} does not state {key}. Copy the scanner's own file again, whole.")
            return default
        if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?", value, re.IGNORECASE) or len(value) > 40:
            raise InputError(f"{key} in {self.path} is {value[:40]!r}, not a number. Correct it.")
        return float(value.replace(",", "."))

    def positive(self, key: str, default: float | None = None) -> float:
        if not (value := self.number(key, default)) > 0:
            raise InputError(f"{key} in {self.path} is {value:g}, but must be above zero. Correct it.")
        return value

    def count(self, key: str) -> int:
        if (value := self.positive(key)) % 1 or value > _MOST:
            raise InputError(f"{key} in {self.path} is {value:g}, which is no likely count. Correct it.")
        return int(value)

    @staticmethod
    def _plain(key: str) -> str:
        return re.sub("[^a-z0-9]", "", key.lower().replace("\N{MICRO SIGN}", "u"))


class _Stated(NamedTuple):
    fields: dict[str, Any]
    shape: tuple[int, int, int]
    prefix: str
    first_angle: float
    step: float
    folder: str = ""


def _nikon(settings: _Settings) -> _Stated:
    if (scale := millimetres(settings.text("Units") or "mm")) is None:
        raise InputError(
            f"Units in {settings.path} is {settings.text('Units')[:20]!r}, which is no length. Correct it."
        )
    width = settings.positive("DetectorPixelSizeX")
    fields: dict[str, Any] = {
        "source_origin": scale * settings.positive("SrcToObject"),
        "source_detector": scale * settings.positive("SrcToDetector"),
        "pixel_size": scale * width,
        "pixel_height": scale * settings.positive("DetectorPixelSizeY", width),
        "white_level": settings.number("WhiteLevel", 0),
    }
    if tilt := settings.number("ObjectTilt", 0):
        fields["notes"] = [
            f"The axis leans {tilt:g} degrees towards the source, which is not allowed for. See VectorBeam."
        ]
    shape = settings.count("Projections"), settings.count("DetectorPixelsY"), settings.count("DetectorPixelsX")
    angles = settings.number("InitialAngle", 0), settings.number("AngularStep")
    return _Stated(fields, shape, settings.text("Name"), *angles, settings.text("InputFolderName"))


def _skyscan(settings: _Settings) -> _Stated:
    origin, detector = settings.positive("Object to Source (mm)"), settings.positive("Camera to Source (mm)")
    shape = settings.count("Number Of Files"), settings.count("Number Of Rows"), settings.count("Number Of Columns")
    fields = {
        "source_origin": origin,
        "source_detector": detector,
        # That at the axis already has the camera's binning in it.
        "pixel_size": settings.positive("Image Pixel Size (um)") / 1000 * detector / origin,
        "center_row": settings.number("Optical Axis (line)", (shape[1] - 1) / 2),
    }
    return _Stated(fields, shape, settings.text("Filename Prefix"), 0.0, settings.number("Rotation Step (deg)"))


def _waygate(settings: _Settings) -> _Stated:
    origin, detector, count = settings.positive("FOD"), settings.positive("FDD"), settings.count("NumberImages")
    width = settings.positive("VoxelSizeX")
    fields = {
        "source_origin": origin,
        "source_detector": detector,
        # As above: `PixelsizeX` may be that before binning.
        "pixel_size": width * detector / origin,
        "pixel_height": settings.positive("VoxelSizeY", width) * detector / origin,
    }
    shape = count, settings.count("DimY"), settings.count("DimX")
    # The central ray's pixel. Scanners mostly write the detector's middle, wherever the axis is, and one that is far
    # from it may be counted on an unbinned detector.
    for name, key, size in (("center", "cx", shape[2]), ("center_row", "cy", shape[1])):
        if 0.01 < abs((place := settings.number(key, -size)) - (size - 1) / 2) < size / 4:
            fields[name] = place
    return _Stated(fields, shape, settings.path.stem, 0.0, settings.number("RotationSector") / count)


READERS: dict[str, Callable[[_Settings], _Stated]] = {".xtekct": _nikon, ".log": _skyscan, ".pca": _waygate}


def in_folder(folder: Path, pattern: str | None) -> Path | None:
    """The one that describes the folder's views, if any does."""
    found = _sidecars(folder)
    if pattern is not None and len(found) > 1:
        found = [file for file in found if pattern.startswith(file.stem)]
    if len(found) > 1:
        raise InputError(
            f"{folder} has both {found[0].name} and {found[1].name}. Give the one that describes the scan."
        )
    return found[0] if found else None


def geometry_files(folder: Path) -> list[Path]:
    """All that a scan in this folder may take its geometry from."""
    return [*_sidecars(folder), *_angle_files(folder)]


def _sidecars(folder: Path) -> list[Path]:
    found = [file for file in sorted(folder.iterdir()) if file.suffix.lower() in READERS and file.name[0] != "."]
    return [file for file in found if file.suffix.lower() != ".log" or _is_skyscan(file)]


def _angle_files(folder: Path) -> list[Path]:
    found = [file for file in sorted(folder.iterdir()) if file.name.lower().endswith(("_ctdata.txt", ".ang"))]
    return [file for file in found if file.name[0] != "."]


def _is_skyscan(file: Path) -> bool:
    try:
        return (
            file.stat().st_size < 2**20
            and not file.stem.endswith("_rec")
            and bool(_Settings(file).text("Object to Source (mm)"))
        )
    except InputError:
        return False


def read(path: Path, dataset: str | None) -> dict[str, Any]:
    stated = READERS[path.suffix.lower()](_Settings(path))
    folder = path.parent / stated.folder if stated.folder and (path.parent / stated.folder).is_dir() else path.parent
    own = re.compile(rf"{re.escape(stated.prefix)}[_-]?\d+", re.IGNORECASE)
    files = folders.tiff_files(folder)
    if files:
        views = None if dataset else [file for file in files if own.fullmatch(file.stem)] or None
        found = folders.read(folder, dataset, views)
    else:

        def refuse(_: object) -> None:
            raise InputError(f"There are no TIFFs beside {path}. Put the scan's projections in its folder.")

        found = {"readings": Stack.of(path, stated.shape, refuse), "is_empty": True}
    readings = found["readings"]
    if readings.shape[1:] != stated.shape[1:]:
        raise InputError(
            f"{path} describes views of {stated.shape[1:]} pixels, but the TIFFs have {readings.shape[1:]}. "
            "Use the scanner's own images, or move that file away and give the geometry as options."
        )
    count = int(found["places"][-1]) + 1 if "places" in found else len(readings)
    # A last view that repeats the first is often not counted, and the last of those that are may be absent.
    if abs(count - stated.shape[0]) > 1:
        raise InputError(
            f"{path} describes {stated.shape[0]} views, but there are {count} TIFFs. Copy the rest, "
            "or move that file away and give the geometry as options."
        )
    notes = [f"Took the geometry from {path.name}.", *stated.fields.pop("notes", []), *found.get("notes", [])]
    angles = stated.first_angle + stated.step * np.arange(count)
    if path.suffix.lower() == ".xtekct" and (listed := _listed_angles(path, count)):
        angles, notes = listed[0], [*notes, f"Took the angles from {listed[1].name}."]
    found.pop("named_angles", None)
    return found | stated.fields | {"angles": angles, "unit": "mm", "counts": True, "notes": notes}


def _listed_angles(path: Path, count: int) -> tuple[np.ndarray, Path] | None:
    """Nikon's measured ones. Both kinds of file have rows of a view's number and its angle, under a heading."""
    files = _angle_files(path.parent)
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
