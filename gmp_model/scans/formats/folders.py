"""A folder of images as it comes off an instrument: which files are views, flats and darks, and in what order."""

import re
import shlex
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.formats import images, series
from gmp_model.scans.formats.series import Series
from gmp_model.scans.stack import Stack, reading

_CALIBRATION = {
    "darks": re.compile(r"dark|(?<![a-z])(di|dc|df|dk)(?![a-z])", re.IGNORECASE),
    "flats": re.compile(r"flat|white|bright|open.?beam|(?<![a-z])(refs?|ob|ff|i0|io)(?![a-z])", re.IGNORECASE),
    # Some instruments use this name for flats, and others for darks.
    "background": re.compile(r"background|(?<![a-z])(bg|bkg|bak)(?![a-z])", re.IGNORECASE),
}
_PROJECTION_FOLDER = re.compile("proj|tomo|radio|data|sample|tif|raw", re.IGNORECASE)
_MOST_LISTED = 6


class _Choice(NamedTuple):
    views: list[Path]
    others: list[Series]
    notes: list[str]


def read(folder: Path, pattern: str | None, views: list[Path] | None = None) -> dict[str, Any]:
    """`pattern`, such as "tomo_*.tif", picks the views, unless they are given.

    "places" are the views' positions in a numbering that has gaps, and "named_angles" those in the files' names.
    """
    others, notes = list[Series](), list[str]()
    if views is None:
        views, others, notes = _likeliest(folder) if pattern is None else _picked(folder, pattern)
    views, found = series.in_order(views)
    found["readings"] = readings = images.held_by(views[0]) if len(views) == 1 else images.stacked(folder, views)
    if len(readings) != len(views):
        found = {"readings": readings}
    notes = [*found.get("notes", []), *notes]

    groups = _calibration({folder, views[0].parent}, views)
    if not groups and readings.ndim == 3 and np.asarray(readings[:1, :1, :1]).dtype.kind in "iu":
        groups = _beside(folder.resolve(), views, readings.shape[1:])
        if names := [group[0].name for group in groups.values()]:
            notes.append(f"Took {' and '.join(names)}, and their like, from beside the folder.")
    stacks = {name: images.stacked(folder, group) for name, group in groups.items()}
    if (background := stacks.pop("background", None)) is not None:
        is_lit = np.mean(background[:1]) > np.quantile(readings[:1], 0.9) / 2
        stacks.setdefault("flats" if is_lit else "darks", background)

    used = {file for group in groups.values() for file in group}
    if unused := [each for each in others if each.files[0] not in used]:
        notes.append(_left_out(unused, readings, is_calibrated={"flats", "darks"} <= set(stacks)))
    notes += images.losses([views[0], *(group[0] for group in groups.values())])
    return found | stacks | {"notes": notes}


def read_frames(path: Path) -> dict[str, Any]:
    """A folder's flats and darks by their names, and all its images as "readings"; or those that a pattern matches."""
    with reading(path):
        if not path.is_dir():
            files = _named(path.parent, path.name) or image_files(path.parent, path.name)
            if not files:
                raise InputError(f"No image matches {path}. Check the pattern, and its folder.")
            images.losses(files[:1])
            return {"readings": images.stacked(path.parent, files)}
        files = _of_one_format(image_files(path))
        groups = _by_kind([path], _common_words(files) if len(files) > 2 else set())
        groups = {name: _of_one_format(group) for name, group in groups.items()}
        if not files and not groups:
            raise InputError(f"{path} holds no images. Give the folder of the flats or darks.")
        images.losses(files[:1])
        found: dict[str, Any] = {name: images.stacked(path, group) for name, group in groups.items()}
        is_one_kind = files and len({_kind(file.stem) for file in files}) == 1
        return found | {"readings": images.stacked(path, files) if is_one_kind else None}


def image_files(folder: Path, pattern: str = "*") -> list[Path]:
    found = (file for file in folder.glob(pattern) if file.suffix.lower() in images.SUFFIXES and file.name[0] != ".")
    return series.by_name([file for file in found if not file.is_dir()])


def tiff_files(folder: Path) -> list[Path]:
    return [file for file in image_files(folder) if images.is_tiff(file)]


def _likeliest(folder: Path) -> _Choice:
    """The one long series, here or in a subfolder."""
    found = series.split(image_files(folder))
    likely = series.contenders([each for each in found if not _kind(each.files[0].stem)])
    if not likely or likely[0].length <= series.FEW or likely[0].rank:
        inner = _in_a_subfolder(folder, likely)
        found += inner
        likely = _among(inner) or _among(found)
    if not likely:
        raise InputError(
            f"{folder} holds no projections as {', '.join(images.SUFFIXES)} files. Give their folder or their file"
            + (f", or pick them with {_picking(folder, found)}." if found else ".")
        )
    if len(likely) > 1:
        raise InputError(
            f"{folder} holds several series of images: {_listed(likely)}. "
            f"Pick the projections with a pattern, such as {_picking(folder, likely)}."
        )
    return _Choice(likely[0].files, [each for each in found if each is not likely[0]], [])


def _among(found: list[Series]) -> list[Series]:
    """The series that may be the views, judged by their names and lengths."""
    plain = [each for each in found if not _kind(each.files[0].stem)]
    if all(each.length <= series.FEW for each in plain):
        # A sample may be called "dark_chocolate". A word in all of the names does not mark a flat or dark.
        marked = [each for each in found if each not in plain]
        shared = _common_words([file for each in marked for file in each.files])
        plain += [each for each in marked if not _kind(each.files[0].stem, shared)]
    return series.contenders(plain)


def _in_a_subfolder(folder: Path, above: list[Series]) -> list[Series]:
    """The series in the projections' own subfolder, if there is one and no series `above` it competes."""
    holding = {
        child: found
        for child in sorted(folder.iterdir())
        if child.name[0] != "."
        and child.is_dir()
        and not _kind(child.name)
        and (found := series.split(image_files(child)))
    }
    best = series.contenders([*above, *(each for found in holding.values() for each in found)])
    if any(each in above for each in best):
        return []
    named = [child for child, found in holding.items() if _PROJECTION_FOLDER.search(child.name) and _is_long(found)]
    contending = [child for child, found in holding.items() if any(each in best for each in found)]
    likely = [child for child in named if child in contending] or named or contending
    if len(likely) > 1:
        raise InputError(
            f"{folder} holds images in both {likely[0].name} and {likely[1].name}. Give the projections' own folder."
        )
    return holding[likely[0]] if likely else []


def _is_long(found: list[Series]) -> bool:
    return any(each.length > series.FEW for each in found)


def _picked(folder: Path, pattern: str) -> _Choice:
    """Where `pattern` is that of one series, its stars stand for that series' numbers only."""
    if Path(pattern).is_absolute() or not Path(pattern).name:
        raise InputError(f"--dataset {pattern!r} is no pattern within {folder}. Give one such as 'tomo_*.tif'.")
    matched = image_files(folder, pattern)
    views = _named(folder / Path(pattern).parent, Path(pattern).name) or _of_one_format(matched)
    if not views:
        found = series.split(image_files(folder))
        remedy = f"Try {_picking(folder, found)}" if found else "Leave out --dataset, or give the projections' folder"
        raise InputError(f"No image in {folder} matches {pattern!r}. {remedy}.")
    taken = series.split(views)
    notes = [f"The pattern matches several series, and all are taken as views: {_listed(taken)}."] * (len(taken) > 1)
    return _Choice(views, series.split(series.by_name(list(set(matched) - set(views)))), notes)


def _named(folder: Path, pattern: str) -> list[Path]:
    found = [each for each in series.split(image_files(folder)) if pattern in (each.pattern, Path(each.pattern).stem)]
    return max(found, key=lambda each: (-each.rank, each.length)).files if found else []


def _picking(folder: Path, found: list[Series]) -> str:
    longest = max(found, key=lambda each: each.length)
    return f"--dataset {shlex.quote((longest.files[0].parent.relative_to(folder) / longest.pattern).as_posix())}"


def _listed(found: list[Series]) -> str:
    return ", ".join(map(str, found[:_MOST_LISTED])) + f" and {len(found) - _MOST_LISTED} more" * (
        len(found) > _MOST_LISTED
    )


def _left_out(unused: list[Series], readings: Stack, is_calibrated: bool) -> str:
    note = f"Left out {_listed(unused)}, as not of the series of views."
    frames = (each for each in unused if each.length > 1 and _has_shape(each.files[0], readings.shape[-2:]))
    if not is_calibrated and (first := next(frames, None)):
        example = shlex.quote(str(first.files[0].parent / first.pattern))
        note += f" If some are flats or darks, give --flats or --darks their pattern, such as {example}."
    return note


def _of_one_format(files: list[Path]) -> list[Path]:
    """The files, without the previews and copies that are in another format."""
    found = series.split(files)
    rank = series.contenders(found)[0].rank if found else 0
    kept = {file for each in found if each.rank == rank for file in each.files}
    return [file for file in files if file in kept]


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"\d{2,}", " ", name))


def _common_words(files: list[Path]) -> set[str]:
    return set.intersection(*(set(_words(file.stem)) for file in files)) if files else set()


def _kind(name: str, sample: set[str] | None = None) -> str | None:
    """Which kind of calibration image a name marks, if any. The words of the `sample`'s name do not count."""
    if sample and any(map(_kind, sample)) and sample <= set(words := _words(name)):
        for word in sample:
            words.remove(word)
        name = " ".join(words)
    return next((kind for kind, mark in _CALIBRATION.items() if mark.search(name)), None)


def _by_kind(folders: list[Path], sample: set[str]) -> dict[str, list[Path]]:
    groups: dict[str, list[Path]] = {name: [] for name in _CALIBRATION}
    for folder in folders:
        for file in image_files(folder):
            if kind := _kind(file.stem, sample):
                groups[kind].append(file)
        for child in sorted(folder.iterdir()):
            if (kind := _kind(child.name, sample)) and child.is_dir():
                groups[kind] += image_files(child)
    return {name: group for name, group in groups.items() if group}


def _calibration(folders: set[Path], views: list[Path]) -> dict[str, list[Path]]:
    """The flats and darks that are in the views' own format, or else TIFFs. Other pictures are previews."""
    taken, groups = set(views), {}
    for name, group in _by_kind(sorted(folders), _common_words(views)).items():
        group = [file for file in dict.fromkeys(group) if file not in taken]
        alike = [file for file in group if file.suffix.lower() == views[0].suffix.lower() and not images.is_tiff(file)]
        groups[name] = alike or [file for file in group if images.is_tiff(file)]
    return {name: group for name, group in groups.items() if group}


def _beside(folder: Path, views: list[Path], shape: tuple[int, ...]) -> dict[str, list[Path]]:
    """Flats and darks in the folder above, if they are of this detector."""
    try:
        found = _calibration({folder.parent}, views)
    except OSError:
        return {}
    return {name: group for name, group in found.items() if group[0].parent != folder and _has_shape(group[0], shape)}


def _has_shape(file: Path, shape: tuple[int, ...]) -> bool:
    try:
        return images.held_by(file).shape[-2:] == shape
    except InputError:
        return False
