"""Finding how far a cone-beam detector is turned in its own plane."""

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.optimize import minimize

from gmp_model.scans.robust import allowing_gaps, bridged

# No mounted detector is this far off, so such a match is a false one.
_MOST_DEGREES = 8


@allowing_gaps()
def find_tilt(integrals: np.ndarray, center: float) -> float | None:
    """In degrees, from a full turn with the axis near column `center`; None if no tilt fits clearly better.

    Over a full turn, each pixel sees what its mirror image in the axis sees. So the views' mean and their
    spread are both symmetric about the axis.
    """
    images = [gaussian_filter(bridged(moment(integrals, axis=0)), 1) for moment in (np.nanmean, np.nanstd)]
    step = -(-max(images[0].shape) // 256)
    rows, columns = np.indices(images[0].shape)[:, ::step, ::step]

    def asymmetry(column: float, degrees: float) -> float:
        sin, cos = np.sin(np.deg2rad(degrees)), np.cos(np.deg2rad(degrees))
        across = (columns - column) * cos - (rows - rows.mean()) * sin
        mirror = [rows + 2 * across * sin, columns - 2 * across * cos]
        errors = [map_coordinates(image, mirror, order=1, cval=np.nan) - image[::step, ::step] for image in images]
        return float(np.prod([np.nanmean(np.abs(error)) for error in errors]))

    upright = minimize(lambda x: asymmetry(x[0], 0), [center], method="Powell", bounds=[(center - 3, center + 3)])
    start = np.array([upright.x[0], 0]) + np.array([[0, 0], [0.5, 0], [0, 1]])
    options = {"initial_simplex": start, "xatol": 0.005, "fatol": np.inf}
    tilted = minimize(lambda x: asymmetry(*x), start[0], method="Nelder-Mead", options=options)
    return float(tilted.x[1]) if tilted.fun < 0.9 * upright.fun and abs(tilted.x[1]) < _MOST_DEGREES else None
