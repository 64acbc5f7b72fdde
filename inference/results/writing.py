"""Writing a result's netCDF file. docs/reference/result-format.md describes it."""

import math
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from gmp_model.files import atomic_write
from gmp_model.operators.storage import describe
from gmp_model.storage import describe_model, to_json
from inference.results.dims import CHANNEL_DIM, CLASS_DIM, data_dims, volume_dims
from inference.results.grid import coordinates
from inference.results.result import Result

FORMAT = "gauss-markov-potts result"
FORMAT_VERSION = 5
"""The newest. A result is written as the oldest version that holds it, which earlier releases open too."""

VOXEL_MAPS = ("mean", "std", "estimate", "labels")
MIXTURE = ("label_probabilities", "conditional_means", "conditional_stds")
OWN_GROUPS = ("observed_data", "constant_data", "measurements", "operator", "model")
_ATTENUATIONS = ("mean", "std", "estimate", "conditional_means", "conditional_stds", "class_means", "class_stds")


def save(posterior: Result, path: str | Path) -> None:
    tree = to_tree(posterior)
    with atomic_write(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", write_inherited_coords=False)


def bytes_to_write(operator: Any, num_classes: Any, has_shares: bool) -> int:
    """About the size of a result's file. "auto" counts as three classes."""
    per_voxel = 14 + 4 * (3 if num_classes == "auto" else num_classes) * (3 + has_shares) + 50 * has_shares
    return per_voxel * math.prod(operator.shape) + 20 * math.prod(operator.data_shape) + 10**6


def to_tree(posterior: Result, rows: slice | None = None) -> xarray.DataTree:
    """`rows` are the detector rows that `posterior` holds, if not all."""
    return xarray.DataTree.from_dict({"/": _root(posterior), **_own_groups(posterior, rows), **posterior.groups})


def _root(posterior: Result) -> xarray.Dataset:
    grid, first = volume_dims(len(posterior.shape)), (CHANNEL_DIM,) * posterior.model.has_channels
    dims = dict.fromkeys(VOXEL_MAPS, (*first, *grid)) | dict.fromkeys(MIXTURE, (*first, *grid, CLASS_DIM))
    dims |= {"labels": grid, "label_probabilities": (*grid, CLASS_DIM)}
    dims |= dict.fromkeys(("class_means", "class_stds"), (*first, CLASS_DIM))
    dims |= {"noise_std": first, "free_energy": ("sweep",)}
    variables: dict[str, Any] = {name: (own, getattr(posterior, name)) for name, own in dims.items()}
    settings, arrays = describe_model(posterior.model)
    has_variants = arrays or posterior.model.names_its_classes or posterior.model.axis_weights
    if posterior.mixed_shares is not None:
        variables["shares"] = (*grid, CLASS_DIM), posterior.mixed_shares
    attrs = {
        "format": FORMAT,
        "format_version": 5
        if "region" in posterior.attrs
        else 4
        if posterior.model.is_extended
        else 3
        if posterior.model.physics
        else 2
        if has_variants
        else 1,
        "library_version": version("gauss-markov-potts"),
        "engine": posterior.engine,
        "converged": int(posterior.converged),
        "stop_reason": posterior.stop_reason,
        "settings": to_json("settings", posterior.settings),
        "model": to_json("model", settings),
        "warnings": to_json("warnings", posterior.warnings),
        "attrs": to_json("attrs", posterior.attrs),
    }
    root = xarray.Dataset(variables, coordinates(posterior), attrs)
    # Only a scan's result has a unit, and its values are attenuations.
    if "unit" in posterior.attrs:
        for name in _ATTENUATIONS:
            root[name].attrs["units"] = f"1/{posterior.attrs['unit']}"
    return root


def _own_groups(posterior: Result, rows: slice | None) -> dict[str, xarray.Dataset]:
    model = posterior.model
    dims = data_dims(model.operator)
    settings, arrays = describe(model.operator)
    precisions = posterior.noise_precisions
    groups = {
        "observed_data": xarray.Dataset({"data": (dims, posterior.data)}),
        "measurements": xarray.Dataset(
            {
                "residuals": (dims, posterior.residuals),
                "noise_precisions": (("part", *dims)[len(dims) + 1 - precisions.ndim :], precisions),
            }
        ),
        "operator": _loose(arrays).assign_attrs(settings=to_json("operator", settings)),
    }
    if arrays := describe_model(model)[1]:
        groups["model"] = _loose(arrays)
    if model.noise_weights is not None:
        weights = model.relative_precisions if rows is None else model.relative_precisions[:, rows]
        groups["constant_data"] = xarray.Dataset({"noise_weights": (dims, weights)})
    return groups


def _loose(arrays: dict[str, np.ndarray]) -> xarray.Dataset:
    """Arrays that share no axes."""
    return xarray.Dataset(
        {name: ([f"{name}_{axis}" for axis in range(np.ndim(array))], array) for name, array in arrays.items()}
    )
