"""Statistics that pass over masked readings and outliers."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


@contextmanager
def allowing_gaps() -> Iterator[None]:
    """Let NumPy's nan-functions give NaN for a dead column without a warning. Also a decorator."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


@allowing_gaps()
def spread(values: np.ndarray) -> float:
    """The sd of zero-mean Gaussian values, from their median size."""
    return float(np.nan_to_num(1.4826 * np.nanmedian(np.abs(values))))


def quantiles_over_views(values: np.ndarray, share: float) -> np.ndarray:
    """As `np.nanquantile` along the first axis, which takes the pixels one at a time."""
    ordered, place = np.sort(values, axis=0), share * np.maximum(np.sum(~np.isnan(values), axis=0) - 1, 0)[None]
    low, high = (np.take_along_axis(ordered, end(place).astype(int), axis=0) for end in (np.floor, np.ceil))
    return (low + place % 1 * (high - low))[0]


def noise_level(values: np.ndarray, axis: int) -> float:
    """The sd of white noise on values that otherwise change slowly along `axis`."""
    return spread(np.diff(values, n=2, axis=axis)) / np.sqrt(6)


@allowing_gaps()
def margins(values: np.ndarray) -> np.ndarray:
    """The mean of the outermost 2% of the columns that are not masked, as (side, view, row)."""
    if (used := np.flatnonzero(np.isfinite(values).any(axis=tuple(range(values.ndim - 1))))).size:
        values = values[..., used[0] : used[-1] + 1]
    width = max(1, round(0.02 * values.shape[-1]))
    return np.stack([np.nanmean(values[..., :width], axis=-1), np.nanmean(values[..., -width:], axis=-1)])


def thinned(values: np.ndarray, most: int = 128) -> np.ndarray:
    """Evenly spaced entries, at most about `most` along each axis."""
    return values[tuple(slice(None, None, -(-size // most)) for size in values.shape)]


def some_lines(readings: np.ndarray, most: int = 512) -> np.ndarray:
    """Evenly spaced detector rows of all the views, as (line, column)."""
    lines = readings.reshape(-1, readings.shape[-1])
    return lines[np.unique(np.linspace(0, len(lines) - 1, most).astype(int))]


def bridged(lines: np.ndarray) -> np.ndarray:
    """Each line with its NaNs interpolated, for a filter's sake. The readings themselves stay masked."""
    columns, filled = np.arange(lines.shape[-1]), np.zeros(lines.shape)
    for line, values in zip(filled.reshape(-1, columns.size), lines.reshape(-1, columns.size), strict=True):
        if (known := np.isfinite(values)).any():
            line[:] = np.interp(columns, columns[known], values[known])
    return filled


@allowing_gaps()
def thumbnails(images: np.ndarray, most: int) -> np.ndarray:
    """Each of (image, row, column) as the means of at most `most` patches each way. NaN where none is finite."""
    used = np.isfinite(images)
    totals = [np.where(used, images, 0), used]
    for axis in (2, 1):
        starts = np.unique(np.arange(most) * images.shape[axis] // most)
        totals = [np.add.reduceat(each, starts, axis, dtype=float) for each in totals]
    return totals[0] / totals[1]
