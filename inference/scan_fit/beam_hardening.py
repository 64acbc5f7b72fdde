"""Beam hardening, fitted from the scan's own segmentation."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import least_squares

from gmp_model import GaussMarkovPotts
from gmp_model.operators import ConeBeam, ParallelBeam
from gmp_model.scans import PreparedScan
from gmp_model.scans.detector import bin_sum
from gmp_model.scans.robust import allowing_gaps, spread
from inference.posterior import Posterior
from inference.vba import VBA

_ROUNDS = 3
_MOST_VIEWS = 120
_MOST_SLICES = 4


def fit_beam_hardening(prepared: PreparedScan, num_classes: int) -> tuple[float, ...] | None:
    """Coefficients for `PreparedScan.linearised`, or None where the readings follow no rising curve.

    Segment a small copy of the scan, project the segmentation, and see how the readings bend away from that.
    A better correction gives a better segmentation, so repeat.
    """
    small = _shrunk(prepared)
    coefficients: Any = (0.0, 1.0)
    for _ in range(_ROUNDS):
        corrected = small.linearised(coefficients)
        model = GaussMarkovPotts(small.operator, num_classes, noise_weights=corrected.noise_weights)
        posterior = VBA(model, max_sweeps=15).fit(corrected.line_integrals, progress=False)
        ideal = np.asarray(small.operator.forward(_uniform_materials(posterior)))
        coefficients = linearising_polynomial(ideal[small.mask], small.line_integrals[small.mask])
        if coefficients is None:
            break
    return coefficients


def linearising_polynomial(ideal: np.ndarray, measured: np.ndarray) -> tuple[float, ...] | None:
    """The cubic that takes `measured` to a multiple of `ideal`, with a slope of one for thin material.

    The noise is in `measured`, so that is regressed on `ideal`, and the curve is then inverted.
    """
    if not ideal.max() > 0:
        return None
    depth = ideal / ideal.max()
    powers = polynomial.polyvander(depth, 2)
    first = np.linalg.lstsq(powers, measured)[0]
    scale = spread(measured - powers @ first) + 1e-6 * np.ptp(measured)
    curve = least_squares(
        lambda c: (powers @ c - measured) / scale, first, lambda _: powers / scale, loss="cauchy"
    ).x
    depths = np.linspace(0, np.quantile(depth, 0.999), 100)
    if polynomial.polyval(depths, polynomial.polyder(curve)).min() <= 0.05 * abs(curve[1]):
        return None
    inverse = polynomial.polyfit(polynomial.polyval(depths, curve), curve[1] * depths, 3)
    slopes = polynomial.polyval(measured, polynomial.polyder(inverse))
    return tuple(map(float, inverse)) if slopes.min() > 0 else None


def _uniform_materials(posterior: Posterior) -> np.ndarray:
    """Each voxel at its class's mean, with a class near zero taken as air."""
    levels = posterior.class_means.copy()
    if levels.size > 1 and abs(levels[0]) < 0.25 * levels[1]:
        levels[0] = 0
    return posterior.label_probabilities @ levels.astype(np.float32)


@allowing_gaps()
def _shrunk(prepared: PreparedScan) -> PreparedScan:
    """Fewer views, slices and voxels, on a grid that holds the whole object."""
    operator: Any = prepared.wider_operator or prepared.operator
    is_cone = isinstance(operator, ConeBeam)
    views = slice(None, None, -(-len(operator.angles_deg) // _MOST_VIEWS))
    weights = prepared.mask.astype(np.float32) if prepared.noise_weights is None else prepared.noise_weights
    arrays = [prepared.line_integrals[views], np.where(prepared.mask, weights, 1)[views]]
    width = operator.shape[-1] * operator.voxel_size
    size = min(operator.shape[-1], 64 if is_cone else 192)
    factor = max(
        1,
        min(operator.num_columns // size, int(width / size / operator.pixel_size * _magnification(operator))),
    )
    changes: dict[str, Any] = {
        "angles_deg": operator.angles_deg[views],
        "shape": (size, size),
        "voxel_size": width / size,
        "num_columns": operator.num_columns // factor,
        "pixel_size": operator.pixel_size * factor,
        "center": (operator.center + 0.5) / factor - 0.5,
    }
    if isinstance(operator, ParallelBeam) and len(operator.shape) == 3:
        count = min(operator.shape[0], _MOST_SLICES)
        rows = ((np.arange(count) + 0.5) * operator.shape[0] / count).astype(int)
        arrays, changes["shape"] = [array[:, rows] for array in arrays], (count, size, size)
    if is_cone:
        changes["shape"] = (-(-operator.shape[0] * size // operator.shape[-1]), size, size)
        changes["num_rows"] = max(operator.num_rows // factor, 1)
        changes["center_row"] = (operator.center_row + 0.5) / min(factor, operator.num_rows) - 0.5
    small = operator.replace(**changes)
    images = [array if is_cone else array.reshape(-1, 1, operator.num_columns) for array in arrays]
    merged = bin_sum(np.ones_like(images[0][:1]), factor)
    integrals, weights = ((bin_sum(image, factor) / merged).reshape(small.data_shape) for image in images)
    return prepared.replace(
        line_integrals=integrals, noise_weights=weights, operator=small, wider_operator=None
    )


def _magnification(operator: Any) -> float:
    return 1.0 if isinstance(operator, ParallelBeam) else operator.source_detector / operator.source_origin
