"""MATLAB files, old and v7.3, with structs searched to any depth."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gmp_model.scans.formats import hdf5_items as hdf5
from gmp_model.scans.formats.variables import recognise
from gmp_model.scans.stack import Stack

_LONGEST_TEXT = 2**20


def read(path: Path, dataset: str | None) -> dict[str, Any]:
    if not h5py.is_hdf5(path):
        from scipy.io import loadmat

        return recognise(path, dict(_flatten(path, loadmat(path, simplify_cells=True))), dataset)
    with h5py.File(path) as file:
        variables = {
            name: _from_v73(path, item)
            for name, item in hdf5.members(file).items()
            if name[0] != "#" and hdf5.is_numeric(item)
        }
    return recognise(path, variables, dataset)


def _flatten(path: Path, struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flatten(path, value, f"{prefix}{name}/")
        elif isinstance(value, str):
            yield prefix + name, value
        elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "biufc":
            yield prefix + name, Stack.holding(path, np.asarray(value))


def _from_v73(path: Path, item: h5py.Dataset) -> Any:
    if hdf5.text(item.attrs.get("MATLAB_class")) == "char" and item.size <= _LONGEST_TEXT:
        return item[()].astype("<u2").tobytes().decode("utf-16-le", "replace")
    if item.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    # MATLAB stores its arrays in Fortran order.
    return hdf5.lazy(path, item).arranged(*reversed(range(item.ndim)))
