"""A parallel beam's axis, made upright in the views, so that each row is one slice."""

from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from gmp_model.operators import ParallelBeam
from gmp_model.scans.axis import find_center
from gmp_model.scans.on_disk import band_means
from gmp_model.scans.options import ScanOptions
from gmp_model.scans.robust import allowing_gaps, bridged
from gmp_model.scans.scan import Scan

_BANDS = 12
# In columns, from the first row to the last: a smaller lean is not worth the interpolation.
_LEAST_LEAN = 0.6
# Rows can only be turned where there are enough of them, and no camera is mounted further off than this.
_LEAST_ROWS_TO_TURN, _MOST_SLOPE = 16, 0.15


def without_tilt(
    operator: Any, integrals: np.ndarray, weights: np.ndarray | None, scan: Scan, options: ScanOptions
) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """The line integrals, their weights, and a note if anything was done. The middle row stays as it is."""
    _, rows, columns = integrals.shape
    if not isinstance(operator, ParallelBeam) or rows < 2:
        return integrals, weights, []
    stated: Any = scan.tilt_deg if options.tilt is None else options.tilt
    is_sought = stated in (None, "auto")
    slope = _slope(operator, integrals) if is_sought else np.tan(np.deg2rad(stated)) * scan.aspect
    if not slope:
        return integrals, weights, []
    tilt = np.arctan(slope / scan.aspect)
    row, column = np.indices((rows, columns)) - np.reshape([(rows - 1) / 2, operator.center], (2, 1, 1))
    is_turned = rows >= _LEAST_ROWS_TO_TURN and abs(slope) < _MOST_SLOPE
    if is_turned:
        row, column = (
            row * np.cos(tilt) - column * np.sin(tilt) / scan.aspect,
            column * np.cos(tilt) + row * np.sin(tilt) * scan.aspect,
        )
    places = [row + (rows - 1) / 2, column + operator.center + (0 if is_turned else slope * row)]
    inside = (np.abs(places[0] - (rows - 1) / 2) <= rows / 2) & (np.abs(places[1] - (columns - 1) / 2) <= columns / 2)
    for at in range(len(integrals)):
        view = integrals[at]
        used = inside & (map_coordinates(np.isfinite(view) * 1.0, places, order=1, mode="nearest") > 0.7)
        integrals[at] = np.where(used, map_coordinates(bridged(view), places, order=3, mode="nearest"), np.nan)
        if weights is not None:
            weights[at] = map_coordinates(weights[at], places, order=1, mode="nearest")
    done = "Turned the views" if is_turned else "Shifted each row"
    return integrals, weights, [f"{done} to put the axis upright: it leant by {np.rad2deg(tilt):.2f} degrees."]


@allowing_gaps()
def _slope(operator: ParallelBeam, integrals: np.ndarray) -> float:
    """In columns a row. Zero unless the axes of bands of rows lie clearly on a leaning line."""
    found = [(row, find_center(mean, operator.angles_deg, None)) for row, mean in band_means(integrals, _BANDS)]
    points = np.array([point for point in found if point[1] is not None])
    if len(points) < 3:
        return 0.0
    # The line is Theil and Sen's (Sen 1968), as a band that sees little of the object can give any axis.
    first, second = np.triu_indices(len(points), 1)
    slope = np.median((points[first, 1] - points[second, 1]) / (points[first, 0] - points[second, 0]))
    centres = points[:, 1] - slope * points[:, 0]
    lean, spread_of_centres = abs(slope) * np.ptp(points[:, 0]), np.quantile(np.abs(centres - np.median(centres)), 0.75)
    return float(slope) if lean > max(_LEAST_LEAN, 10 * spread_of_centres) else 0.0
