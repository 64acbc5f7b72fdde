"""TIFF: a sinogram, one view, or a stack of projections."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gmp_model.errors import InputError
from gmp_model.scans.stack import MOST_PIXELS, Stack, reading

SUFFIXES = (".tif", ".tiff")
_MOST_CHANNELS = 4
_LOSSY = (tifffile.COMPRESSION.OJPEG, tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.JPEG_LOSSY)


def read(path: Path, dataset: str | None) -> dict[str, Any]:
    """Where there are channels, `dataset` is the number of one."""
    with _opened(path) as file:
        series = file.series[0]
        axes, shape = _squeezed(series)
        if series.kind == "ome" and len(series) > len(file.pages):
            raise InputError(f"{path} is one file of a set. Give their folder.")
    # ImageJ calls any third axis a channel, unless it is told otherwise.
    if "C" not in axes or (len(shape) == 3 and shape[0] > _MOST_CHANNELS):
        return {"readings": pages(path)}
    count = shape[axes.index("C")]
    if dataset not in list(map(str, range(count))):
        raise InputError(f"{path} has {count} channels. Choose one with --dataset, from 0 to {count - 1}.")
    numbers = np.take(np.arange(math.prod(shape[:-2])).reshape(shape[:-2]), int(dataset or 0), axes.index("C")).ravel()
    stack = pages(path)

    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        return np.concatenate([stack[slice(at, at + 1), *window[1:]] for at in numbers[window[0]]])

    chosen = Stack.of(path, (numbers.size, *shape[-2:]), fetch)
    return {"readings": chosen if len(shape) > 3 else Stack.holding(path, np.asarray(chosen)[0])}


@contextmanager
def _opened(path: Path, **flags: Any) -> Iterator[tifffile.TiffFile]:
    """Open a TIFF, and refuse a truncated one. tifffile would only log that, and return the pages before the cut."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            raise ValueError(record.getMessage().split("> ")[-1])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse)
    try:
        with reading(path), tifffile.TiffFile(path, **flags) as file:
            yield file
    finally:
        logger.removeFilter(refuse)


def pages(path: Path) -> Stack:
    """One image, or all that this one file holds."""
    with _opened(path, is_ome=False) as file:
        series, count, page = file.series[0], len(file.pages), file.pages.first
        # Of a stack that lists its first image only and is cut short, tifffile hands over that image.
        if count == 1 and (stated := (file.imagej_metadata or {}).get("images", 1)) > 1 and series.size == page.size:
            raise ValueError(f"it should hold {stated} images")
        # Only an image that lies in the file as it is can be read in part.
        if page.size > MOST_PIXELS and (series.dataoffset is None or page.samplesperpixel > 1):
            raise InputError(
                f"{path} declares images of {page.imagelength} x {page.imagewidth} pixels, too many to unpack. "
                "Export them in grey with no compression, or a part of them."
            )
        # Writers take a stack of three or four images for the planes of one in colour, unless they are told.
        if page.samplesperpixel > 1 and (page.planarconfig == tifffile.PLANARCONFIG.CONTIG or _is_grey(page)):
            if not _is_grey(page):
                raise InputError(f"{path} is a colour image. Export the detector's grey values, in 16 or 32 bits.")
            if count == 1:
                return Stack.holding(path, _grey(page))
        elif len(file.series) == 1 and series.dataoffset is not None:
            return Stack.holding(path, _flattened(tifffile.memmap(path, mode="r", is_ome=False), series))
        elif count == 1 and page.samplesperpixel > 1:
            return Stack.holding(path, file.asarray())
        shape = page.imagelength, page.imagewidth

    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        with _opened(path, is_ome=False) as file:
            return np.stack([_grey(file.pages[n])[window[1:]].copy() for n in range(count)[window[0]]])

    if count == 1:
        return Stack.of(path, shape, lambda window: fetch((slice(None), *window))[0])
    return Stack.of(path, (count, *shape), fetch)


def is_lossy(path: Path) -> bool:
    with _opened(path, is_ome=False) as file:
        # JPEG of more than 12 bits is its lossless kind.
        return file.pages.first.compression in _LOSSY and file.pages.first.bitspersample <= 12


def _squeezed(series: tifffile.TiffPageSeries) -> tuple[str, tuple[int, ...]]:
    """The axes and the shape, without those of length one that lie outside an image."""
    kept = [(axis, size) for axis, size in zip(series.axes, series.shape, strict=True) if size > 1 or axis in "YX"]
    return "".join(axis for axis, _ in kept), tuple(size for _, size in kept)


def _flattened(array: np.ndarray, series: tifffile.TiffPageSeries) -> np.ndarray:
    axes, shape = _squeezed(series)
    return array.reshape(shape if len(shape) < 4 or "C" not in axes else (-1, *shape[-2:]))


def _grey(page: Any) -> np.ndarray:
    return page.asarray().take(0, page.axes.index("S")) if "S" in page.axes else page.asarray()


def _is_grey(page: Any) -> bool:
    colours = np.moveaxis(page.asarray(), page.axes.index("S"), 0)[:3]
    return len(colours) == 3 and bool((colours == colours[0]).all())
