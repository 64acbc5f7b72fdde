"""The connected pieces of one material, found a slab at a time."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from gmp_model.lazy import slabs

# A piece takes in this many layers of voxels around its core, where the rest of its edge lies.
_FRINGE = 2
_FAINTEST_PEAK = 0.2
_LEAST_PLANES = 4


class Voxels(NamedTuple):
    """Those of one slab that belong to a piece."""

    planes: slice
    indices: tuple[np.ndarray, ...]
    """Into the slab."""
    shares: np.ndarray
    slopes: np.ndarray
    """The length of the shares' gradient, which adds up to a surface's area in voxel faces."""


def sum_over_pieces(
    shares: Any, material: int, measure: Callable[[Voxels], dict[str, np.ndarray]], faintest: float = 0.0
) -> pd.DataFrame:
    """For each piece, the sums of what `measure` gives for its voxels.

    A piece's core is the voxels that the material mostly fills and that touch, at a corner or more; or one faint
    peak, above `faintest`. A voxel of the fringe goes with its fullest neighbour in the layer before.
    """
    shape, tables, links, count = shares.shape[:-1], [], [], 0
    overlap = np.zeros((0, *shape[1:]), np.int64)
    for own in slabs(shape, _LEAST_PLANES):
        # Peaks are judged against one more plane than the fringe needs.
        seen, read = (slice(max(own.start - more, 0), own.stop + more) for more in (_FRINGE, _FRINGE + 1))
        share = np.ascontiguousarray(shares[read, ..., material])
        is_core = (share > 0.5) | (
            (share > max(_FAINTEST_PEAK, faintest)) & (share == ndimage.maximum_filter(share, 3))
        )
        share, is_core = share[_within(seen, read)], is_core[_within(seen, read)]
        numbers, found = ndimage.label(is_core, np.ones((3,) * len(shape)))

        # A piece that two slabs both see has a number in each. Planes that both read show which are the same.
        ours = numbers[: len(overlap)]
        links.append(_distinct_pairs(overlap[ours > 0], ours[ours > 0] + np.int64(count)))
        overlap = numbers[max(own.stop - _FRINGE - seen.start, 0) :] + np.int64(count)

        numbers, slopes, share = (
            each[_within(own, seen)] for each in (_with_fringe(numbers, share), _slopes(share), share)
        )
        indices = np.nonzero(numbers)
        numbers, values = numbers[indices], measure(Voxels(own, indices, share[indices], slopes[indices]))
        tables.append(pd.DataFrame({name: np.bincount(numbers, each, found + 1)[1:] for name, each in values.items()}))
        count += found
    first, second = np.concatenate(links, axis=1) - 1
    graph = sparse.coo_array((np.ones(first.size, bool), (first, second)), (count, count))
    return pd.concat(tables, ignore_index=True).groupby(connected_components(graph, directed=False)[1]).sum()


def _within(part: slice, whole: slice) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def _distinct_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return pd.DataFrame({"first": first, "second": second}).drop_duplicates().to_numpy().T


def _slopes(share: np.ndarray) -> np.ndarray:
    squares = (np.gradient(share, axis=axis) ** 2 for axis, size in enumerate(share.shape) if size > 1)
    return np.sqrt(sum(squares, start=np.zeros_like(share)))


def _with_fringe(numbers: np.ndarray, share: np.ndarray) -> np.ndarray:
    inner = (slice(1, -1),) * share.ndim
    numbers, share, is_inside = (
        np.ascontiguousarray(np.pad(each, 1)) for each in (numbers, share, np.ones(share.shape, bool))
    )
    for _ in range(_FRINGE):
        is_taken = numbers > 0
        new = np.flatnonzero(ndimage.maximum_filter(is_taken, 3) & ~is_taken & is_inside)
        offers = np.where(is_taken, share, -1).ravel()
        best, source = np.full(new.size, -1.0, share.dtype), new
        for offset in np.array(list(itertools.product((-1, 0, 1), repeat=share.ndim))) @ is_inside.strides:
            offer = offers[new + offset]
            best, source = np.maximum(offer, best), np.where(offer > best, new + offset, source)
        numbers.flat[new] = numbers.flat[source]
    return numbers[inner]
