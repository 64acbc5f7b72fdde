"""Finding the rotation axis from the line integrals themselves."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates
from scipy.optimize import minimize_scalar

from gmp_model.scans.robust import allowing_gaps, bridged, margins, noise_level

FULL_TURN = 355
"""In degrees: an `arc_covered` above this has no gap."""
_LEAST_OVERLAP = 0.06
"""The axis is sought at least this share of the detector's width from its edges."""


def arc_covered(angles_deg: np.ndarray) -> float:
    """The degrees of the circle that the views cover, each view counting for one step."""
    gaps = np.sort(_gaps(np.unique(np.round(angles_deg % 360, 6))))
    return float(360 - gaps[-1] + gaps[-2]) if gaps.size > 1 else 0.0


@allowing_gaps()
def find_center(sinogram: np.ndarray, angles_deg: np.ndarray, focal_length: float | None) -> float | None:
    """The axis's column in a (view, column) sinogram, or None where the views cannot fix it.

    `focal_length` is the distance from source to detector in columns, None for a parallel beam.
    """
    sinogram, angles_deg = views_in_use(sinogram, angles_deg)
    arc = arc_covered(angles_deg) if len(sinogram) else 0
    if arc < 165 or len(sinogram) < 4 or not np.nanstd(sinogram) > 0:
        return None
    sinogram, angles = _along_the_arc(sinogram, angles_deg)
    if arc > 200 or (focal_length is not None and arc > 179):
        return _best_match(*_opposite_rays(sinogram, angles, focal_length, closed=arc > FULL_TURN))
    if focal_length is not None:
        return None
    if margins(sinogram).max() < 0.05 * sinogram.max() + 4 * noise_level(margins(sinogram), axis=1):
        return _from_centroids(sinogram, angles)
    return _from_seam(sinogram, angles)


@allowing_gaps()
def turns_the_other_way(sinogram: np.ndarray, angles_deg: np.ndarray, focal_length: float) -> bool:
    """Whether a fan's opposite rays agree much better with the angles negated. It takes most of a turn to tell."""
    if (arc := arc_covered(angles_deg)) < 270 or len(sinogram) < 16 or not np.nanstd(sinogram) > 0:
        return False
    given, negated = (
        _least_mismatch(*_opposite_rays(*_along_the_arc(sinogram, sign * angles_deg), focal_length, arc > FULL_TURN))[1]
        for sign in (1, -1)
    )
    return negated < 0.6 * given


def views_in_use(integrals: np.ndarray, angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The views that are not wholly masked."""
    used = np.isfinite(integrals).reshape(len(integrals), -1).any(axis=1)
    return (integrals, angles_deg) if used.all() else (integrals[used], angles_deg[used])


def _along_the_arc(sinogram: np.ndarray, angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One view for each angle, in order, and their angles from the first."""
    sinogram, angles_deg = views_in_use(sinogram, angles_deg)
    angles, kept = np.unique(np.round(angles_deg % 360, 6), return_index=True)
    angles = (angles - angles[(_gaps(angles).argmax() + 1) % angles.size]) % 360
    order = np.argsort(angles)
    return bridged(sinogram[kept[order]]), angles[order]


def _from_centroids(sinogram: np.ndarray, angles: np.ndarray) -> float | None:
    """The axis from the centres of mass, which follow a sinusoid about it (Azevedo and others 1990)."""
    mass = sinogram - np.median(margins(sinogram))
    # Columns that only ever see air add only noise, which their distance from the centre magnifies.
    seen = np.flatnonzero(gaussian_filter1d(mass, 2, axis=1).max(axis=0) > 0.05 * mass.max())
    if seen.size == 0 or mass.sum(axis=1).min() <= 0:
        return None
    columns = np.arange(max(seen[0] - 5, 0), min(seen[-1] + 6, mass.shape[1]))
    centroids = mass[:, columns] @ columns / mass[:, columns].sum(axis=1)
    turn = np.deg2rad(angles)
    return float(np.linalg.lstsq(np.stack([turn * 0 + 1, np.cos(turn), np.sin(turn)], axis=1), centroids)[0][0])


def _from_seam(sinogram: np.ndarray, angles: np.ndarray) -> float | None:
    """The last views nearly mirror the first. Match several pairs, and extrapolate to opposite ones."""
    smooth, columns = gaussian_filter1d(sinogram, 1, axis=1), np.arange(sinogram.shape[1])
    last = int(np.abs(angles - 180).argmin())
    points = []
    for i, j in [(0, last), (1, last), (0, last - 1), (1, last - 1)]:

        def mirrored(center: float, j: int = j) -> np.ndarray:
            return np.interp(2 * center - columns, columns, smooth[j], np.nan, np.nan)

        if (center := _best_match(smooth[i], mirrored)) is not None:
            points.append((180 - angles[j] + angles[i], center))
    if len(points) < 4:
        return None
    gaps, centers = np.transpose(points)
    return float(np.polyfit(gaps, centers, 1)[1])


def _opposite_rays(
    sinogram: np.ndarray, angles: np.ndarray, focal_length: float | None, closed: bool
) -> tuple[np.ndarray, Callable[[float], np.ndarray]]:
    """Each ray is measured again from the other side, in the column mirrored about the axis."""
    smooth, columns = gaussian_filter1d(sinogram, 1, axis=1), np.arange(sinogram.shape[1])
    chosen = slice(None, None, -(-len(angles) // 90) if closed else 1)
    own, own_angles = smooth[chosen], angles[chosen, None]
    if closed:
        smooth, angles = np.vstack([smooth, smooth[:1]]), np.append(angles, 360)

    def mirrored(center: float) -> np.ndarray:
        fan = 0 * columns if focal_length is None else np.rad2deg(np.arctan((columns - center) / focal_length))
        views = np.interp((own_angles + 180 - 2 * fan) % 360, angles, np.arange(angles.size), right=-9)
        return map_coordinates(smooth, np.broadcast_arrays(views, 2 * center - columns), order=1, cval=np.nan)

    return own, mirrored


def _best_match(own: np.ndarray, mirrored: Callable[[float], np.ndarray]) -> float | None:
    center, mismatch = _least_mismatch(own, mirrored)
    return center if mismatch < 0.5 else None


def _least_mismatch(own: np.ndarray, mirrored: Callable[[float], np.ndarray]) -> tuple[float, float]:
    def mismatch(center: float) -> float:
        other = mirrored(center)
        both = np.isfinite(other)
        variance = own[both].var() + other[both].var() if both.sum() > 8 else 0
        # The floor keeps an overlap of empty air from matching best.
        floor = 1e-3 * own.var()
        return float((np.mean((own - other)[both] ** 2) + floor) / (variance + floor)) if variance else 1.0

    width = own.shape[-1] - 1
    candidates, step = np.linspace(_LEAST_OVERLAP * width, (1 - _LEAST_OVERLAP) * width, 100, retstep=True)
    best = candidates[np.argmin([mismatch(center) for center in candidates])]
    found = minimize_scalar(mismatch, bounds=(best - step, best + step), options={"xatol": 0.01})
    return float(found.x), float(found.fun)


def _gaps(angles: np.ndarray) -> np.ndarray:
    return np.diff(angles, append=angles[0] + 360)
