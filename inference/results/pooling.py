"""Results of one model that are pooled as its chains."""

from typing import Any

import numpy as np
import xarray

from inference.results import cell_draws
from inference.results.posterior import Posterior
from inference.results.voxel_groups import voxel_diagnostics

_OF_CHAINS = "posterior", "sample_stats", cell_draws.GROUP, "voxel_draws"
_MEANS = "shares", "residuals", "class_means", "class_stds", "noise_std"
_MOMENTS = "label_probabilities", "conditional_means", "conditional_stds", *_MEANS

Arrays = dict[str, Any]


def arrays_of(fit: Posterior) -> Arrays:
    """Its moments, and as `group.name` the draws that it keeps whole, with its chains end to end."""
    traces = {
        f"{name}.{key}": each.values.reshape(-1, *each.shape[2:])
        for name, group in _kept_groups(fit).items()
        for key, each in group.items()
    }
    # It may be pooled with a fit whose granularity varies.
    held = {"posterior.granularity": np.full(len(traces["posterior.noise_std"]), fit.model.granularity)}
    return {name: getattr(fit, name) for name in _MOMENTS} | held | traces


def mixture(first: Arrays, second: Arrays, weight: float) -> Arrays:
    """The moments when the `second` has this `weight`, and the draws of both."""
    own, theirs = (1 - weight) * first["label_probabilities"], weight * second["label_probabilities"]
    part = np.divide(theirs, own + theirs, out=np.zeros_like(own), where=theirs > 0)
    step = second["conditional_means"] - first["conditional_means"]
    variances = (1 - part) * (first["conditional_stds"] ** 2 + part * step**2) + part * second["conditional_stds"] ** 2
    return {
        "label_probabilities": own + theirs,
        "conditional_means": first["conditional_means"] + part * step,
        "conditional_stds": np.sqrt(variances),
        # In this form, a value that is known stays exactly as it was given.
        **{name: first[name] + weight * (second[name] - first[name]) for name in _MEANS},
        **{name: np.concatenate([first[name], second[name]]) for name in first if name not in _MOMENTS},
    }


def with_as_many_chains(fit: Posterior, others: Arrays) -> Posterior:
    """The `others` get half the weight, and draws taken evenly from theirs fill as many chains as the fit has."""
    groups = {name: _doubled(group, name, others) for name, group in _kept_groups(fit).items()}
    if "voxel_draws" in groups:
        groups["voxel_diagnostics"] = voxel_diagnostics(*2 * [groups["voxel_draws"]["volume"].values])
    moments = mixture({name: getattr(fit, name) for name in _MOMENTS}, others, 0.5)
    shares, noise_std = moments.pop("shares"), float(moments.pop("noise_std"))
    mixed_shares = None if fit.mixed_shares is None else shares
    return fit.replace(**moments, mixed_shares=mixed_shares, noise_std=noise_std, groups=fit.groups | groups)


def _kept_groups(fit: Posterior) -> dict[str, xarray.Dataset]:
    kept = fit.groups[cell_draws.GROUP]["draw"].values
    renumbered = {"draw": np.arange(len(kept))}
    return {
        name: fit.groups[name].sel(draw=kept).assign_coords(renumbered) for name in _OF_CHAINS if name in fit.groups
    }


def _doubled(group: xarray.Dataset, name: str, others: Arrays) -> xarray.Dataset:
    def joined(own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        count = own.shape[0] * own.shape[1]
        return np.concatenate([own, theirs[np.arange(count) * len(theirs) // count].reshape(own.shape)])

    variables = {key: (each.dims, joined(each.values, others[f"{name}.{key}"])) for key, each in group.items()}
    return xarray.Dataset(variables, dict(group.coords) | {"chain": np.arange(2 * group.sizes["chain"])}, group.attrs)
