"""The detector's blur along one axis, as a table of taps: (source, 2 * reach + 1)."""

import numpy as np

from inference.cells.traced import COMBS

# In a sweep that need not be exact, taps below this fraction of the blur's peak are dropped.
FAINT_TAP = 0.02


def taps_of(combs: np.ndarray, size: int, reach: int) -> np.ndarray:
    """The fraction of each row's or column's signal that is blurred into each of its neighbours."""
    sources, steps = np.arange(size)[:, None], np.arange(-reach, reach + 1)
    if combs.shape[1] != size:
        return np.tile(steps == 0, (size, 1)).astype(np.float32)
    return np.pad(combs, [(0, 0), (reach, reach)])[sources % COMBS, sources + reach + steps].astype(np.float32)


def reach_of(taps: np.ndarray, faint: float) -> int:
    """The distance to the farthest tap that is above the fraction `faint` of the peak."""
    peaks = np.abs(taps).max(axis=0)
    return int(np.abs(np.flatnonzero(peaks > faint * peaks.max()) - peaks.size // 2).max())


def cut(taps: np.ndarray, reach: int) -> np.ndarray:
    return taps[:, taps.shape[1] // 2 - reach : taps.shape[1] // 2 + reach + 1]


def autocorrelation(taps: np.ndarray, count: int) -> np.ndarray:
    """The blur's autocorrelation in the middle of the detector, scaled to one at lag zero."""
    own = taps[len(taps) // 2]
    return np.pad(np.correlate(own, own, "full")[own.size - 1 :] / (own @ own), (0, count))[:count]
