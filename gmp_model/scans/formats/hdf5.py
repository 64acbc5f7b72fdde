"""HDF5 files: Data Exchange, NeXus NXtomo, or plain named datasets."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.formats.variables import recognise
from gmp_model.scans.stack import Stack

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "micron": 1e-3, "microns": 1e-3, "nm": 1e-6}
_AXES = {"theta": "view", "y": "row", "x": "column"}
_PROJECTION, _FLAT, _DARK = 0, 1, 2


def read(path: Path, dataset: str | None) -> dict[str, Any]:
    with h5py.File(path) as file:
        items = datasets(file)
        keys = sorted((name for name in items if name.endswith("/image_key")), key=lambda n: "detector" not in n)
        if dataset is None and keys:
            return _nxtomo(path, file, keys[0])
        if dataset is None and "exchange" in file:
            dataset = "exchange/data"
        found = recognise(path, {name: lazy(path, item) for name, item in items.items()}, dataset)
        if dataset is not None and dataset.strip("/").startswith("exchange"):
            found |= _data_exchange(file, file[dataset])
        return found


def datasets(group: h5py.Group, prefix: str = "", depth: int = 8) -> dict[str, h5py.Dataset]:
    """Every numeric dataset by each of its names. Unlike `visititems`, this follows links."""
    found: dict[str, h5py.Dataset] = {}
    for name in group:
        item = group.get(name)
        if isinstance(item, h5py.Group) and depth:
            found |= datasets(item, f"{prefix}{name}/", depth - 1)
        elif isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc" and item.shape is not None:
            found[prefix + name] = item
    return found


def lazy(path: Path, item: h5py.Dataset, frames: np.ndarray | None = None) -> Stack:
    """The dataset, or some `frames` along its first axis, to be read when needed."""
    filename, name = item.file.filename, item.name

    def fetch(window: tuple[Any, ...]) -> np.ndarray:
        with h5py.File(filename) as file:
            return file[name][window if frames is None else (frames[window[0]], *window[1:])]

    return Stack.of(path, item.shape if frames is None else (frames.size, *item.shape[1:]), fetch)


def text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")).strip().lower()


def _data_exchange(file: h5py.File, data: h5py.Dataset) -> dict[str, Any]:
    found: dict[str, Any] = {"radians": _in_radians(data.parent.get("theta"))}
    axes = [_AXES.get(name, name) for name in text(data.attrs.get("axes")).split(":")]
    if sorted(axes) == sorted(_AXES.values()) and data.ndim == 3:
        found["axes"] = ",".join(axes)
    if text(data.attrs.get("units")) == "counts":
        found["counts"] = True
    # Only the size at the sample serves: the camera's own is before the optics.
    if pitch := _length(file.get("measurement/instrument/detector/actual_pixel_size_x")):
        found |= {"pixel_size": pitch, "unit": "mm"}
    return found


def _nxtomo(path: Path, file: h5py.File, key_name: str) -> dict[str, Any]:
    detector_name = key_name.rpartition("/")[0]
    entry_name = detector_name.removesuffix("/data").partition("/instrument")[0]
    detector, entry = file[detector_name], file[entry_name]
    keys, data = file[key_name][()].ravel(), detector.get("data", entry.get("data/data"))
    if not isinstance(data, h5py.Dataset):
        raise InputError(
            f"{path} has no dataset {detector_name}/data. If it is a link, put the file that it points to "
            "beside this one; otherwise name the projections with --dataset."
        )
    if data.shape[:1] != keys.shape or _PROJECTION not in keys:
        raise InputError(
            f"{path} has {keys.size} image keys, {np.sum(keys == _PROJECTION)} of them 0, for data "
            f"of shape {data.shape}. Export it again with one key a frame, 0 for a projection."
        )
    if "image_key_control" in detector:  # where alignment images are marked as -1
        keys = np.where(detector["image_key_control"][()].ravel() < 0, -1, keys)
    kinds = {"readings": _PROJECTION, "flats": _FLAT, "darks": _DARK}
    found: dict[str, Any] = {
        name: lazy(path, data, np.flatnonzero(keys == kind)) for name, kind in kinds.items() if kind in keys
    }
    if (rotation := entry.get("sample/rotation_angle", entry.get("data/rotation_angle"))) is not None:
        angles = rotation[()].ravel()
        found["angles"] = angles[keys == _PROJECTION] if angles.size == keys.size else angles
        found["radians"] = _in_radians(rotation)
    if pitch := _length(entry.get("sample/x_pixel_size")) or _length(detector.get("x_pixel_size")):
        found |= {"pixel_size": pitch, "unit": "mm"}
    return found


def _in_radians(item: h5py.Dataset | None) -> bool:
    return item is not None and text(item.attrs.get("units", item.attrs.get("unit"))).startswith("rad")


def _length(item: h5py.Dataset | None) -> float | None:
    """In millimetres. A length that states no unit is of no use."""
    if item is None:
        return None
    unit = text(item.attrs.get("units", item.attrs.get("unit")))
    factor = _MILLIMETRES.get(unit.replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u"), 0)
    length = factor * float(np.ravel(item[()])[0])
    return length if length > 0 else None
