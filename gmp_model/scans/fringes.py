"""The edge fringes of near-field phase contrast, as the readings themselves show them.

Attenuation cannot brighten a beam. A fringe does, just outside the object's shadow.
"""

import numpy as np
from scipy import fft

from gmp_model.scans.robust import allowing_gaps, bridged, noise_level, some_lines

# A shadow begins at this fraction of the largest line integral. So many pixels before it are compared with the next.
_SHADOW, _REACH = 0.1, 3
# The rim must be brighter than the air beyond it by so many standard errors, and by this share of a reading's noise.
_CHANCE, _LEAST_OVERSHOOT, _LEAST_RIMS = 6, 0.5, 20
# In squared pixels.
_STRENGTHS = 0.1 * 1.4 ** np.arange(16)


@allowing_gaps()
def fringe_strength(integrals: np.ndarray) -> float:
    """The least strength at which `without_fringes` leaves no bright rim. Zero if there is no rim, or no air."""
    lines = some_lines(integrals)
    if lines.shape[-1] < 8 * _REACH or not _has_bright_rims(lines):
        return 0.0
    return float(next((each for each in _STRENGTHS if not _has_bright_rims(without_fringes(lines, each))), 0))


def without_fringes(integrals: np.ndarray, strength: float) -> np.ndarray:
    """Apply the filter of Paganin and others (2002) along each axis of the detector. Only the start uses this."""
    light = np.exp(-bridged(integrals))
    for axis, size in list(enumerate(light.shape))[1:]:
        gains = 1 + strength * (2 - 2 * np.cos(np.pi * np.arange(size) / size))
        light = fft.idct(fft.dct(light, axis=axis) / gains.reshape(-1, *[1] * (light.ndim - axis - 1)), axis=axis)
    return np.where(np.isnan(integrals), np.nan, -np.log(np.maximum(light, 1e-30))).astype(integrals.dtype)


def _has_bright_rims(lines: np.ndarray) -> bool:
    lines = np.concatenate([lines, lines[:, ::-1]])
    air, deepest = np.nanquantile(lines, [0.05, 0.99])
    begins = np.argmax(lines > air + _SHADOW * (deepest - air), axis=1)
    places = begins[begins >= 2 * _REACH, None] - np.arange(1, 2 * _REACH + 1)
    near, far = np.split(np.take_along_axis(lines[begins >= 2 * _REACH], places, 1), 2, axis=1)
    excess = far.min(axis=1) - near.min(axis=1)
    if (excess := excess[np.isfinite(excess)]).size < _LEAST_RIMS:
        return False
    noise = max(noise_level(far, axis=1), 0.002 * (deepest - air))
    return bool(np.median(excess) > noise * max(_CHANCE * 1.3 / np.sqrt(excess.size), _LEAST_OVERSHOOT))
