"""Reading a result's netCDF file."""

import json
from pathlib import Path
from typing import Any

import xarray

from gmp_model import InputError
from gmp_model.operators.storage import rebuild
from gmp_model.storage import rebuild_model
from inference.results.posterior import Posterior
from inference.results.writing import FORMAT, FORMAT_VERSION, MIXTURE, OWN_GROUPS, VOXEL_MAPS


def load(path: str | Path) -> Posterior:
    """Read a result that `Posterior.save` or the `gmp` command wrote."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the name of the result.")
    try:
        with xarray.open_datatree(path, engine="h5netcdf", phony_dims="access") as tree:
            _check_format(path, tree.attrs)
            groups = {name: group.to_dataset().load() for name, group in tree.children.items()}
            return _posterior(tree.to_dataset().drop_vars(VOXEL_MAPS).load(), groups)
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


def _posterior(root: xarray.Dataset, groups: dict[str, xarray.Dataset]) -> Posterior:
    def arrays(*names: str) -> dict[str, Any]:
        return {str(key): array.values for name in names if name in groups for key, array in groups[name].items()}

    operator = rebuild(json.loads(groups["operator"].attrs["settings"]), arrays("operator"))
    return Posterior(
        model=rebuild_model(operator, json.loads(root.attrs["model"]), arrays("constant_data", "model")),
        data=groups["observed_data"]["data"].values,
        residuals=groups["measurements"]["residuals"].values,
        noise_precisions=groups["measurements"]["noise_precisions"].values,
        noise_std=float(root["noise_std"]),
        engine=root.attrs["engine"],
        converged=bool(root.attrs["converged"]),
        stop_reason=root.attrs["stop_reason"],
        settings=json.loads(root.attrs["settings"]),
        attrs=json.loads(root.attrs["attrs"]),
        warnings=tuple(json.loads(root.attrs.get("warnings", "[]"))),
        mixed_shares=root["shares"].values if "shares" in root else None,
        groups={name: group for name, group in groups.items() if name not in OWN_GROUPS},
        **{name: root[name].values for name in (*MIXTURE, "class_means", "class_stds", "free_energy")},
    )
