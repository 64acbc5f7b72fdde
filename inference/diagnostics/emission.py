"""Whether counts were declared as the wrong kind: emission for transmission or the reverse."""

from collections.abc import Iterator

import numpy as np

from gmp_model import Projector
from inference.results.result import Result

# In Poisson sds, and the share of the counts that may lie further above their bound: noise puts under 0.1% there.
_FAR, _MOST_BEYOND = 4, 0.02
# An object darkens the middle in transmission, and brightens it in emission. A ratio beyond this tells which.
_BRIGHTER = 1.5
# Of the largest class mean: how far below zero one may lie.
_NEGATIVE = 0.1


def emission_warnings(fit: Result) -> Iterator[str]:
    model = fit.model
    if not model.has_counts:
        return
    counts, is_scan = np.where(fit.mask, fit.data, 0), isinstance(model.operator, Projector)
    at_rim = _rim(counts.shape, 1 if is_scan else counts.ndim * (counts.shape == fit.shape))

    def mean(values: np.ndarray, where: np.ndarray) -> float:
        return float(np.sum(values * (where & fit.mask)) / max(np.sum(where & fit.mask), 1))

    outer, inner = mean(counts, at_rim), mean(counts, ~at_rim)
    if model.photons is None:
        if (lowest := fit.class_means.min()) < -_NEGATIVE * np.abs(fit.class_means).max():
            yield f"A class has a negative emission, {lowest:.3g}, so the background may be too high: check it."
        if is_scan and outer > _BRIGHTER * inner:
            yield (
                "The counts are highest at the ends of the detector, as around a shadow. "
                'If they are transmission counts, give photons in place of noise="poisson".'
            )
        return
    remedy = 'If they are emission counts, give noise="poisson" in place of photons; if not, check photons.'
    if (share := mean(counts > model.photons + _FAR * np.sqrt(model.photons) + 1, fit.mask)) > _MOST_BEYOND:
        yield f"{share:.0%} of the counts are far above photons, which is the mean count through air. {remedy}"
    elif inner > _BRIGHTER * outer and 2 * outer < mean(model.photons, at_rim):
        yield f"The counts are lowest at the rim, where a transmission image would show air. {remedy}"


def _rim(shape: tuple[int, ...], num_axes: int) -> np.ndarray:
    """Both ends of the last axes."""
    is_rim = np.zeros(shape, bool)
    for axis in range(len(shape) - num_axes, len(shape)):
        if shape[axis] > 2:
            np.moveaxis(is_rim, axis, 0)[[0, -1]] = True
    return is_rim
