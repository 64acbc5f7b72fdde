"""Draws of the whole volume, each of which is one draw of every slab.

Slabs are sampled apart, but they share their errors: in the granularity, the blur and the place of edges. Draws that
were joined at random would average those away. So each slab's are put in the order in which its volumes rise and fall
most nearly with the pilot's. That leaves each slab's own posterior as it is.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray
from scipy.optimize import linear_sum_assignment

from inference.results import cell_draws
from inference.results.measuring.draws import drawn_cells
from inference.results.posterior import Posterior


def volumes(fit: Posterior, slices: slice) -> np.ndarray:
    """(chain, draw, class): how many voxels' worth of each class these slices hold, in each draw that was kept."""
    counts = [cell_draws.counted(labels, fit.model.num_classes) for labels in drawn_cells(fit, slices)]
    return np.reshape(counts, (*fit.groups[cell_draws.GROUP]["labels"].shape[:2], -1)) / fit.model.cells.count


def scores(fit: Posterior, slices: slice) -> np.ndarray:
    """(chain, draw, figure): the standard scores of the `volumes`, and last of the granularity."""
    draws = _kept_parameters(fit)
    granularity = draws.get("granularity", 0 * draws["noise_std"]).values
    figures = np.concatenate([volumes(fit, slices), granularity[..., None]], axis=-1)
    return (figures - figures.mean(axis=(0, 1))) / (figures.std(axis=(0, 1)) + 1e-9)


def aligned(fit: Posterior, own: np.ndarray, wanted: np.ndarray) -> Posterior:
    """With as many draws as there are `wanted` scores, in the order in which their `own` match those best.

    Of more draws, evenly spaced ones are taken. Of fewer, some are taken twice.
    """
    sample, (own, wanted) = wanted.shape[:2], (each.reshape(-1, each.shape[-1]) for each in (own, wanted))
    offered = np.arange(len(wanted)) * len(own) // len(wanted)
    order = offered[linear_sum_assignment(wanted @ own[offered].T, maximize=True)[1]]
    coords = {"chain": np.arange(sample[0]), "draw": np.arange(sample[1])}

    def in_order(group: xarray.Dataset) -> xarray.Dataset:
        arrays: dict[Any, Any] = {
            name: (each.dims, each.values.reshape(-1, *each.shape[2:])[order].reshape(*sample, *each.shape[2:]))
            for name, each in group.items()
        }
        return xarray.Dataset(arrays, dict(group.coords) | coords, group.attrs)

    groups = {"posterior": _kept_parameters(fit), cell_draws.GROUP: fit.groups[cell_draws.GROUP]}
    others = {name: group for name, group in fit.groups.items() if name == "instrument"}
    return fit.replace(groups=others | {name: in_order(group) for name, group in groups.items()})


def cells_in(fit: Posterior, slices: slice, layers: int) -> Iterator[np.ndarray]:
    """Of each draw, with so many `layers` of cells to a slice. A very thin slab has only one of its own."""
    repeats = layers // fit.model.cells.factors[0]
    return (labels.repeat(repeats, axis=0) if repeats > 1 else labels for labels in drawn_cells(fit, slices))


def _kept_parameters(fit: Posterior) -> xarray.Dataset:
    return fit.groups["posterior"].sel(draw=fit.groups[cell_draws.GROUP]["draw"].values)
