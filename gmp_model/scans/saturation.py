"""A detector that the open beam saturates, at its full scale or at any level below."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_erosion

from gmp_model.scans import pixels
from gmp_model.scans.detector import full_scale
from gmp_model.scans.options import ScanOptions
from gmp_model.scans.robust import allowing_gaps, spread
from gmp_model.scans.scan import Scan

# Hot pixels and zingers lie alone. It takes so many side by side, over such a share of the images, to be the beam.
_RUN, _LEAST_SHARE = 4, 0.02
_MOST_VIEWS, _MOST_ROWS = 64, 8


class Saturation(NamedTuple):
    level: float | None
    """Readings at or above it are to be left out."""
    warnings: list[str]


@allowing_gaps()
def find_saturation(scan: Scan, options: ScanOptions) -> Saturation:
    """The level at which a scan of counts saturates, if it does."""
    views = pixels.sample_views(scan.readings)
    flat = np.zeros((1, 1, 1)) if scan.flats is None else np.asarray(scan.flats[:1])
    wraps = pixels.has_wrapped(views, flat)
    views, flat = pixels.unwrapped(views, wraps), pixels.unwrapped(flat, wraps)
    working = ~pixels.stuck_pixels(views)
    if not (usable := views[np.isfinite(views) & working].astype(float)).size:
        return Saturation(options.saturation, [])
    # A detector's hot pixels may read more than the level at which the rest saturate.
    top = options.saturation or float(np.quantile(usable, 0.995))
    at_top = np.greater_equal if options.saturation else np.equal
    in_views, in_flat = (_solid_share(at_top(images, top) & working) for images in (views, flat))
    if options.saturation is None and in_views < _LEAST_SHARE and scan.flats is not None:
        # Flats alone may saturate, if they had a longer exposure or the sample fills the field.
        top = float(np.nanmax(flat))
        is_clipped = top >= full_scale(flat) or _is_noisy(flat[flat < top], top)
        in_flat = _solid_share((flat == top) & working) * is_clipped
    elif options.saturation is None and not (top >= full_scale(views) or _has_noise(scan, top, wraps)):
        return Saturation(None, [])
    if max(in_views, in_flat) < _LEAST_SHARE:
        return Saturation(options.saturation, [])
    where = " and ".join(
        f"{share:.0%} of the {name}" for name, share in (("views", in_views), ("flats", in_flat)) if share >= 0.005
    )
    found = f"The detector saturated at {top:g} in {where}"
    if options.i0 is None:
        warning = (
            f"{found}, so the beam's strength is not known and the attenuation may be much too low: "
            "give what air would have read with --i0, or scan again with a shorter exposure."
        )
        # Against flats that are cut off alike they read as air, which keeps the shape better than leaving them out.
        return Saturation(options.saturation if in_flat else top, [warning])
    warning = f"{found}, so thin parts are missing from the data, and the attenuation is only as right as --i0."
    return Saturation(top, [warning])


def _solid_share(marks: np.ndarray) -> float:
    """The fraction of readings that are marked, or zero unless many lie in runs. Clipped peaks of noise do not."""
    inner = binary_erosion(marks, np.ones((1, 1, _RUN)), border_value=1)
    return float(marks.mean()) if inner.sum() > 0.3 * marks.sum() else 0.0


def _is_noisy(below: np.ndarray, top: float) -> bool:
    """Whether a flat comes up to its top through many values, as it does not if it is one level with dead pixels."""
    return np.unique(below[below > 0.9 * top]).size > 8


def _has_noise(scan: Scan, top: float, wraps: bool) -> bool:
    """Without noise, as in a simulation, air reads one value too.

    Fine detail looks like noise along a row. But noise also changes the row's total from view to view.
    """
    step = -(-scan.readings.shape[1] // _MOST_ROWS)
    counts = pixels.unwrapped(np.asarray(scan.readings[:_MOST_VIEWS, step // 2 :: step]), wraps).astype(float)
    integrals = np.log(top / np.where(counts > 0, counts, np.nan))
    inside = np.where(counts < top, integrals, np.nan)
    seen = np.isfinite(inside).sum(axis=2).mean(axis=0)
    along = spread(np.diff(inside, n=4, axis=2)) / np.sqrt(70)
    totals = np.nansum(integrals, axis=2)[:, seen > 4] / np.sqrt(seen[seen > 4])
    return bool(along > 1e-3 and spread(np.diff(totals, n=4, axis=0)) / np.sqrt(70) > 0.35 * along)
