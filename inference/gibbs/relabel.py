"""Undoing label switching, by renaming exchangeable classes. That leaves the posterior as it is."""

import numpy as np

from gmp_model.operators._cpu.native import compiled
from inference.gibbs.target import Chain, Target

NO_PIVOT = np.empty(0, np.uint8)
# The most that `validation.stock_posterior` takes, so that the two samplers name their classes alike.
_MOST_VOXELS_TO_SORT = 100


def choose_pivot(chain: Chain) -> np.ndarray:
    """The labels to match draws to, or `NO_PIVOT` to sort by mean on a grid with too few labels to go by.

    Sorting fails with a spare class, whose mean roams its prior and would rename every class that it passes.
    """
    return chain.labels.copy() if chain.labels.size > _MOST_VOXELS_TO_SORT else NO_PIVOT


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
