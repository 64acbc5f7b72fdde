"""One measured quantity, with its value in each draw."""

from dataclasses import dataclass

import numpy as np

from inference.results.result import tails


@dataclass(frozen=True, eq=False)
class Measurement:
    """A quantity in the scan's units. `np.mean(measurement.draws < limit)` is the probability that it is under a limit.

    Attributes:
        value: the mean over the draws, or without draws the value at the mean shares.
        draws: its value in each kept draw. It is empty if the result keeps none.
    """

    value: float
    draws: np.ndarray

    def interval(self, prob: float = 0.95) -> tuple[float, float]:
        """The central credible interval of probability `prob`. Without draws, both ends are NaN."""
        lower, upper = central_interval(self.draws, prob)
        return float(lower), float(upper)

    def __repr__(self) -> str:
        if not self.draws.size:
            return f"{self.value:.5g} (no draws, so no interval)"
        return "{:.5g} (95%: {:.5g} to {:.5g})".format(self.value, *self.interval())


def measured(values: np.ndarray) -> Measurement:
    """From the value at the mean shares, followed by one for each draw."""
    draws = np.asarray(values[1:], float)
    return Measurement(float(draws.mean() if draws.size else values[0]), draws)


def central_interval(draws: np.ndarray, prob: float) -> np.ndarray:
    """Its two ends, over the first axis and without the draws that are NaN."""
    levels = np.reshape(tails(prob), (2, *[1] * (draws.ndim - 1)))
    if not len(draws):
        return np.full((2, *draws.shape[1:]), np.nan)
    # One more draw falls below the k-th of n with probability k / (n + 1). The usual quantile is too narrow for few.
    ordered, counts = np.sort(draws, axis=0), np.sum(~np.isnan(draws), axis=0)
    ranks = np.clip(levels * (counts + 1) - 1, 0, np.maximum(counts - 1, 0))
    below, above = (np.take_along_axis(ordered, each(ranks).astype(int), 0) for each in (np.floor, np.ceil))
    return below + (above - below) * (ranks % 1)
