"""A material's shares in any box of the grid: their mean, and those of each kept draw."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from gmp_model.cells import Cells
from gmp_model.lazy import slabs
from inference.results import cell_draws
from inference.results.result import Result, checked_material

Box = tuple[slice, ...]
Function = TypeVar("Function", bound=Callable[..., Any])


def count_draws(result: Result) -> int:
    group = cell_draws.group_of(result)
    return 0 if group is None else math.prod(result.groups[group]["labels"].shape[:2])


def air_of(result: Result) -> int:
    """The class that attenuates least."""
    return int(result.class_means.argmin())


def classes_of(result: Result, material: int | None) -> list[int]:
    """That one, or by default all but air."""
    if material is not None:
        return [checked_material(result, material)]
    return [k for k in range(result.model.num_classes) if k != air_of(result)]


def mean_share(result: Result, classes: Sequence[int], box: Box) -> np.ndarray:
    """How much of each voxel these classes fill together. The `box` may leave out the last axes."""
    shares = result.shares[box]
    return sum((shares[..., k] for k in classes), start=np.zeros(shares.shape[:-1], np.float32))


def drawn_cells(result: Result, planes: slice) -> Iterator[np.ndarray]:
    """For each kept draw, the labels of the cells in these planes of voxels."""
    if (group := cell_draws.group_of(result)) is None:
        return
    stored, cells = result.groups[group]["labels"].variable, cells_of(result)
    first, last = (cells.factors[0] * each for each in planes.indices(result.shape[0])[:2])
    plane = math.prod(cells.shape[1:])
    for index in np.ndindex(stored.shape[:2]):
        if group == cell_draws.GROUP:
            bits = stored[*index, :, first * plane // 8 : -(-last * plane // 8)].values
            labels = cell_draws.unpacked(bits, (8 * bits.shape[1],))[first * plane % 8 :]
            yield labels[: (last - first) * plane].reshape(-1, *cells.shape[1:])
        else:
            yield stored[*index, first:last].values


def cells_of(result: Result) -> Cells:
    """Those on which the draws are kept."""
    is_fine = cell_draws.group_of(result) == cell_draws.GROUP
    return result.model.cells if is_fine else Cells(result.shape, (1,) * len(result.shape))


def drawn_counts(result: Result, classes: Sequence[int], box: Box) -> Iterator[np.ndarray]:
    """For each kept draw, how many cells of each voxel in the `box` have one of these classes."""
    cells = cells_of(result)
    spans = [each.indices(size) for each, size in zip(box, result.shape, strict=False)]
    within = [slice(by * start, by * stop) for by, (start, stop, _) in zip(cells.factors, spans, strict=False)]
    for labels in drawn_cells(result, box[0]):
        labels = labels[:, *within[1:]]
        is_held = np.logical_or.reduce([labels == k for k in classes]) if len(classes) != 1 else labels == classes[0]
        yield cells.sums(is_held.view(np.uint8) if cells.count < 256 else is_held.astype(np.int32))


def mean_and_draws(result: Result, classes: Sequence[int], box: Box) -> Iterator[np.ndarray]:
    """The mean share, and then that of each draw, as `measured` takes them."""
    yield mean_share(result, classes, box)
    count = np.float32(cells_of(result).count)
    for counts in drawn_counts(result, classes, box):
        yield counts / count


def shares_at(result: Result, classes: Sequence[int], voxels: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """For rising flat indices, a slab at a time: which of them it holds, and their shares as (1 + draw, voxel)."""
    plane = math.prod(result.shape[1:])
    for planes in slabs(result.shape):
        own = slice(*np.searchsorted(voxels, [planes.start * plane, planes.stop * plane]))
        if own.start < own.stop:
            indices = np.array(np.unravel_index(voxels[own], result.shape))
            first, last = indices.min(axis=1), indices.max(axis=1)
            within = np.ravel_multi_index(tuple(indices - first[:, None]), tuple(last + 1 - first))
            box = tuple(map(slice, first, last + 1))
            yield own, np.array([each.take(within) for each in mean_and_draws(result, classes, box)])


def remembered(function: Function) -> Function:
    """Keeps what is found of a result for as long as the result lives. Its other arguments must be hashable."""
    found: WeakKeyDictionary[Result, dict[Any, Any]] = WeakKeyDictionary()

    @wraps(function)
    def remembering(result: Result, *arguments: Any) -> Any:
        if arguments not in (own := found.setdefault(result, {})):
            own[arguments] = function(result, *arguments)
        return own[arguments]

    return cast(Function, remembering)
