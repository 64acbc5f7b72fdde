"""The datasets of an HDF5 file, through its links, as stacks, text and lengths."""

import os
from pathlib import Path
from typing import Any, TypeGuard

import h5py
import hdf5plugin  # noqa: F401 - registers the compression filters that detectors use
import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.stack import Stack
from gmp_model.scans.units import millimetres


def members(group: h5py.Group, prefix: str = "", above: tuple = ()) -> dict[str, Any]:
    """Every dataset and broken link, by each of its names. Unlike `visititems`, this follows links."""
    found: dict[str, Any] = {}
    for name in group:
        item = group.get(name)
        if not isinstance(item, h5py.Group):
            found[prefix + name] = group.get(name, getlink=True) if item is None else item
        elif len(above) < 8 and item not in (*above, group):
            found |= members(item, f"{prefix}{name}/", (*above, group))
    return found


def is_numeric(item: Any) -> TypeGuard[h5py.Dataset]:
    return isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc" and item.shape is not None


def lazy(path: Path, item: h5py.Dataset, frames: np.ndarray | None = None) -> Stack:
    """The dataset, or some `frames` along its first axis, to be read when needed."""
    filename, name = item.file.filename, item.name

    def fetch(window: tuple[Any, ...]) -> np.ndarray:
        with h5py.File(filename) as file:
            check_sources(path, file[name])
            return file[name][window if frames is None else (frames[window[0]], *window[1:])]

    return Stack.of(path, item.shape if frames is None else (frames.size, *item.shape[1:]), fetch)


def check_sources(path: Path, item: h5py.Dataset) -> None:
    """Refuse a virtual dataset with missing sources, which HDF5 would silently read as zeros."""
    folders = Path(item.file.filename).parent, Path(), Path(os.environ.get("HDF5_VDS_PREFIX", ""))
    for source in {source.file_name for source in item.virtual_sources()} - {"."} if item.is_virtual else ():
        places = [folder / name for folder in folders for name in (source, Path(source).name)]
        if "%" not in source and not any(place.is_file() for place in places):
            raise InputError(f"{path} takes some of its frames from {source}, which is missing. Put that file back.")


def text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")).strip()


def unit_of(item: Any) -> str:
    return text(item.attrs.get("units", item.attrs.get("unit"))).lower() if isinstance(item, h5py.Dataset) else ""


def number(item: Any) -> float | None:
    """The first value, if it is a finite number."""
    if not is_numeric(item) or not item.size or item.dtype.kind == "c":
        return None
    return value if np.isfinite(value := float(item[(0,) * item.ndim])) else None


def length(item: Any) -> float | None:
    """A length in millimetres, without its sign. A length that states no unit is ignored."""
    return abs((number(item) or 0) * (millimetres(unit_of(item)) or 0)) or None
