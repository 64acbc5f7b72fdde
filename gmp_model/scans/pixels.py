"""Detector pixels that say nothing of the object, and counts that have overflowed their sign."""

from typing import Any

import numpy as np

from gmp_model.scans.robust import allowing_gaps

_VIEWS_SAMPLED = 16
# Of the open beam: a column that never gets this much lies in a shadow, and one below the next on its fringe.
_SHADOW, _FRINGE = 0.6, 0.95
# No dark subtraction leaves a count this far below zero.
_WRAPPED = -4096


def sample_views(readings: Any) -> np.ndarray:
    return np.asarray(readings[:: -(-len(readings) // _VIEWS_SAMPLED)])


def unwrapped(counts: np.ndarray, wraps: bool) -> np.ndarray:
    return counts.astype(np.uint16) if wraps and counts.dtype.str[1:] == "i2" else counts


def has_wrapped(*samples: np.ndarray) -> bool:
    """Whether 16-bit counts were stored as signed numbers, so that the brightest are negative."""
    return any(sample.dtype.str[1:] == "i2" and sample.min() < _WRAPPED for sample in samples)


def stuck_pixels(sample: np.ndarray) -> np.ndarray:
    """The pixels that read the same in every view while others change. Noise-free air does so too, and is kept."""
    still = (sample == sample[0]).all(axis=0) & (len(sample) >= 8)
    for side in (slice(None), slice(None, None, -1)):
        still[:, side] &= ~np.logical_and.accumulate(still[:, side], axis=1)
    # A noise-free, round object on the axis also reads the same in every view.
    is_noisy = (
        np.mean(sample[1:] != sample[:-1], axis=0)[~still].mean() > 0.8
        if len(sample) > 1 and not still.all()
        else False
    )
    return still & bool(is_noisy and still.mean() < 0.15)


@allowing_gaps()
def shadowed_columns(open_beam: np.ndarray, is_flat: bool) -> np.ndarray:
    """The edge columns that a slit or the housing darkens. `open_beam` is a flat, or the brightest readings."""
    profile = np.nan_to_num(np.nanmedian(open_beam, axis=0))
    shadowed, reach = np.zeros(profile.size, bool), profile.size // 3
    for side in (slice(None), slice(None, None, -1)) if reach > 2 else ():
        outer = profile[side][:reach]
        # A flat corrects a shadow's penumbra, so only its darkest part is masked.
        dark, lit = (_SHADOW / 4, _SHADOW / 2) if is_flat else (_SHADOW, _FRINGE)
        if outer[0] < dark * outer.max() and outer.max() > 0.85 * np.quantile(profile, 0.98):
            shadowed[side][: np.argmax(outer > lit * outer.max())] = True
    return shadowed
