"""Whether line integrals can be minus the log of a transmission, or must be in a unit of their own."""

import numpy as np

# Beyond this, under one part in ten million of the beam would get through, which no detector measures.
_DEEPEST = 16.0
# An object that takes less of the beam than this would be lost among the detector's own errors.
_FAINTEST = 0.02


def could_be_transmission(integrals: np.ndarray) -> bool:
    sizes = np.abs(integrals[np.isfinite(integrals)])
    if not sizes.size or sizes.max() < _FAINTEST:
        return False
    # Where no count came through, the log is often clamped at some huge value. That says nothing of the unit.
    unclamped = sizes[sizes < sizes.max()]
    return bool(np.quantile(unclamped if unclamped.any() else sizes, 0.999) < _DEEPEST)
