"""Whole draws of the cells' labels, packed into bits, from which any property can be measured later."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray

from gmp_model import ResultWarning

GROUP = "cell_draws"


def packed(labels: np.ndarray, num_classes: int) -> np.ndarray:
    """(bit, byte): each bit of the labels in turn, for eight cells a byte."""
    return np.stack([np.packbits(labels & (1 << bit)) for bit in range(max((num_classes - 1).bit_length(), 1))])


def unpacked(bits: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    planes = np.unpackbits(bits, axis=-1, count=math.prod(shape))
    return sum((plane << bit for bit, plane in enumerate(planes[1:], 1)), start=planes[0]).reshape(shape)


def counted(labels: np.ndarray, num_classes: int) -> np.ndarray:
    """How many cells each class has. `numpy.bincount` would take eight bytes a cell."""
    return np.array([np.count_nonzero(labels == k) for k in range(num_classes)])


def cell_draws(bits: np.ndarray, draw_numbers: np.ndarray) -> xarray.Dataset:
    """`bits` are (chain, draw, bit, byte). `draw_numbers` says which of the parameters' draws each belongs to."""
    coords = {"chain": np.arange(len(bits)), "draw": draw_numbers}
    return xarray.Dataset({"labels": (("chain", "draw", "bit", "byte"), bits)}, coords)


def group_of(result: Any) -> str | None:
    """The group that holds whole draws of its labels, if any does."""
    return next((name for name in (GROUP, "voxel_draws") if name in result.groups), None)


def measure(result: Any, function: Callable[[np.ndarray], Any]) -> np.ndarray:
    if group_of(result):
        return np.array([function(shares) for shares in shares_of_draws(result)])
    message = "This result keeps no draws, so there is only the value at its mean shares, and no interval."
    warnings.warn(message, ResultWarning, stacklevel=3)
    return np.array([function(np.asarray(result.shares))])


def shares_of_draws(result: Any) -> Iterator[np.ndarray]:
    """Those of each kept draw, chain by chain, on the user's grid with the class axis last."""
    model, groups = result.model, result.groups
    stored = groups[group_of(result)]["labels"]
    for index in np.ndindex(stored.shape[:2]):
        labels = stored[index].values
        if GROUP in groups:
            yield model.cells.shares(unpacked(labels, model.cells.shape), model.num_classes)
        else:
            yield np.eye(model.num_classes, dtype=np.float32)[labels]
