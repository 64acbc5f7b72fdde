"""One ordinary result file, written slab by slab. Its large arrays get their room first, so any process can fill it."""

from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import xarray

from gmp_model.files import put_in_place, sync
from gmp_model.scans.on_disk import DiskArray
from inference.results.grid import centres
from inference.results.writing import OWN_GROUPS

_SPLIT = ("z", "row")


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


def finish(path: Path, part: xarray.DataTree, output: Path) -> None:
    """Add all but the large arrays of `part`, and give the file its name."""
    with h5netcdf.File(path, "a") as file:
        sizes = {dim: file.dimensions[dim].size for dim in part.coords}
        # Only now is the unit known.
        for name, variable in _large(part).items():
            file[name].attrs.update(variable.attrs)
    grid = {
        dim: xarray.Variable(dim, centres(sizes[dim], axis.attrs["spacing"]), axis.attrs, axis.encoding)
        for dim, axis in part.coords.items()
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
