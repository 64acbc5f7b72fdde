"""Whether line integrals can be minus the log of a transmission, or must be in a unit of their own."""

import numpy as np

from gmp_model.scans.robust import spread

# Beyond this, under one part in ten million of the beam would get through, which no detector measures.
_DEEPEST = 16.0
# An object that takes less of the beam than this would be lost among the detector's own errors.
_FAINTEST = 0.02
# Up to this depth, a fit of light follows readings that are not of light too. Set on simulated phantoms of 24 x 24.
_HARMLESS = 8.0
# No detector measures so small a part of a count.
_LEAST_COUNT = 0.1


def could_be_transmission(integrals: np.ndarray) -> bool:
    return bool((np.abs(integrals[np.isfinite(integrals)]) >= _FAINTEST).any()) and not is_too_deep(integrals)


def is_too_deep(integrals: np.ndarray) -> bool:
    """Whether a beam that is as noisy as these readings could not have got through. The views are the first axis."""
    sizes = np.abs(integrals[np.isfinite(integrals)])
    if not sizes.size:
        return False
    # Where no count came through, the log is often clamped at some huge value. That says nothing of the unit.
    unclamped = sizes[sizes < sizes.max()]
    air, usual, deepest = np.quantile(unclamped if unclamped.any() else sizes, [0.02, 0.99, 0.999])
    if deepest >= _DEEPEST or deepest <= _HARMLESS or integrals.ndim < 2:
        return bool(deepest >= _DEEPEST)
    # Differences both ways pass over rings and flicker. The noise of a log is one over the root of its count.
    noise = spread(np.diff(np.diff(np.where(integrals < air + usual / 10, integrals, np.nan), axis=0), axis=-1)) / 2
    return bool(np.exp(air - usual) < _LEAST_COUNT * noise**2)
