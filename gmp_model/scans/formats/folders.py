"""A folder of TIFFs as it comes off an instrument: which files are views, flats and darks, and in what order."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.formats import tiff
from gmp_model.scans.stack import reading

_CALIBRATION = {
    "darks": re.compile(r"dark|(?<![a-z])(di|dc|df|dk)(?![a-z])", re.IGNORECASE),
    "flats": re.compile(r"flat|white|bright|open.?beam|(?<![a-z])(refs?|ob|ff|i0|io)(?![a-z])", re.IGNORECASE),
    # Some instruments mean the beam by this, and others its absence.
    "background": re.compile(r"background|(?<![a-z])(bg|bkg|bak)(?![a-z])", re.IGNORECASE),
}
_PROJECTION_FOLDER = re.compile("proj|tomo|radio|data|sample|tif|raw", re.IGNORECASE)
# A minus is a sign only where it follows no letter or digit.
_FIELD = re.compile(r"((?:(?<![a-z0-9])[-+])?\d+(?:[.,]\d+)?)", re.IGNORECASE)


def read(folder: Path, pattern: str | None, views: list[Path] | None = None) -> dict[str, Any]:
    """`pattern`, such as "tomo_*.tif", picks the views, unless they are given.

    "places" are the views' positions in a numbering that has gaps, and "named_angles" those in the files' names.
    """
    files, groups = tiff_files(folder), _calibration(folder)
    # A sample may be called "dark_chocolate".
    groups = {name: group for name, group in groups.items() if group != files}
    if views is None:
        others = {file for group in groups.values() for file in group}
        views = [file for file in files if file not in others] if pattern is None else tiff_files(folder, pattern)
        views = views or ([] if pattern else _in_a_subfolder(folder))
    if not views:
        raise InputError(f"{folder} holds no TIFF projections. Give their folder, or a pattern with --dataset.")
    series = sorted({_FIELD.sub("*", file.name) for file in views}, key=str.lower)
    if pattern is None and len({name.lower() for name in series}) > 1:
        raise InputError(
            f"{folder} holds several series of TIFFs: {', '.join(series[:6])}. "
            f"Pick the projections with a pattern, such as --dataset '{series[0]}'."
        )
    views, found = _in_order(views)
    found["readings"] = readings = tiff.pages(views[0]) if len(views) == 1 else tiff.images(folder, views)
    if len(readings) != len(views):
        found = {"readings": readings}
    groups = {name: sorted(set(group) - set(views)) for name, group in groups.items()}
    if not any(groups.values()) and np.asarray(readings[:1, :1]).dtype.kind in "iu" and readings.ndim == 3:
        groups = _beside(folder.resolve(), readings.shape[1:])
        if names := [file.name for group in groups.values() for file in group[:1]]:
            found["notes"] = [
                *found.get("notes", []),
                f"Took {' and '.join(names)}, and their like, from beside the folder.",
            ]
    stacks = {name: tiff.images(folder, group) for name, group in groups.items() if group}
    if (background := stacks.pop("background", None)) is not None:
        is_lit = np.mean(background[:1]) > np.quantile(readings[:1], 0.9) / 2
        stacks.setdefault("flats" if is_lit else "darks", background)
    return found | stacks


def read_frames(folder: Path) -> dict[str, Any]:
    """A folder's flats and darks by their names, and all its images as "readings"."""
    with reading(folder):
        groups = {name: group for name, group in _calibration(folder).items() if group}
        if not (files := tiff_files(folder)) and not groups:
            raise InputError(f"{folder} holds no TIFFs. Give the folder of the flats or darks.")
        found: dict[str, Any] = {name: tiff.images(folder, group) for name, group in groups.items()}
        is_one_kind = files and len({_kind(file.stem) for file in files}) == 1
        return found | {"readings": tiff.images(folder, files) if is_one_kind else None}


def tiff_files(folder: Path, pattern: str = "*") -> list[Path]:
    """In numeric order, so that 10 follows 9 and 1.5 follows 1.25."""
    files = [file for file in folder.glob(pattern) if file.suffix.lower() in tiff.SUFFIXES and file.name[0] != "."]

    def key(file: Path) -> list[Any]:
        return [_value(part) if at % 2 else part for at, part in enumerate(_FIELD.split(file.stem.lower()))]

    return sorted(files, key=key)


def _value(field: str) -> float:
    return float(field.replace(",", "."))


def _kind(name: str) -> str | None:
    return next((kind for kind, mark in _CALIBRATION.items() if mark.search(name)), None)


def _calibration(folder: Path) -> dict[str, list[Path]]:
    files = tiff_files(folder)
    # What all names share, such as the sample's own, says nothing of any one.
    words = [set(re.findall(r"[^\W_]+", file.stem)) for file in files]
    shared = (
        set.intersection(*words) if len({_kind(file.stem) for file in files} - {None}) and len(files) > 2 else set()
    )
    groups: dict[str, list[Path]] = {name: [] for name in _CALIBRATION}
    for file, own in zip(files, words, strict=True):
        if kind := _kind(file.stem if not any(map(_kind, shared)) else " ".join(own - shared)):
            groups[kind].append(file)
    for child in sorted(folder.iterdir()):
        if (kind := _kind(child.name)) and child.is_dir():
            groups[kind] += tiff_files(child)
    return groups


def _in_a_subfolder(folder: Path) -> list[Path]:
    holding = [
        child for child in sorted(folder.iterdir()) if child.is_dir() and not _kind(child.name) and tiff_files(child)
    ]
    likely = [child for child in holding if _PROJECTION_FOLDER.search(child.name)] or holding
    if len(likely) > 1:
        raise InputError(
            f"{folder} holds TIFFs in both {likely[0].name} and {likely[1].name}. Give the projections' own folder."
        )
    return tiff_files(likely[0]) if likely else []


def _beside(folder: Path, shape: tuple[int, ...]) -> dict[str, list[Path]]:
    """Flats and darks in the folder above, if they are of this detector."""

    def suits(file: Path) -> bool:
        try:
            return file.parent != folder and tiff.pages(file).shape[-2:] == shape
        except InputError:
            return False

    try:
        found = _calibration(folder.parent)
    except OSError:
        return {}
    return {name: group for name, group in found.items() if group and suits(group[0])}


def _in_order(files: list[Path]) -> tuple[list[Path], dict[str, Any]]:
    """By the number in their names that counts them, and what else those names say."""
    rows = [_FIELD.findall(file.stem) for file in files]
    if len({len(row) for row in rows}) > 1 or len(files) < 3:
        return files, {}
    counters, angles = [], []
    for at, column in enumerate(zip(*rows, strict=True)):
        values = np.array(list(map(_value, column)))
        is_marked = re.match(r"[_ ]?(deg|\u00b0)", _FIELD.split(files[0].stem.lower())[2 * at + 2])
        if is_marked or any(re.search(r"[-+.,]", field) for field in column):
            angles += [values] if 7 < np.ptp(values) <= 3600 else []
        elif np.unique(values).size == values.size and values.max() < 2**31:
            counters.append(values.astype(int))
    if not counters:
        return files, {"named_angles": angles[0]} if len(angles) == 1 else {}
    counter = min(counters, key=np.ptp)
    order = np.argsort(counter)
    found: dict[str, Any] = {"named_angles": angles[0][order]} if len(angles) == 1 else {}
    step = int(np.gcd.reduce(np.diff(counter[order])))
    places = (counter[order] - counter.min()) // step
    # Numbers that mostly skip are times or rounded angles, and no count.
    if places[-1] >= len(files) and np.mean(np.diff(places) == 1) > 0.7 and places[-1] < 3 * len(files):
        gaps = [
            (counter.min() + step * (a + 1), counter.min() + step * (b - 1))
            for a, b in itertools.pairwise(places)
            if b > a + 1
        ]
        listed = ", ".join(f"{first}" if first == last else f"{first} to {last}" for first, last in gaps[:6])
        found |= {
            "places": places,
            "notes": [f"Files {listed}{', ...' * (len(gaps) > 6)} are missing, so their angles are skipped."],
        }
    return [files[at] for at in order], found
