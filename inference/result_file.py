"""The result's netCDF file. docs/result-format.md describes it."""

import dataclasses
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from gmp_model import GaussMarkovPotts, InputError, Priors
from gmp_model.files import atomic_write
from gmp_model.operators.storage import describe, rebuild
from inference.dims import CLASS_DIM, data_dims, volume_dims
from inference.posterior import Posterior

FORMAT = "gauss-markov-potts result"
FORMAT_VERSION = 1

_VOXEL_MAPS = ("mean", "std", "estimate", "labels")
_MIXTURE = ("label_probabilities", "conditional_means", "conditional_stds")
_OWN_GROUPS = ("observed_data", "constant_data", "measurements", "operator")


def save(posterior: Posterior, path: str | Path) -> None:
    tree = to_tree(posterior)
    with atomic_write(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", write_inherited_coords=True)


def to_tree(posterior: Posterior, rows: slice | None = None) -> xarray.DataTree:
    """`rows` are the detector rows that `posterior` holds, if not all."""
    return xarray.DataTree.from_dict({"/": _root(posterior), **_own_groups(posterior, rows), **posterior.groups})


def load(path: str | Path) -> Posterior:
    """Read a result that `Posterior.save` or the `gmp` command wrote."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the name of the result.")
    try:
        with xarray.open_datatree(path, engine="h5netcdf", phony_dims="access") as tree:
            _check_format(path, tree.attrs)
            groups = {name: group.to_dataset().load() for name, group in tree.children.items()}
            return _posterior(tree.to_dataset().drop_vars(_VOXEL_MAPS).load(), groups)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"Cannot read {path} as a result: it is damaged, cut short or another kind of file ({error}). "
            "Copy it again, or give a file that gmp or Posterior.save wrote."
        ) from error


def _check_format(path: str | Path, attrs: dict[Any, Any]) -> None:
    if attrs.get("format") != FORMAT:
        raise InputError(f"{path} is not a result. Give a file that gmp or Posterior.save wrote.")
    if attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {attrs['format_version']}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade gauss-markov-potts."
        )


def _root(posterior: Posterior) -> xarray.Dataset:
    grid = volume_dims(posterior.mean.ndim)
    variables: dict[str, Any] = {name: (grid, getattr(posterior, name)) for name in _VOXEL_MAPS}
    variables |= {name: ((*grid, CLASS_DIM), getattr(posterior, name)) for name in _MIXTURE}
    variables |= {name: (CLASS_DIM, getattr(posterior, name)) for name in ("class_means", "class_stds")}
    variables |= {"noise_std": posterior.noise_std, "free_energy": ("sweep", posterior.free_energy)}
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "library_version": version("gauss-markov-potts"),
        "engine": posterior.engine,
        "converged": int(posterior.converged),
        "stop_reason": posterior.stop_reason,
        "settings": to_json("settings", posterior.settings),
        "model": to_json("model", model_settings(posterior.model)),
        "attrs": to_json("attrs", posterior.attrs),
    }
    return xarray.Dataset(variables, attrs=attrs)


def _own_groups(posterior: Posterior, rows: slice | None) -> dict[str, xarray.Dataset]:
    model = posterior.model
    dims = data_dims(model.operator)
    settings, arrays = describe(model.operator)
    precisions = posterior.noise_precisions
    groups = {
        "observed_data": xarray.Dataset({"data": (dims, posterior.data)}),
        "measurements": xarray.Dataset(
            {
                "residuals": (dims, posterior.residuals),
                "noise_precisions": (dims[: precisions.ndim], precisions),
            }
        ),
        "operator": xarray.Dataset(
            {name: ([f"{name}_{axis}" for axis in range(np.ndim(array))], array) for name, array in arrays.items()},
            attrs={"settings": to_json("operator", settings)},
        ),
    }
    if model.noise_weights is not None:
        weights = model.relative_precisions if rows is None else model.relative_precisions[:, rows]
        groups["constant_data"] = xarray.Dataset({"noise_weights": (dims, weights)})
    return groups


def _posterior(root: xarray.Dataset, groups: dict[str, xarray.Dataset]) -> Posterior:
    arrays = {str(name): array.values for name, array in groups["operator"].items()}
    operator = rebuild(json.loads(groups["operator"].attrs["settings"]), arrays)
    settings = json.loads(root.attrs["model"])
    settings["priors"] = Priors(**settings["priors"])
    if "constant_data" in groups:
        settings["noise_weights"] = groups["constant_data"]["noise_weights"].values
    return Posterior(
        model=GaussMarkovPotts(operator, **settings),
        data=groups["observed_data"]["data"].values,
        residuals=groups["measurements"]["residuals"].values,
        noise_precisions=groups["measurements"]["noise_precisions"].values,
        noise_std=float(root["noise_std"]),
        engine=root.attrs["engine"],
        converged=bool(root.attrs["converged"]),
        stop_reason=root.attrs["stop_reason"],
        settings=json.loads(root.attrs["settings"]),
        attrs=json.loads(root.attrs["attrs"]),
        groups={name: group for name, group in groups.items() if name not in _OWN_GROUPS},
        **{name: root[name].values for name in (*_MIXTURE, "class_means", "class_stds", "free_energy")},
    )


def model_settings(model: GaussMarkovPotts) -> dict[str, Any]:
    stored_apart = ("operator", "noise_weights")
    return {
        field.name: getattr(model, field.name) for field in dataclasses.fields(model) if field.name not in stored_apart
    }


def to_json(name: str, value: Any) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return np.where(item != item, np.array(None), item).tolist()
        if isinstance(item, Priors):
            return dataclasses.asdict(item)
        if isinstance(item, Path):
            return str(item)
        raise InputError(f"Cannot store a {type(item).__name__} in the result's {name}. Use numbers, text or lists.")

    return json.dumps(value, default=plain)
