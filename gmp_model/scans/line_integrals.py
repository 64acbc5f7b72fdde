"""From a scan's readings to line integrals and their weights, in memory or on disk."""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmp_model.scans.air import beam_from_margins, level_of_air
from gmp_model.scans.calibration import with_true_frames
from gmp_model.scans.detector import Binned, beam_from_flats, binned_shape, mean_frame, read_binned
from gmp_model.scans.on_disk import DiskArray, parts, some_rows, some_views, spread_over
from gmp_model.scans.options import ScanOptions
from gmp_model.scans.pixels import has_wrapped
from gmp_model.scans.plausibility import check_axis_is_upright, check_readings
from gmp_model.scans.saturation import find_saturation
from gmp_model.scans.scan import Scan
from gmp_model.scans.stray_views import angle_warnings, find_strays, partly_hidden, small_views, stray_note
from gmp_model.scans.wording import numbered

# Each band of rows may have to decode every image again, so bands are as large as this many binned readings.
_BAND_SIZE = 2**24


class LineIntegrals(NamedTuple):
    """As read, (view, row, column). `correct` changes them in place."""

    values: Any
    weights: Any
    """None where all are alike."""
    notes: list[str]
    warnings: tuple[str, ...] = ()


def read_line_integrals(scan: Scan, options: ScanOptions, folder: Path | None = None) -> LineIntegrals:
    """With a `folder`, they are `DiskArray`s in it, and the beam is found from a sample of the rows and views."""
    counts = scan.holds_counts(options.i0)
    notes, warnings = list[str](), list[str]()
    if counts:
        scan, notes, warnings = with_true_frames(scan)
        level, of_saturation = find_saturation(scan, options)
        options, warnings = options.replace(saturation=level), warnings + of_saturation
    binned = read_binned(scan, options, counts) if folder is None else _read_to(folder, scan, options, counts)
    values, amounts, left_out, wraps = binned
    small = small_views(values, counts)
    if strays := find_strays(small, scan, counts):
        hidden = partly_hidden(values, small, strays["no beam"], counts) if "no beam" in strays else {}
        for view, part in hidden.items():
            values[view], amounts[view] = np.where(part, np.nan, values[view]), np.where(part, 0, amounts[view])
            small[view] = np.nan
        for view in np.concatenate(list(strays.values())):
            values[view], amounts[view], small[view] = np.nan, 0, np.nan
        notes.append(stray_note(strays))
        if hidden:
            notes.append(f"Left out the parts of these views that something hid: {numbered(np.sort(list(hidden)))}.")
        warnings += angle_warnings(strays, scan.angles_deg)
    check_readings(scan, some_rows(values), counts, mostly_zero=2 * left_out["zero"] > left_out.total())
    check_axis_is_upright(scan, small)
    notes += [
        "The counts are stored as signed numbers, and the brightest had wrapped below zero. Read them as unsigned."
    ] * wraps
    if left_out:
        reasons = ", ".join(f"{number:,} {reason}" for reason, number in left_out.items())
        notes.append(f"Masked {left_out.total():,} of {np.prod(scan.readings.shape):,} readings: {reasons}.")
    flux, beam, found = _beam(values, scan, options) if counts else (None, None, [])
    sample = some_rows(amounts)
    usual, least, most = np.quantile(sample[sample > 0], 0.99), np.inf, -np.inf
    for views in parts(values, 0):
        if flux is not None:
            values[views] = -np.log(values[views] / flux[views] / beam)
        part = amounts[views]
        amounts[views] = part = np.where(part > 0, part / usual, 1).astype(np.float32)
        least, most = min(least, part.min()), max(most, part.max())
    return LineIntegrals(values, amounts if options.weights and least < most else None, notes + found, tuple(warnings))


def _beam(values: Any, scan: Scan, options: ScanOptions) -> tuple[np.ndarray, Any, list[str]]:
    """What air would give, as a factor for each view and one for each pixel; and notes."""
    flux = np.ones((len(values), 1, 1), np.float32)
    if scan.flats is None and options.i0 is not None:
        return flux, options.i0 - (0 if scan.darks is None else np.nanmean(scan.darks[:1])), []
    if scan.flats is None:
        beam, note = beam_from_margins(some_views(values))
        if beam.ndim == 0:
            return flux, beam, [note]
        pixels = beam[0].copy()
        if isinstance(values, DiskArray):
            beam = beam_from_margins(some_rows(values))[0]
        relative = beam / pixels[spread_over(values, 1)]
        return np.median(relative, axis=(1, 2), keepdims=True) if beam.ndim else flux, pixels, [note]
    if options.i0 is None and (level := level_of_air(-np.log(some_rows(values)))):
        note = f"Air transmits {np.exp(-level):.3g} of the flats, as if they had another exposure. Scaled them to suit."
        return flux, np.float32(np.exp(-level)), [note]
    return flux, np.float32(1), []


def _read_to(folder: Path, scan: Scan, options: ScanOptions, counts: bool) -> Binned:
    shape = views, rows, columns = binned_shape(scan.readings.shape, options.bin)
    values: Any = DiskArray.create(folder / "line_integrals", shape)
    amounts: Any = DiskArray.create(folder / "noise_weights", shape)
    if counts and scan.flats is not None and options.i0 is not None:
        scan, options = _with_flats_scaled(scan, options.i0), options.replace(i0=None)
    left_out, wraps = Counter[str](), False
    for band in np.array_split(np.arange(rows), min(-(-views * rows * columns // _BAND_SIZE), rows)):
        unbinned = slice(band[0] * options.bin, (band[-1] + 1) * options.bin)
        found = read_binned(scan.part(slice(None), unbinned, slice(None)), options, counts)
        values[:, band], amounts[:, band] = found.values, found.amounts
        left_out, wraps = left_out + found.left_out, wraps or found.wraps
    return Binned(values, amounts, left_out, wraps)


def _with_flats_scaled(scan: Scan, i0: float) -> Scan:
    """To `i0` over the whole detector. Each band would scale its own part of them differently."""
    dark = 0 if scan.darks is None else mean_frame(scan.darks)
    wraps = has_wrapped(np.asarray(scan.flats[:1]))
    return scan.replace(flats=dark + beam_from_flats(scan.flats, dark, i0, wraps))
