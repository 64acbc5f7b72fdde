"""From a file, and what the user adds to it, to a `Scan`."""

import dataclasses
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model import checks
from gmp_model.errors import InputError, ResultWarning
from gmp_model.operators.ct.vector import checked_vectors
from gmp_model.scans.drift import without_drift
from gmp_model.scans.formats import folders, read_array, read_file, readings_of
from gmp_model.scans.poses import rescaled
from gmp_model.scans.scan import Scan
from gmp_model.scans.stack import MOST_PIXELS, Stack, check_count
from gmp_model.scans.text import read_angles
from gmp_model.scans.units import millimetres

_MOST_JUDGED = 4096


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
    columns: str | slice | None = None,
    reverse: bool = False,
    feed: float | None = None,
) -> Scan:
    """Open a scanner's file or folder, or an HDF5, image, NumPy, MATLAB or CSV file. What is given overrides it.

    Args:
        path: the scan.
        dataset: the projections' name in a file of several arrays, or their pattern in a folder.
        axes: their order in the file, if not "view,row,column" or "view,column".
        views, rows, columns: the part to read, as a slice or as "START:STOP:STEP".
        angles: a file of angles, or the angles themselves, one for each view in the file.
        angle_range: the first and the last view's angle, for evenly spaced views.
        radians: whether the angles are radians.
        reverse: whether the stage turns the other way, which negates the angles.
        flats, darks: a file or a folder of them, or a pattern such as "scan/beam_*.tif".
        counts, pixel_size, unit, source_origin, source_detector, feed: see `Scan`.
        center_row: the row in the source's plane, counted on the whole detector.
    """
    found = read_file(path, dataset)
    stored_axes = found.get("axes")
    readings = _in_order(readings_of(path, found), axes or stored_axes)
    check_count(Path(path), len(readings), "views")
    notes = list(found.get("notes", []))
    values, said_radians = _angles(path, len(readings), angles, angle_range, found, notes)
    if (radians or said_radians) and np.ptp(values) > 8 * np.pi:
        raise InputError(
            f"The angles span {np.ptp(values):g}, too much for radians. Drop --radians or use --angle-range."
        )
    if reverse and found.get("vectors") is not None:
        raise InputError(f"The vectors of {path} say which way it turns. Leave out --reverse.")
    angles_deg = (np.rad2deg(values) if radians or said_radians else values) * (-1 if reverse else 1)

    for name, source in (("flats", flats), ("darks", darks)):
        frames = found.get(name) if source is None else _calibration(name, source)
        if isinstance(frames, Stack) and _axis_names(axes) == ["view", "column", "row"]:
            # These frames are transposed like the views, which their shape does not show on a square detector.
            frames = _turned_to_suit(frames, readings.shape[1:])
        elif frames is not None and len(frames.shape) == 3 and frames.shape[1:] != readings.shape[1:] and len(frames):
            frames = _in_order(frames, axes or stored_axes)
        if isinstance(frames, Stack) and frames.size > MOST_PIXELS:
            frames = _many_frames(name, frames, readings.shape[1:])
        if source is None and frames is not None and _is_blank(frames):
            notes.append(f"The file's {name} are empty or all zero, so they count as absent.")
            # The readings are still counts, as a file of line integrals would have no flats at all.
            found["counts"] = (
                True if name == "flats" and np.asarray(readings[:1, :1]).dtype.kind in "iu" else found.get("counts")
            )
            frames = None
        if frames is None and (level := found.get({"flats": "white_level", "darks": "dark_level"}[name])):
            notes.append(f"For its {name}, the file states a level of {level:g}.")
            frames = np.broadcast_to(np.float32(level), (1, *readings.shape[1:]))
        found[name] = frames

    lengths = {
        "pixel_size": pixel_size,
        "source_origin": source_origin,
        "source_detector": source_detector,
        "feed": feed,
    }
    _convert_lengths(found, unit, lengths)
    given = lengths | {"counts": counts, "unit": unit, "center_row": center_row}
    fields = {field.name: found[field.name] for field in dataclasses.fields(Scan)[2:] if field.name in found}
    fields |= {name: value for name, value in given.items() if value is not None}
    fields |= {"axes_stated": axes is not None, "name": Path(path).resolve().name, "notes": tuple(notes)}
    fields |= {"has_readings": not found.get("is_empty"), "pixel_source": "as given" if pixel_size else "from the file"}
    windows = zip(("views", "rows", "columns"), (views, rows, columns), readings.shape, strict=True)
    among_flats = found.get("among_flats") if flats is None else None
    if (shifts := found.get("shifts")) is not None and _axis_names(axes) == ["view", "column", "row"]:
        shifts = shifts[:, ::-1]
    scan = without_drift(Scan(readings, angles_deg, **fields), shifts, among_flats, found.get("flat_sets"))
    scan = scan.part(*(_window(*each) for each in windows))
    for warning in scan.doubts:
        warnings.warn(warning, ResultWarning, stacklevel=2)
    return scan


def _calibration(name: str, path: str | Path) -> Any:
    """A file's own flats or darks; or if it is no scan, all its images."""
    is_pattern = not Path(path).exists() and any(mark in Path(path).name for mark in "*?[")
    found = folders.read_frames(Path(path)) if is_pattern or Path(path).is_dir() else read_file(path)
    if found.get(name) is not None:
        return found[name]
    angles = np.ravel(found.get("angles", []))
    if found["readings"] is None or (angles.size and np.ptp(angles) > 1):
        raise InputError(f"{path} is a scan that has no {name}. Give --{name} a file that has, or one of nothing else.")
    return found["readings"]


def _many_frames(name: str, frames: Stack, detector: tuple[int, ...]) -> Stack:
    """The frames as (frame, row, column). Their shape is checked without reading them."""
    if frames.ndim == 2:
        frames = frames.arranged(0, None, 1) if detector[0] == 1 else frames.arranged(None, 0, 1)
    if frames.shape[1:] != detector:
        raise InputError(
            f"The {name} have shape {frames.shape}, but each view is {detector} (rows, columns). "
            f"Give {name} taken with the same crop and binning as the views."
        )
    check_count(frames.path, len(frames), name)
    return frames


def _is_blank(frames: Any) -> bool:
    """Whether the frames are blank, judged by the first one, or by its middle if it is very large."""
    middle = (slice(max(size - _MOST_JUDGED, 0) // 2, (size + _MOST_JUDGED) // 2) for size in frames.shape[1:])
    return not (math.prod(frames.shape) and np.any(frames[slice(1), *middle]))


def _convert_lengths(found: dict[str, Any], unit: str | None, given: dict[str, float | None]) -> None:
    """Put the file's lengths in the user's unit."""
    ours, theirs = millimetres(unit), millimetres(found.get("unit"))
    has_vectors = found.get("vectors") is not None
    if ours and theirs:
        found |= {name: found[name] * theirs / ours for name in (*given, "pixel_height") if found.get(name)}
        if has_vectors:
            found["vectors"] = rescaled(checked_vectors(found["vectors"]), theirs / ours)
    elif unit and theirs and (has_vectors or any(found.get(name) and given[name] is None for name in given)):
        raise InputError(
            f"The file's lengths are in {found['unit']}, and cannot be converted to {unit!r}. "
            "Give a --unit such as mm, um or in, or leave it out."
        )
    if given["pixel_size"] is not None:
        if found.get("pixel_height") and found.get("pixel_size"):
            found["pixel_height"] *= (
                checks.real_number("pixel_size", given["pixel_size"], above=0) / found["pixel_size"]
            )
        if given["source_origin"] is None and "source_origin" not in found:
            found.pop("unit", None)


def _axis_names(axes: str | None) -> list[str]:
    return [name.rstrip("s") for name in re.findall(r"\w+", (axes or "").lower())]


def _turned_to_suit(frames: Stack, detector: tuple[int, ...]) -> Stack:
    """Flats or darks of views that are stored column by column."""
    if frames.shape[-2:] != detector[::-1]:
        return frames
    return frames.arranged(*range(frames.ndim - 2), frames.ndim - 1, frames.ndim - 2)


def _in_order(stack: Stack, axes: str | None) -> Stack:
    """As (view, row, column)."""
    if stack.ndim not in (2, 3):
        raise InputError(f"{stack.path} holds data of shape {stack.shape}. Give (view, column) or (view, row, column).")
    wanted = ["view", "row", "column"] if stack.ndim == 3 else ["view", "column"]
    names = wanted if axes is None else _axis_names(axes)
    if sorted(names) != sorted(wanted):
        raise InputError(
            f"--axes is {axes!r}, but the data are {stack.shape}. Give {','.join(wanted)} as they are stored."
        )
    return stack.arranged(*(names.index(name) if name in names else None for name in ("view", "row", "column")))


def _angles(
    path: str | Path, num_views: int, given: Any, ends: Sequence[float] | None, found: dict[str, Any], notes: list[str]
) -> tuple[np.ndarray, bool]:
    """The angles, and whether their source says that they are radians."""
    places, named = found.get("places", np.arange(num_views)), found.get("named_angles")
    if given is not None and ends is not None:
        raise InputError("--angles and --angle-range both give the angles. Use one of them.")
    if ends is not None:
        if np.shape(ends) != (2,):
            raise InputError(f"angle_range must be the first and the last view's angle, not {ends!r}.")
        first, last = (checks.real_number("Each end of --angle-range", end) for end in ends)
        values, radians = np.linspace(first, last, places[-1] + 1), False
    elif isinstance(given, str | Path):
        is_binary = Path(given).suffix.lower() in (".npy", ".npz", ".mat")
        values, radians = (read_array(given), False) if is_binary else read_angles(given, num_views)
    elif given is not None:
        values, radians = checks.real_array("angles", given), False
    elif found.get("angles") is not None:
        values, radians = found["angles"], found.get("radians", False)
    elif found.get("vectors") is not None:
        return np.arange(num_views) * 360 / num_views, False
    elif named is not None:
        notes.append("Took the angles from the files' names.")
        return named, False
    else:
        raise InputError(
            f"{path} holds no angles for its {num_views} views. "
            "Give --angle-range FIRST LAST in degrees, or a list with --angles FILE."
        )
    values = np.ravel(values)[places] if np.size(values) == places[-1] + 1 else values
    if named is not None and np.size(values) == num_views and np.allclose(np.sort(values), np.sort(named), atol=0.06):
        # The names tell which file has which of these angles.
        return np.sort(values)[np.argsort(np.argsort(named))], radians
    return values, radians


def _window(name: str, part: str | slice | None, size: int) -> slice:
    example = "such as 0:180:2" if name == "views" else "such as 100:110"
    if isinstance(part, str) and re.fullmatch(r"(-?\d+)?(:(-?\d+)?){1,2}", part.replace(" ", "")):
        window = slice(*(int(end) if end else None for end in part.replace(" ", "").split(":")))
    elif part is None or isinstance(part, slice):
        window = part or slice(None)
    else:
        raise InputError(f"--{name} is {part!r}. Give START:STOP, {example}.")
    if window.step is not None and (window.step < 1 or (name != "views" and window.step > 1)):
        raise InputError(f"--{name} cannot take a step of {window.step}. Give a range {example}.")
    if not range(size)[window]:
        raise InputError(f"--{name} {part} selects none of the scan's {size} {name}. Stay within 0:{size}.")
    return window
