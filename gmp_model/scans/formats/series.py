"""Numbered image files: which of them form a series, in what order, and which are strays beside it."""

import glob
import itertools
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.formats import images, pictures

# A minus is a sign only where it follows no letter or digit.
_FIELD = re.compile(r"((?:(?<![a-z0-9])[-+])?\d+(?:[.,]\d+)?)", re.IGNORECASE)
# Calibrations and alignments seldom take more frames.
_SHORT = 32
# A series of this many images or fewer is never a scan.
FEW = 3


@dataclass(frozen=True)
class Series:
    """Files whose names differ only in their numbers."""

    files: list[Path]

    @cached_property
    def length(self) -> int:
        """The number of images, assuming that every file holds as many as the first."""
        try:
            first = images.held_by(self.files[0]) if images.is_tiff(self.files[0]) else None
        except InputError:
            first = None
        return len(self.files) * (len(first) if first is not None and first.ndim == 3 else 1)

    @cached_property
    def pattern(self) -> str:
        """The files' name, with a star for each number that changes."""
        columns = zip(*(_FIELD.split(file.stem) for file in self.files), strict=True)
        parts = ("*" if at % 2 and len(set(each)) > 1 else glob.escape(each[0]) for at, each in enumerate(columns))
        return re.sub(r"\*+", "*", "".join(parts)) + self.files[0].suffix

    @property
    def rank(self) -> int:
        """Where a scan is kept in two formats, the one of lower rank is the original."""
        return 0 if images.is_tiff(self.files[0]) else 1 + (self.files[0].suffix.lower() in pictures.JPEG_SUFFIXES)

    def __str__(self) -> str:
        return f"{self.pattern} ({len(self.files)} files)" if len(self.files) > 1 else self.files[0].name


def is_stray(length: int, beside: int) -> bool:
    """Whether `length` images are too few to be the scan, if another series has `beside` images."""
    return length <= min(beside / 4, max(_SHORT, beside / 20))


def contenders(found: list[Series]) -> list[Series]:
    """The series that may be the scan, the longest first."""
    longest = max((each.length for each in found), default=0)
    # Slices and previews in a lesser format may far outnumber the views.
    original = [each for each in found if each.rank == 0 and each.length > _SHORT / 3]
    longest = max((each.length for each in original), default=longest)
    kept = [each for each in found if not is_stray(each.length, longest)]
    best = min((each.rank for each in kept), default=0)
    return sorted((each for each in kept if each.rank == best), key=lambda each: -each.length)


def by_name(files: list[Path]) -> list[Path]:
    """In numeric order, so that 10 follows 9 and 1.5 follows 1.25."""

    def key(file: Path) -> list[Any]:
        return [_value(part) if at % 2 else part for at, part in enumerate(_FIELD.split(file.stem.lower()))]

    return sorted(sorted(files), key=key)


def split(files: list[Path]) -> list[Series]:
    alike = defaultdict(list)
    for file in files:
        alike[*_FIELD.split(file.stem.lower())[::2], images.is_tiff(file) or file.suffix.lower()].append(file)
    return [Series(part) for group in alike.values() for part in _by_numbering(group)]


def _by_numbering(files: list[Path]) -> list[list[Path]]:
    """Split files with similar names where their numbering shows that a few do not belong to the series."""
    columns = list(zip(*(_FIELD.findall(file.stem) for file in files), strict=True))
    whole = [column for column in columns if all(field.isdecimal() for field in column)]
    counters = [column for column in whole if _is_counter(column)]
    # Runs that each count from the start, and numbers that lack the series' leading zeros.
    markings: list[Any] = [] if counters or len(whole) < len(columns) else [*whole]
    for column in whole:
        if width := max((len(field) for field in column if field[0] == "0"), default=0):
            markings.append([len(field) < width for field in column])
    for marks in markings:
        (usual, most), *others = Counter(marks).most_common()
        kept = [at for at, mark in enumerate(marks) if mark == usual]
        if others and is_stray(others[0][1], most) and any(_is_counter([each[at] for at in kept]) for each in whole):
            parts = [[file for file, mark in zip(files, marks, strict=True) if mark == own] for own in Counter(marks)]
            return [each for part in parts for each in _by_numbering(part)]
    if len(counters) == 1 and (far := _far_off([int(field) for field in counters[0]])):
        return [[file for at, file in enumerate(files) if at not in far], *([files[at]] for at in far)]
    return [files]


def _is_counter(fields: Any) -> bool:
    return len(set(map(int, fields))) == len(fields)


def _far_off(numbers: list[int]) -> list[int]:
    """The indices of the few numbers that lie far outside a sequence that mostly rises by one."""
    ordered = sorted(numbers)
    steps = [after - before for before, after in itertools.pairwise(ordered)]
    if steps.count(1) <= 0.7 * len(steps):
        return []
    ends = [0, *(at + 1 for at, step in enumerate(steps) if step > len(numbers) / 2), len(numbers)]
    run = max((ordered[start:stop] for start, stop in itertools.pairwise(ends)), key=len)
    far = [at for at, number in enumerate(numbers) if not run[0] <= number <= run[-1]]
    return far if len(far) <= FEW and is_stray(len(far), len(run)) else []


def _value(field: str) -> float:
    return float(field.replace(",", "."))


def in_order(files: list[Path]) -> tuple[list[Path], dict[str, Any]]:
    """The files in the order of the counter in their names, and any angles or gaps that the names show."""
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
    # Numbers that mostly skip are times or rounded angles, and not a counter.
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
