"""A result as a value for each latent site of its NumPyro model."""

from typing import Any

import numpy as np
import xarray
from numpyro import handlers

from gmp_model import Channels
from inference.results import cell_draws
from inference.results.result import Result


def site_group(values: dict[str, np.ndarray], labels: np.ndarray, num_classes: int) -> xarray.Dataset:
    """One joint value of the sites, for a fit that has more of them than a result shows. `labels` are the cells'."""
    arrays = values | {"labels": cell_draws.packed(labels, num_classes)}
    return xarray.Dataset(
        {name: ([f"{name}_{axis}" for axis in range(array.ndim)], array) for name, array in arrays.items()}
    )


def site_values(result: Result) -> dict[str, np.ndarray]:
    model = result.model
    if "sites" in result.groups:
        values = {str(name): array.values for name, array in result.groups["sites"].items()}
        values["labels"] = cell_draws.unpacked(values["labels"], model.cells.shape).astype(int)
    else:
        values = _of_the_papers_sites(result)
    if model.known_labels is not None:
        values["inferred_labels"] = values["labels"][model.cells.repeated(model.known_labels) < 0]

    # The model says which of these are latent. The instrument's sites that a result lacks take a typical value.
    def choose(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["value"] is not None:
            return None
        value = values.get(site["name"])
        return np.broadcast_to(site["fn"].mean if value is None else value, site["fn"].shape())

    chosen = handlers.substitute(handlers.seed(model, 0), substitute_fn=choose)
    trace = handlers.trace(chosen).get_trace(np.asarray(result.data))
    own = {name: np.array(value) for name, value in result.attrs.get("unknowns", {}).get("sites", {}).items()}
    return own | {name: np.array(site["value"]) for name, site in trace.items() if _is_latent(site)}


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _of_the_papers_sites(result: Result) -> dict[str, np.ndarray]:
    """The last draw whose voxels were kept, or else the estimate. The noise's precisions are their means."""
    model, stored = result.model, result.groups.get("voxel_draws")
    means, stds, noise_std = result.class_means, result.class_stds, np.asarray(result.noise_std)
    volume, labels = np.asarray(result.estimate), np.asarray(result.labels)
    correlation = result.correlation
    if stored is not None and stored["labels"].shape[2:] == result.shape:
        last = stored.isel(chain=0, draw=-1)
        draw = result.groups["posterior"].isel(chain=0).sel(draw=last["draw"].item())
        volume, labels = last["volume"].values, last["labels"].values
        means, stds, noise_std = (draw[name].values for name in ("class_means", "class_stds", "noise_std"))
        correlation = draw["correlation"].values if "correlation" in draw else correlation
    unknown_stds = stds[np.isnan(model.known_stds)]
    noises = [_noise_sites(*own) for own in zip(result.channels, np.atleast_1d(noise_std), strict=True)]
    precisions, rate = noises[0]
    if isinstance(model.operator, Channels):
        each, rates = zip(*noises, strict=True)
        precisions, rate = model.operator.join(each) if precisions.ndim else np.array(each), np.array(rates)
    return {
        "labels": model.cells.repeated(labels).astype(int),
        "volume": volume,
        "inferred_class_means": means[np.isnan(model.known_means)],
        "inferred_class_precisions": (unknown_stds[:1] if model.physics else unknown_stds) ** -2.0,
        "correlation": correlation,
        "noise_precision": precisions,
        "noise_rate": rate,
    }


def _noise_sites(result: Result, std: float) -> tuple[np.ndarray, np.ndarray]:
    """The precisions and their rate, for one channel."""
    precisions, per_rate = np.asarray(result.noise_precisions), result.model.noise_variance_per_rate
    rate = std**2 * (result.model.priors.noise_shape if per_rate is None else 1 / per_rate)
    return np.where(np.isfinite(precisions) & (precisions > 0), precisions, std**-2.0), np.asarray(rate)
