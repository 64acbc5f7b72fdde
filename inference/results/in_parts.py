"""One ordinary result file, written slab by slab. Its large arrays get their room first, so any process can fill it."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray

from gmp_model.files import put_in_place, sync
from gmp_model.scans.on_disk import DiskArray
from inference.results import cell_draws
from inference.results.grid import centres, middle_of
from inference.results.writing import OWN_GROUPS

_SPLIT = ("z", "row")
_DRAWS = f"{cell_draws.GROUP}/labels"


def reserve(path: Path, part: xarray.DataTree, operator: Any) -> None:
    """Room for the whole of each array that `part` has a slab of."""
    sizes = {"z": operator.shape[0], "row": operator.data_shape[1]}
    with h5netcdf.File(path, "w") as file:
        for name, variable in _large(part).items():
            where, _, own = name.rpartition("/")
            group = file if not where else file[where] if where[1:] in file else file.create_group(where)
            for dim, size in variable.sizes.items():
                if dim not in group.dimensions:
                    group.dimensions[dim] = sizes.get(str(dim), size)
            # HDF5 gives an array its room when the first value is written.
            group.create_variable(own, variable.dims, variable.dtype, fill_time="never")[(-1,) * variable.ndim] = 0


def write_part(path: Path, part: xarray.DataTree, slices: slice, rows: slice, kept: dict | None = None) -> None:
    """To these `slices` and `rows` of the file go those of `part` that are `kept`, by default all."""
    variables = _large(part)
    with h5py.File(path, locking=False) as file:
        places = {name: (file[name].shape, file[name].dtype, file[name].id.get_offset()) for name in variables}
    for name, variable in variables.items():
        window = slices if "z" in variable.dims else (slice(None), rows)
        DiskArray(path, *places[name])[window] = variable.isel(kept, missing_dims="ignore")
    sync(path)


def reserve_draws(path: Path, part: xarray.Dataset, num_cells: int) -> None:
    """Room for as many draws as `part` has, of so many cells."""
    labels = part["labels"]
    with h5netcdf.File(path, "a") as file:
        group = file.create_group(cell_draws.GROUP)
        group.dimensions = dict(labels.sizes) | {"byte": -(-num_cells // 8)}
        for dim in ("chain", "draw"):
            group.create_variable(dim, (dim,), data=np.arange(labels.sizes[dim]))
        group.create_variable("labels", labels.dims, labels.dtype, fill_time="never")[(-1,) * labels.ndim] = 0


def write_draws(path: Path, draws: Iterable[np.ndarray], first_cell: int, num_classes: int) -> np.ndarray:
    """The labels of a run of cells in each draw. Returns the bits of any first byte that the run before it shares."""
    with h5py.File(path, locking=False) as stored:
        offset, length = stored[_DRAWS].id.get_offset(), stored[_DRAWS].shape[-1]
    skipped, shared = int(first_cell % 8 > 0), list[int]()
    with path.open("rb+") as file:
        for labels in draws:
            for plane in cell_draws.packed(np.pad(labels.ravel(), (first_cell % 8, 0)), num_classes):
                file.seek(offset + len(shared) * length + first_cell // 8 + skipped)
                file.write(plane[skipped:].data)
                shared.append(plane[0] * skipped)
    sync(path)
    return np.array(shared, np.uint8)


def join_draws(path: Path, shared: dict[int, np.ndarray]) -> None:
    """Once all runs of cells are written, add the bits that `write_draws` returned for each first cell."""
    with h5py.File(path, "a", locking=False) as file:
        for first_cell, bits in shared.items():
            if bits.any():
                file[_DRAWS][..., first_cell // 8] |= bits.reshape(file[_DRAWS].shape[:-1])


def finish(path: Path, part: xarray.DataTree, output: Path, middle: np.ndarray | None = None) -> None:
    """Add all but the large arrays of `part`, and give the file its name. `middle` is as `middle_of` gives it."""
    with h5netcdf.File(path, "a") as file:
        sizes = {dim: file.dimensions[dim].size for dim in part.coords}
        # Only now is the unit known.
        for name, variable in _large(part).items():
            file[name].attrs.update(variable.attrs)
    origin = middle_of(tuple(sizes.values()), {}) if middle is None else middle
    grid = {
        dim: xarray.Variable(dim, centres(sizes[dim], axis.attrs["spacing"], at), axis.attrs, axis.encoding)
        for (dim, axis), at in zip(part.coords.items(), origin, strict=True)
    }
    for node in part.subtree:
        group = node.to_dataset(inherit=False)
        if node.is_root or node.name in OWN_GROUPS:
            group = group.drop_dims(_SPLIT, errors="ignore")
        group = group.assign_coords(grid) if node.is_root else group
        group.to_netcdf(path, "a", group=node.path, engine="h5netcdf")
    put_in_place(path, output)


def _large(part: xarray.DataTree) -> dict[str, xarray.Variable]:
    return {
        f"{node.path.rstrip('/')}/{name}": array.variable
        for node in part.subtree
        for name, array in node.data_vars.items()
        if (node.is_root or node.name in OWN_GROUPS) and set(_SPLIT) & set(array.dims)
    }
