"""Reading a result's netCDF file."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from gmp_model import InputError
from gmp_model.lazy import LazyArray
from gmp_model.operators.storage import rebuild
from gmp_model.storage import rebuild_model
from inference.results.channels import ChannelsPosterior
from inference.results.dims import CHANNEL_DIM, CLASS_DIM
from inference.results.posterior import Posterior
from inference.results.writing import FORMAT, FORMAT_VERSION, MIXTURE, OWN_GROUPS, VOXEL_MAPS
from inference.runtime import memory

# Of the memory. What is made from a result takes as much again, and the libraries need their part.
_MOST_HELD = 1 / 8


def load(path: str | Path, lazy: bool | None = None) -> Posterior:
    """Read a result that `Posterior.save` or the `gmp` command wrote.

    Args:
        path: the result's file.
        lazy: whether arrays of the grid's or the data's size stay on disk, and the file open. Slicing one then reads
            just that part, and `np.asarray` all of it. By default they do if they exceed an eighth of the memory.
            A result with several channels is always read whole.
    """
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the name of the result.")
    with _reading(path), ExitStack() as closing:
        tree = closing.enter_context(
            xarray.open_datatree(path, engine="h5netcdf", phony_dims="access", cache=False, decode_times=False)
        )
        _check_format(path, tree.attrs)
        root = tree.to_dataset()
        groups = {name: group.to_dataset(inherit=False) for name, group in tree.children.items()}
        is_lazy = tree.nbytes > _MOST_HELD * memory.available_bytes() if lazy is None else lazy
        if not is_lazy or CHANNEL_DIM in root.dims:
            return _posterior(root, {name: group.load() for name, group in groups.items()}, lambda array: array.values)
        groups["posterior"].load()
        posterior = _posterior(root, groups, partial(_on_disk, path))
        # These would otherwise be worked out from the mixture at each reading.
        vars(posterior).update({name: _on_disk(path, root[name]) for name in VOXEL_MAPS})
        closing.pop_all()
        return posterior


@contextmanager
def _reading(path: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"Cannot read {path} as a result: it is damaged, cut short or another kind of file ({error}). "
            "Copy it again, or give a file that gmp or Posterior.save wrote."
        ) from error


def _on_disk(path: str | Path, array: xarray.DataArray) -> Any:
    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        # HDF5 is slow to skip single values, so the last axis is read in one run, and the classes' axis whole.
        inner = max(len(window) - 1 - (array.dims[-1] == CLASS_DIM), 0)
        run, steps = slice(window[inner].start, window[inner].stop), slice(None, None, window[inner].step)
        with _reading(path):
            values: Any = array.variable[*window[:inner], run].values
        return np.ascontiguousarray(values[..., steps, *window[inner + 1 :]])

    return LazyArray(array.shape, array.dtype, fetch) if array.ndim else array.values


def _check_format(path: str | Path, attrs: dict[Any, Any]) -> None:
    if attrs.get("format") != FORMAT:
        raise InputError(f"{path} is not a result. Give a file that gmp or Posterior.save wrote.")
    if attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {attrs['format_version']}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade gauss-markov-potts."
        )


def _posterior(root: xarray.Dataset, groups: dict[str, xarray.Dataset], large: Callable[[Any], Any]) -> Posterior:
    """`large` reads an array of the grid's or the data's size."""

    def arrays(name: str, read: Callable[[Any], Any] = np.asarray) -> dict[str, Any]:
        return {str(key): read(array) for key, array in groups.get(name, {}).items()}

    operator = rebuild(json.loads(groups["operator"].attrs["settings"]), arrays("operator"))
    model = rebuild_model(operator, json.loads(root.attrs["model"]), arrays("constant_data", large) | arrays("model"))
    return (ChannelsPosterior if model.has_channels else Posterior)(
        model=model,
        data=large(groups["observed_data"]["data"]),
        residuals=large(groups["measurements"]["residuals"]),
        noise_precisions=large(groups["measurements"]["noise_precisions"]),
        noise_std=root["noise_std"].values if model.has_channels else float(root["noise_std"]),
        engine=root.attrs["engine"],
        converged=bool(root.attrs["converged"]),
        stop_reason=root.attrs["stop_reason"],
        settings=json.loads(root.attrs["settings"]),
        attrs=json.loads(root.attrs["attrs"]),
        warnings=tuple(json.loads(root.attrs.get("warnings", "[]"))),
        mixed_shares=large(root["shares"]) if "shares" in root else None,
        groups={name: group for name, group in groups.items() if name not in OWN_GROUPS},
        **{name: large(root[name]) for name in MIXTURE},
        **{name: root[name].values for name in ("class_means", "class_stds", "free_energy")},
    )
