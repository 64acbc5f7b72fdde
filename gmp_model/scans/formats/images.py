"""Image files of any kind, alone or as one stack."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.errors import InputError, ResultWarning
from gmp_model.scans.formats import pictures, tiff
from gmp_model.scans.stack import Stack

SUFFIXES = (*tiff.SUFFIXES, *pictures.SUFFIXES)


def is_tiff(file: Path) -> bool:
    return file.suffix.lower() in tiff.SUFFIXES


def read(path: Path, dataset: str | None) -> dict[str, Any]:
    found = tiff.read(path, dataset) if is_tiff(path) else {"readings": pictures.picture(path)}
    return found | {"notes": losses([path])}


def held_by(file: Path) -> Stack:
    """One image, or all that this one file holds."""
    return tiff.pages(file) if is_tiff(file) else pictures.picture(file)


def losses(files: list[Path]) -> list[str]:
    """Warns if any of these files lost detail to its compression, and gives a note of it for the record."""
    lossy = next((file for file in files if (tiff if is_tiff(file) else pictures).is_lossy(file)), None)
    if lossy is None:
        return []
    warnings.warn(
        f"{lossy.name} has lossy compression, which alters the readings and smooths their noise, so attenuations "
        "may be off and error bars too narrow. Export the scan as TIFF or PNG without loss, if you can.",
        ResultWarning,
        stacklevel=2,
    )
    return [f"{lossy.name} has lossy compression."]


def stacked(folder: Path, files: list[Path]) -> Stack:
    """One image from each file; or, where the first holds several, all that they hold."""
    first = held_by(files[0])
    sources = [(file, 0) for file in files]
    if first.ndim == 3:
        sources = [(file, index) for file in files for index in range(len(held_by(file)))]

    def part(file: Path, index: int, window: tuple[slice, ...]) -> np.ndarray:
        own = held_by(file)
        if own.shape[first.ndim - 2 :] != first.shape[-2:]:
            raise InputError(
                f"{file} has shape {own.shape}, but {files[0].name} has {first.shape}. "
                "Move images of another size out of the folder."
            )
        own = own.arranged(None, 0, 1) if own.ndim == 2 else own[index : index + 1]
        return np.array(own[slice(None), *window])[0]

    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        return np.stack([part(file, index, window[1:]) for file, index in sources[window[0]]])

    return Stack.of(folder, (len(sources), *first.shape[-2:]), fetch)
