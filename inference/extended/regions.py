"""Regions that end only at edges. A threshold on the values would cut through the peaks of a texture."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gmp_model.potts import Lattice

# The threshold rises to each of its values in so many steps, so that the weakest borders go first.
_STEPS = 3


def flattened(volumes: np.ndarray, thresholds: Sequence[float]) -> Iterator[np.ndarray]:
    """For each of the rising `thresholds`: the `volumes`, which have the channel first, with each region at its mean.

    A region merges across its weakest border while the mean step over that border is below the threshold. A mean
    along the whole border is not misled by a gap in an edge.
    """
    values = volumes.reshape(len(volumes), -1).astype(float)
    first, second, _ = Lattice(volumes.shape[1:], "faces").pairs()
    regions, steps, last = np.arange(values.shape[1]), values[:, first] - values[:, second], 0.0
    for threshold in thresholds:
        for limit in np.linspace(last, threshold, _STEPS + 1)[1:]:
            while (names := _merged(first, second, steps, regions.size, limit)) is not None:
                regions, first, second = names[regions], names[first], names[second]
                is_border = first != second
                first, second, steps = first[is_border], second[is_border], steps[:, is_border]
        last, sizes = threshold, np.bincount(regions)[regions]
        yield np.reshape([np.bincount(regions, each)[regions] / sizes for each in values], volumes.shape)


def _merged(first: np.ndarray, second: np.ndarray, steps: np.ndarray, count: int, limit: float) -> np.ndarray | None:
    """Each region's new number, or None if no border is below the `limit`."""
    borders, which = np.unique(np.minimum(first, second) * count + np.maximum(first, second), return_inverse=True)
    if not borders.size:
        return None
    sums = [np.bincount(which, each * np.sign(first - second)) for each in steps]
    strengths, sides = np.linalg.norm(sums, axis=0) / np.bincount(which), np.stack(np.divmod(borders, count))
    weakest = np.full(count, np.inf)
    for side in sides:
        np.minimum.at(weakest, side, strengths)
    goes = (strengths < limit) & (strengths == weakest[sides]).any(axis=0)
    if not goes.any():
        return None
    links = sparse.coo_array((goes[goes], tuple(sides[:, goes])), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)
