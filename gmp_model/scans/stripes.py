"""Stripes in the sinogram, which uneven detector gain leaves and which would become rings."""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import maximum_filter1d, median_filter

from gmp_model.scans.robust import allowing_gaps, bridged, spread

# The weight of the trend's third differences against its distance from the profile, both in stripe sds.
_PENALTY = 8.0
_THIRD_DIFFERENCE = np.array([-1.0, 3.0, -3.0, 1.0])
_KNEE = 0.4
"""A third difference beyond this many stripe sds is taken as the object's, and is hardly smoothed."""


@allowing_gaps()
def find_stripes(integrals: np.ndarray, *, only_spikes: bool = False) -> np.ndarray:
    """Each detector pixel's offset, (row, column): its mean over the views, less a smooth trend."""
    views, _, columns = integrals.shape
    if views < 8 or columns < 32:
        return np.zeros(integrals.shape[1:], np.float32)
    profile = bridged(np.nanmean(integrals, axis=0))
    roughness, chance = _roughness(profile), _chance(integrals)
    scale = max(roughness, 1e-3 * np.ptp(profile), 1e-30)
    trend = scale * _trend(profile / scale)
    offsets = profile - trend
    # The tip of a cusp, as at a tube's inner wall, also stands out; but not from a straight background.
    curvature = np.abs(np.pad(np.diff(trend, n=2, axis=1), ((0, 0), (1, 1))))
    is_spike = np.abs(offsets) > np.maximum(4 * scale, 3 * maximum_filter1d(curvature, 9, axis=1))
    share = 1 - (chance / roughness) ** 2 if roughness > 1.3 * chance and not only_spikes else 0.0
    ripple = share * np.clip(offsets, -3 * roughness, 3 * roughness)
    return np.where(is_spike, offsets, ripple).astype(np.float32)


@allowing_gaps()
def widest_offsets(integrals: np.ndarray) -> float:
    """The most that the sd of white offsets could be, for (view, row, column) line integrals."""
    if len(integrals) < 8 or integrals.shape[-1] < 16:
        return np.inf
    roughness, chance = _roughness(bridged(np.nanmean(integrals, axis=0))), _chance(integrals)
    return 1.5 * float(np.sqrt(max(roughness**2 - chance**2, (chance / 4) ** 2)))


def _chance(integrals: np.ndarray) -> float:
    """The roughness that noise alone gives. Odd and even views share their stripes, but not their noise."""
    odd, even = (bridged(np.nanmean(integrals[start::2], axis=0)) for start in (0, 1))
    return _roughness((odd - even) / 2)


def _roughness(profile: np.ndarray) -> float:
    """The sd of white noise on a profile, from differences so high that the object hardly enters."""
    return spread(np.diff(profile, n=4, axis=1)) / np.sqrt(70)


def _trend(profile: np.ndarray) -> np.ndarray:
    """A robust Whittaker smoother (Eilers 2003) of each row of a profile whose stripes have an sd of one.

    Both the stripes and the curve's third differences have heavy tails. So the curve passes under a lone spike, but
    follows the steps and cusps that an object centred on the axis leaves.
    """
    # A median filter misses a spike on a slope, so the slope comes off first.
    ramp = np.cumsum(median_filter(np.diff(profile, axis=1, prepend=profile[:, :1]), (1, 5)), axis=1)
    trend = ramp + median_filter(profile - ramp, (1, 5 if profile.shape[1] > 128 else 3), mode="mirror")
    for _ in range(10):
        trust = 1 / (1 + ((profile - trend) / 3) ** 2)
        penalties = _PENALTY / (1 + (np.diff(trend, n=3, axis=1) / _KNEE) ** 2)
        bands = np.zeros((4, *profile.shape))
        bands[0] = trust
        for i, j in zip(*np.tril_indices(4), strict=True):
            bands[i - j, :, j : j + penalties.shape[1]] += _THIRD_DIFFERENCE[i] * _THIRD_DIFFERENCE[j] * penalties
        trend = solveh_banded(bands.reshape(4, -1), (trust * profile).ravel(), lower=True).reshape(profile.shape)
    return trend
