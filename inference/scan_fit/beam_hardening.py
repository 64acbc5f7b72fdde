"""Beam hardening, fitted from the scan's own segmentation."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial, polynomial
from scipy.optimize import least_squares

from gmp_model import GaussMarkovPotts
from gmp_model.scans import PreparedScan
from gmp_model.scans.miniature import miniature
from gmp_model.scans.outline import Outline
from gmp_model.scans.robust import margins, spread
from inference.core.problem import pose_declared
from inference.exploration import outlined_start
from inference.scan_fit.competing_starts import OUTLINE_CREDIT
from inference.start import start_from

_TRIAL_SAGS = (0.0, 0.1, 0.2, 0.3, 0.4)
"""The shares by which the thickest path's reading may fall short of a straight line."""


class Curve(NamedTuple):
    """The reading as a function of depth: the true line integral over its largest value."""

    reading: Polynomial
    misfit: float = np.inf

    @property
    def rises(self) -> bool:
        slope = self.reading.deriv()
        return bool(slope(0) > 0 and slope(1) > 0.05 * slope(0))

    def inverse(self) -> tuple[float, ...]:
        """The cubic that straightens the readings, and keeps their slope for thin material."""
        depths = np.linspace(0, 1, 100)
        return tuple(polynomial.polyfit(self.reading(depths), self.reading.deriv()(0) * depths, 3).tolist())


def without_beam_hardening(
    prepared: PreparedScan, num_classes: int, outline: Outline | None = None
) -> tuple[PreparedScan, tuple[float, ...] | None]:
    """The scan with a fitted correction and a note of it, and the correction's coefficients."""
    if (coefficients := _fit_coefficients(prepared, num_classes, outline)) is None:
        note = "Beam hardening is left as it is: the segmentation explains too little. Check --classes."
    else:
        prepared = prepared.linearised(coefficients)
        note = f"Fitted the beam hardening as --beam-hardening={','.join(f'{c:.4g}' for c in coefficients)}"
    return prepared.replace(notes=(*prepared.notes, note)), coefficients


def _fit_coefficients(prepared: PreparedScan, num_classes: int, outline: Outline | None) -> tuple[float, ...] | None:
    """Coefficients for `PreparedScan.linearised`, or None where the readings follow no rising curve.

    Segment a small copy of the scan, project the segmentation, and see how the readings bend away from that.
    On a short arc a wrong shape can explain most of the bend, so repeating this only creeps to the answer.
    Hence several corrections are tried, and the one whose segmentation explains the readings best is refined.
    With an `outline`, each is tried within it too, and the misfit then tells finer steps apart.
    """
    small = miniature(prepared)
    top = np.nanquantile(small.line_integrals, 0.999)
    edge = np.nanmedian(margins(small.line_integrals))
    air = edge if abs(edge) < 0.03 * top else 0.0
    supports = [None] if outline is None else [None, outline.support(small.operator)]

    def tried(sag: float, choice: int) -> Curve:
        trial = Curve(air + (top - air) / (1 - sag) * Polynomial([0, 1, -sag]))
        return _refit(small, trial, num_classes, supports[choice]) if trial.rises else trial

    curves = {(sag, choice): tried(sag, choice) for sag in _TRIAL_SAGS for choice in range(len(supports))}
    sag, choice = min(curves, key=lambda key: curves[key].misfit / OUTLINE_CREDIT ** key[1])
    if not np.isfinite((best := curves[sag, choice]).misfit):
        return None
    if outline is not None:
        between = [tried(sag + step, choice) for step in (-0.05, 0.05) if sag + step > 0]
        best = min(best, *between, key=lambda curve: curve.misfit)
    refined = _refit(small, best, num_classes, supports[choice])
    return (refined if np.isfinite(refined.misfit) else best).inverse()


def _refit(small: PreparedScan, curve: Curve, num_classes: int, support: Any) -> Curve:
    """Correct by `curve`, segment, and fit the curve anew. The misfit is infinite where that fails."""
    ideal = np.asarray(small.operator.forward(_segment(small.linearised(curve.inverse()), num_classes, support)))
    ideal, measured = ideal[small.mask].astype(float), small.line_integrals[small.mask]
    if not (deepest := np.quantile(ideal, 0.999)) > 0:
        return Curve(curve.reading)
    powers = polynomial.polyvander(ideal / deepest, 2)
    first = np.linalg.lstsq(powers, measured)[0]
    scale = spread(measured - powers @ first) + 1e-6 * np.ptp(measured)
    # In units of the misfit, as the solver's tolerances are absolute.
    fit = least_squares(lambda c: powers @ c - measured / scale, first / scale, lambda _: powers, loss="soft_l1")
    fitted = Curve(Polynomial(scale * fit.x), float(scale * np.abs(fit.fun).mean()))
    return fitted if fitted.rises else Curve(curve.reading)


def _segment(scan: PreparedScan, num_classes: int, support: Any) -> np.ndarray:
    """A volume of uniform materials, in any unit, with a material near zero taken as air."""
    model = GaussMarkovPotts(scan.operator, num_classes, noise_weights=scan.noise_weights)
    posed = pose_declared(model, scan.line_integrals)
    volume, labels = map(
        np.asarray, start_from(posed, None) if support is None else outlined_start(posed.problem, support)
    )
    present, labels = np.unique(labels, return_inverse=True)
    levels = np.array([np.median(volume[labels == k]) for k in range(present.size)])
    if levels.size > 1 and abs(levels[0]) < 0.25 * levels[1]:
        levels[0] = 0
    return levels[labels]
