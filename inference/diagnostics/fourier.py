"""Fourier data that leave the volume's mean unmeasured."""

from collections.abc import Iterator

import numpy as np

from gmp_model import Fourier
from inference.results.result import Result


def level_warnings(fit: Result) -> Iterator[str]:
    operator = fit.model.operator
    if not isinstance(operator, Fourier) or not np.isnan(fit.model.known_means).all():
        return
    if not (operator.mask.flat[0] and fit.mask[0]):
        yield (
            "The zero frequency is not measured, so all class means may be off by one constant: give one in "
            "class_means, or apply numpy.fft.ifftshift to a mask that has the zero frequency in the middle."
        )
