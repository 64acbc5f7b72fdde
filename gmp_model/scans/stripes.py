"""Stripes in the sinogram, which uneven detector gain leaves and which would become rings."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.signal import savgol_filter

from gmp_model.scans.robust import allowing_gaps, bridged, noise_level

_WINDOW = 11


@allowing_gaps()
def find_stripes(integrals: np.ndarray) -> np.ndarray:
    """Each detector pixel's offset, (row, column): the part of its mean over views that its neighbours lack.

    An object centred on the axis also leaves sharp features in that mean. They are steps or cusps that span
    several columns, so around those only lone spikes count as stripes.
    """
    views, _, columns = integrals.shape
    if views < 8 or columns < 2 * _WINDOW:
        return np.zeros(integrals.shape[1:], np.float32)
    profile = bridged(np.nanmean(integrals, axis=0))
    # The halves of a scan share their stripes, but neither their noise nor the object's passing detail.
    halves = [bridged(np.nanmean(half, axis=0)) for half in np.array_split(integrals, 2)]
    roughness = noise_level(profile, axis=1)
    chance = noise_level((halves[0] - halves[1]) / 2, axis=1)

    spikes = _spikes(profile, halves, roughness)
    smooth = savgol_filter(profile - spikes, _WINDOW, 2, axis=1)
    ripple = profile - spikes - smooth
    near_edge = maximum_filter1d(np.abs(ripple) > 3.5 * roughness, _WINDOW // 2, axis=1)
    share = 1 - (chance / roughness) ** 2 if roughness > 1.2 * chance else 0.0
    return (spikes + share * np.where(near_edge, 0, ripple)).astype(np.float32)


def _spikes(profile: np.ndarray, halves: list[np.ndarray], roughness: float) -> np.ndarray:
    """Offsets of one or two columns that stand far out from a straight background, equally in both halves."""

    def excess(values: np.ndarray) -> np.ndarray:
        slope = median_filter(np.diff(values, axis=1, prepend=values[:, :1]), (1, 9), mode="mirror")
        level = values - np.cumsum(slope, axis=1)
        return level - median_filter(level, (1, 5), mode="mirror")

    height = excess(profile)
    rest = profile - height
    bend = maximum_filter1d(np.abs(rest - savgol_filter(rest, 7, 1, axis=1)), 5, axis=1)
    steady = np.abs(excess(halves[0]) - excess(halves[1])) < np.abs(height)
    return np.where(steady & (np.abs(height) > np.maximum(4 * roughness, 4 * bend)), height, 0)
