"""Undoing label switching, by renaming exchangeable classes. That leaves the posterior as it is."""

import numpy as np

from gmp_model.operators.native import compiled
from inference.gibbs.target import Chain, Target

NO_PIVOT = np.empty(0, np.uint8)
_SPARE_SHARE = 0.005


def choose_pivot(chain: Chain) -> np.ndarray:
    """The labels to match draws to, or `NO_PIVOT` where sorting by mean will do.

    The mean of a class with next to no voxels roams its prior, and sorting would rename the classes it passes.
    """
    counts = np.bincount(chain.labels, minlength=chain.means.size)
    return chain.labels.copy() if counts.min() < int(_SPARE_SHARE * chain.labels.size) else NO_PIVOT


@compiled
def relabel(target: Target, chain: Chain, pivot: np.ndarray) -> None:
    """Trade the names of two classes while that agrees better with `pivot`, or else sorts their means."""
    labels, means, precisions = chain.labels, chain.means, chain.precisions
    overlap = np.zeros((len(means), len(means)), np.int64)
    for j in range(len(pivot)):
        overlap[labels[j], pivot[j]] += 1
    traded = True
    while traded:
        traded = False
        for a in range(len(means)):
            for b in range(a + 1, len(means)):
                gain = overlap[a, b] + overlap[b, a] - overlap[a, a] - overlap[b, b]
                if target.kinds[a] != target.kinds[b] or gain < 0 or (gain == 0 and means[a] <= means[b]):
                    continue
                traded = True
                means[a], means[b] = means[b], means[a]
                precisions[a], precisions[b] = precisions[b], precisions[a]
                for k in range(len(means)):
                    overlap[a, k], overlap[b, k] = overlap[b, k], overlap[a, k]
                for j in range(len(labels)):
                    labels[j] = b if labels[j] == a else a if labels[j] == b else labels[j]
