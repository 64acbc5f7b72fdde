"""TIFF: a sinogram, a stack of projections, or a folder of them with flats and darks."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gmp_model.errors import InputError
from gmp_model.files import atomic_write
from gmp_model.scans.stack import Stack, reading

SUFFIXES = (".tif", ".tiff")
_CALIBRATION = {
    "flats": re.compile(r"flat|white|(?<![a-z])(refs?|ob|i0|io)(?![a-z])", re.IGNORECASE),
    "darks": re.compile(r"dark|(?<![a-z])(di|dc)(?![a-z])", re.IGNORECASE),
}
_PROJECTION_FOLDER = re.compile("proj|tomo|radio|data|sample", re.IGNORECASE)


def read(path: Path, dataset: str | None) -> dict[str, Any]:
    """In a folder, `dataset` is a pattern such as "tomo_*.tif" that picks the projections."""
    if not path.is_dir():
        return {"readings": _pages(path)}
    files = _files(path, "*")
    folders = [folder for folder in sorted(path.iterdir()) if folder.is_dir()]
    groups = {name: [file for file in files if mark.search(file.stem)] for name, mark in _CALIBRATION.items()}
    groups = {name: [] if len(group) == len(files) else group for name, group in groups.items()}
    groups["flats"] = [file for file in groups["flats"] if file not in groups["darks"]]
    views = [file for file in files if not any(file in group for group in groups.values())]
    for folder in folders:
        kind = next((name for name, mark in _CALIBRATION.items() if mark.search(folder.name)), None)
        if kind is not None:
            groups[kind] += _files(folder, "*")
        elif not views and _PROJECTION_FOLDER.search(folder.name):
            views = _files(folder, "*")
    views = views if dataset is None else _files(path, dataset)
    if not views:
        raise InputError(f"{path} holds no TIFF projections. Give their folder, or a pattern with --dataset.")
    series = sorted({re.sub(r"[-+]?\d+([.,]\d+)?", "*", file.name) for file in views})
    if dataset is None and len(series) > 1:
        raise InputError(
            f"{path} holds several series of TIFFs: {', '.join(series[:6])}. "
            f"Pick the projections with a pattern, such as --dataset '{series[0]}'."
        )
    found: dict[str, Any] = {name: _images(path, group) for name, group in groups.items() if group}
    return found | {"readings": _pages(views[0]) if len(views) == 1 else _images(path, views)}


def write_stack(path: Path, volume: np.ndarray, spacing: Sequence[float], unit: str) -> None:
    """An ImageJ TIFF. `spacing` is the voxel's size along each axis of `volume`."""
    metadata = {"axes": "ZYX"[-volume.ndim :], "unit": unit, "spacing": spacing[0]}
    with atomic_write(path) as scratch:
        tifffile.imwrite(scratch, volume, imagej=True, resolution=(1 / spacing[-1], 1 / spacing[-2]), metadata=metadata)


def _files(folder: Path, pattern: str) -> list[Path]:
    """In numeric order, so that 10 follows 9 and 1.5 follows 1.25."""
    files = [file for file in folder.glob(pattern) if file.suffix.lower() in SUFFIXES and file.name[0] != "."]

    def key(file: Path) -> list[Any]:
        parts = re.split(r"(\d+(?:\.\d+)?)", file.stem.lower())
        return [float(part) if index % 2 else part for index, part in enumerate(parts)]

    return sorted(files, key=key)


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """tifffile only logs that a stack is cut short, and would hand over the pages before the cut."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            raise ValueError(record.getMessage().split("> ")[-1])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse)
    try:
        with reading(path), tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(refuse)


def _pages(path: Path) -> Stack:
    with _opened(path) as file:
        series, count, page = file.series[0], len(file.pages), file.pages.first
        if page.samplesperpixel > 1 and page.planarconfig == tifffile.PLANARCONFIG.CONTIG:
            raise InputError(f"{path} is a colour image. Export the detector's grey values, in 16 or 32 bits.")
        if len(file.series) == 1 and series.dataoffset is not None:
            return Stack.holding(path, tifffile.memmap(path, mode="r").reshape(series.get_shape(squeeze=True)))
        if count == 1:
            return Stack.holding(path, file.asarray())

    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        with _opened(path) as file:
            return np.stack([file.pages[n].asarray()[window[1:]].copy() for n in range(count)[window[0]]])

    return Stack.of(path, (count, *page.shape), fetch)


def _images(folder: Path, files: list[Path]) -> Stack:
    """One image from each file; or, where the first holds several, all that they hold."""
    first = _pages(files[0])
    sources = [(file, 0) for file in files]
    if first.ndim == 3:
        sources = [(file, index) for file in files for index in range(len(_pages(file)))]

    def part(file: Path, index: int, window: tuple[slice, ...]) -> np.ndarray:
        pages = _pages(file)
        if pages.shape[first.ndim - 2 :] != first.shape[-2:]:
            raise InputError(
                f"{file} has shape {pages.shape}, but {files[0].name} has {first.shape}. "
                "Move images of another size out of the folder."
            )
        pages = pages.arranged(None, 0, 1) if pages.ndim == 2 else pages[index : index + 1]
        return np.array(pages[slice(None), *window])[0]

    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        return np.stack([part(file, index, window[1:]) for file, index in sources[window[0]]])

    return Stack.of(folder, (len(sources), *first.shape[-2:]), fetch)
