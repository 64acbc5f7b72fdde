"""The drift that a scanner recorded, of its beam and of its views, undone as the readings are read."""

from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
from scipy.ndimage import correlate1d

from gmp_model.scans.calibration import with_true_frames
from gmp_model.scans.detector import full_scale, mean_frame
from gmp_model.scans.robust import allowing_gaps, bridged, noise_level, spread
from gmp_model.scans.scan import Scan
from gmp_model.scans.stack import Stack, blocks

# In pixels: a smaller shift is not worth the interpolation.
_LEAST_SHIFT = 0.05
_LOBES = 4
# Of the beam: a smaller change between sets of flats is left to the fit.
_LEAST_CHANGE, _SAMPLE_ROWS = 0.005, 8


def without_drift(
    scan: Scan, shifts: np.ndarray | None, among_flats: np.ndarray | None, sets: np.ndarray | None = None
) -> Scan:
    """With the readings that a still object would have given under the mean of the flats. Nothing is read yet.

    Args:
        scan: of the whole detector, with its readings in a file.
        shifts: how far to move each view, towards later (rows, columns).
        among_flats: when each view was taken, as a fractional index of the flats, or of their `sets`.
        sets: the number of each flat's set, where several were taken at a time.
    """
    if sets is not None and (among_flats is None or not _has_drifted(scan, sets)):
        among_flats = sets = None
    if shifts is None and among_flats is None:
        return scan
    notes, counts, flats = [], scan.holds_counts(), scan.flats
    if counts and flats is not None and len(flats) > 1 and (shifts is not None or among_flats is not None):
        # Where some will be left out, the mean of the rest serves every view.
        flats = with_true_frames(scan).scan.flats
    if shifts is not None and (most := np.abs(shifts).max()) > _LEAST_SHIFT:
        notes.append(
            f"Moved each view by the scanner's shifts, of up to {most:.2g} pixels. What they uncover is masked."
        )
    else:
        shifts = None
    if among_flats is not None and counts and flats is not None and len(flats) > 1:
        kind, sets = ("flats", np.arange(len(flats))) if sets is None else ("sets of flats", sets)
        notes.append(f"Each view takes its beam from the nearest two in time of the {sets[-1] + 1} {kind}.")
    else:
        among_flats = None
    if not notes:
        return scan
    views, rows, _ = scan.readings.shape
    reach = 0 if shifts is None else int(np.abs(shifts[:, 0]).max()) + _LOBES + 2

    @lru_cache(maxsize=1)
    def calibration(first: int, stop: int) -> tuple[Any, Any, Any]:
        dark = mean_frame(scan.darks[:, first:stop]) if counts and scan.darks is not None else 0
        if flats is None:
            return dark, 1, None
        band = flats[:, first:stop]
        return dark, mean_frame(band) - dark, lru_cache(maxsize=2)(lambda at: _mean_of_set(band, sets, at) - dark)

    @allowing_gaps()
    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        wanted = range(rows)[window[1]]
        first, stop = max(wanted[0] - reach, 0), min(wanted[-1] + 1 + reach, rows)
        kept = slice(wanted.start - first, wanted.stop - first, wanted.step), window[2]
        dark, beam, beam_of_flat = calibration(first, stop)
        images = []
        # A block at a time, as a few columns of every view need all of the columns.
        stored_views = chain.from_iterable(blocks(scan.readings[window[0], first:stop]))
        for at, stored in zip(range(views)[window[0]], stored_views, strict=True):
            image, own_beam = stored.astype(np.float32), beam
            if among_flats is not None and sets is not None:
                before = min(int(among_flats[at]), sets[-1] - 1)
                share = float(among_flats[at] - before)
                own_beam = (1 - share) * beam_of_flat(before) + share * beam_of_flat(before + 1)
            if counts:
                # The pattern of the flats stays with the detector, so only the object's shadow is moved.
                image = np.where(
                    (stored < full_scale(stored)) & (own_beam > 0), np.log((image - dark) / own_beam), np.nan
                )
            image = image if shifts is None else shifted(image, shifts[at])
            images.append((dark + beam * np.exp(image) if counts else image)[kept].astype(np.float32))
        return np.stack(images)

    readings = Stack.of(scan.readings.path, scan.readings.shape, fetch)
    return scan.replace(readings=readings, notes=(*scan.notes, *notes))


def _mean_of_set(flats: Any, sets: Any, number: int) -> np.ndarray:
    return mean_frame(flats[slice(*map(int, np.searchsorted(sets, [number, number + 1])))])


@allowing_gaps()
def _has_drifted(scan: Scan, sets: np.ndarray) -> bool:
    """Whether sets of sound flats differ by more than their noise. Otherwise their one mean is the better beam."""
    if scan.flats is None or len(scan.flats) != len(sets) or not scan.holds_counts():
        return False
    middle = scan.flats.shape[1] // 2
    band = scan.flats[:, max(middle - _SAMPLE_ROWS, 0) : middle + _SAMPLE_ROWS]
    changes = np.diff(np.log([_mean_of_set(band, sets, number) for number in range(sets[-1] + 1)]), axis=0)
    # Two flats of one set differ by their noise alone, unless the beam changes too fast to be followed.
    size = np.count_nonzero(sets == 0)
    noise = spread(np.log(mean_frame(band[:1]) / mean_frame(band[1:2]))) / np.sqrt(size) if size > 1 else 0
    has_changed = any(spread(each) > max(2 * (noise or noise_level(each, axis=1)), _LEAST_CHANGE) for each in changes)
    return has_changed and np.shape(with_true_frames(scan).scan.flats) == scan.flats.shape


def shifted(image: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Interpolated by Lanczos's kernel, as shorter ones blur. A reading is NaN if the nearest original one was."""
    known = np.isfinite(image)
    if not known.all():
        # Along the rows, and then across those that have no reading at all.
        image = bridged(np.where(known.any(axis=1, keepdims=True), bridged(image), np.nan).T).T
    for axis, by in enumerate(shift):
        distances = np.arange(-_LOBES, _LOBES + 1) + by - round(by)
        weights = np.sinc(distances) * np.sinc(distances / _LOBES) * (np.abs(distances) < _LOBES)
        nearest = np.arange(size := image.shape[axis]) - round(by)
        image = correlate1d(image, weights / weights.sum(), axis, mode="nearest").take(nearest, axis, mode="clip")
        known = known.take(nearest, axis, mode="clip") & np.expand_dims((nearest >= 0) & (nearest < size), 1 - axis)
    return np.where(known, image, np.nan)
