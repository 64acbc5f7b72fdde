"""Flats and darks among the views: frames in which the sample is out, or the beam is off."""

import itertools
from typing import Any

import numpy as np
from scipy.ndimage import binary_dilation

from gmp_model.scans.on_disk import parts
from gmp_model.scans.robust import allowing_gaps, thumbnails
from gmp_model.scans.scan import Scan
from gmp_model.scans.wording import numbered

_PATCHES = 32
# With fewer, there is no usual view to judge by.
_LEAST_VIEWS = 8
# In line integrals, beyond a usual view's air: the least for a dark, and so much that it is surely one.
_DARK, _SURELY_DARK = 0.9, 3.0


@allowing_gaps()
def small_views(values: Any, counts: bool) -> np.ndarray:
    """The line integrals of each view's patches. Without flats, they are off by the log of the beam."""
    small = np.concatenate([thumbnails(values[views], _PATCHES) for views in parts(values, 0)])
    return -np.log(small) if counts else small


@allowing_gaps()
def find_strays(small: np.ndarray, scan: Scan, counts: bool) -> dict[str, np.ndarray]:
    """Which of the `small_views` show "no beam", and which "no sample". Most are taken to be true views."""
    if len(small) < _LEAST_VIEWS:
        return {}
    is_dark = _without_beam(small, counts)
    small = np.where(is_dark[:, None, None], np.nan, small)
    if counts and scan.flats is None:
        small = small - np.nanmin(small, axis=0)
    # In a helix, the sample does leave the beam.
    found = {"no beam": is_dark, "no sample": _without_sample(small, counts) & scan.is_circular}
    return {lack: np.flatnonzero(marks) for lack, marks in found.items() if marks.any()}


@allowing_gaps()
def partly_hidden(values: Any, small: np.ndarray, dark_views: np.ndarray, counts: bool) -> dict[int, np.ndarray]:
    """A post hides parts of the views on either side of those that it hides whole. These are those parts, by view."""
    deepest = np.nanquantile(np.nanmax(np.delete(small, dark_views, axis=0), axis=(1, 2)), 0.75)
    darkest = np.nan_to_num(np.nanmedian(small[dark_views]), nan=np.inf)
    limit, hidden = deepest + min((darkest - deepest) / 2, _SURELY_DARK), {}
    for first, step in itertools.product(dark_views.tolist() if darkest > deepest + _DARK else [], (-1, 1)):
        for view in range(first + step, len(small) if step > 0 else -1, step):
            if view in dark_views or not np.nanmax(small[view]) > limit:
                break
            # The post's edge is blurred, and a reading of zero is masked already.
            depths = -np.log(values[view]) if counts else values[view]
            hidden[view] = binary_dilation(~(depths <= limit), iterations=2)
    return hidden


def stray_note(strays: dict[str, np.ndarray]) -> str:
    listed = "; ".join(f"{numbered(views)} ({lack})" for lack, views in strays.items())
    return f"Left out {sum(map(len, strays.values()))} of the views, counted from 0: {listed}."


def angle_warnings(strays: dict[str, np.ndarray], angles_deg: np.ndarray) -> list[str]:
    """Warn if flats or darks among the views may have been counted as steps of an even range of angles."""
    steps, kept = np.diff(angles_deg), np.delete(np.arange(len(angles_deg)), np.concatenate(list(strays.values())))
    is_at_an_end = kept[0] > 0 or kept[-1] < len(steps)
    if np.ptp(steps) > 1e-3 * np.abs(steps).max() or not (is_at_an_end or len(strays.get("no sample", ())) > 1):
        return []
    remedy = "give each frame's angle with --angles"
    if len(kept) == np.ptp(kept) + 1:
        step = (angles_deg[-1] - angles_deg[0]) / np.ptp(kept)
        first = angles_deg[0] - kept[0] * step
        remedy = f"give --angle-range {first:.6g} {first + len(steps) * step:.6g}, which allows for them"
    return [
        f"Some frames among the views are flats or darks, and the true views now run from {angles_deg[kept[0]]:.6g} "
        f"to {angles_deg[kept[-1]]:.6g} degrees. If the angles were meant for the true views alone, {remedy}."
    ]


def _without_beam(small: np.ndarray, counts: bool) -> np.ndarray:
    """The views whose brightest part is darker than a usual view's darkest."""
    low, high = np.nanquantile(small, [0.05, 0.98], axis=(1, 2))
    beyond, depth = low - np.nanmedian(low), np.nanmedian(high - low)
    is_dark = beyond > (np.clip(depth, _DARK, _SURELY_DARK) if counts else 1.5 * np.abs(np.nanmedian(high)))
    # A wide plate that turns edge on darkens the views too, but step by step.
    return is_dark & (is_dark.any() and np.nanmax(beyond[~is_dark]) < 0.5 * beyond[is_dark].min())


def _without_sample(small: np.ndarray, counts: bool) -> np.ndarray:
    """The views that are uniform, and far brighter than all the others."""
    means, contrasts = np.nanmean(small, axis=(1, 2)), np.nanstd(small, axis=(1, 2))
    usual, air = np.nanmedian(means), np.nanmedian(np.nanquantile(small, 0.02, axis=(1, 2)))
    is_empty = (contrasts < 0.3 * np.nanmedian(contrasts)) & (means < (usual + air) / 2 - 0.002 * counts)
    if not is_empty.any():
        return is_empty
    # A sample that swings out of the field fades from the views, and is last seen at an edge.
    level, others = np.median(means[is_empty]), ~is_empty & np.isfinite(means)
    mass = np.nanmean(np.maximum(small[others] - level, 0), axis=1)
    centres = np.nansum(mass * np.linspace(-1, 1, mass.shape[1]), axis=1) / np.nansum(mass, axis=1)
    return is_empty & (means[others].min() > (usual + level) / 2 and np.abs(centres).max() < 0.75)
