"""Reading the detector: bad readings masked and counted, flats and darks applied, pixels binned."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans import pixels
from gmp_model.scans.options import ScanOptions
from gmp_model.scans.scan import Scan
from gmp_model.scans.stack import blocks


class Binned(NamedTuple):
    """Each (view, row, column), after binning."""

    values: np.ndarray
    """Transmissions where there are flats, and otherwise mean readings. NaN where no reading was usable."""
    amounts: np.ndarray
    """What stands behind each value: the sum of its counts, or the number of its line integrals."""
    left_out: Counter[str]
    """The number of unbinned readings masked for each reason."""
    wraps: bool


def read_binned(scan: Scan, options: ScanOptions, counts: bool) -> Binned:
    sample = pixels.sample_views(scan.readings)
    wraps = counts and pixels.has_wrapped(sample, *([] if scan.flats is None else [np.asarray(scan.flats[:1])]))
    dark = mean_frame(scan.darks) if counts and scan.darks is not None else np.float32(0)
    has_flats = counts and scan.flats is not None
    beam: Any = beam_from_flats(scan.flats, dark, options.i0, wraps) if has_flats else np.float32(1)
    stuck = pixels.stuck_pixels(sample)
    brightest = beam if scan.flats is not None else np.fmax.reduce(pixels.unwrapped(sample, wraps), axis=0) - dark
    shadowed = counts and pixels.shadowed_columns(brightest, scan.flats is not None)
    left_out: Counter[str] = Counter()
    values, amounts = [], []
    for block in blocks(scan.readings):
        block = pixels.unwrapped(block, wraps)
        # What single precision cannot hold counts as infinite.
        with np.errstate(over="ignore", invalid="ignore"):
            readings = block.astype(np.float32)
            signal = readings - dark
        faults: dict[str, Any] = {"NaN or infinite": ~np.isfinite(readings)}
        if counts:
            faults["saturated"] = block >= (options.saturation or full_scale(block))
            faults["on dead pixels"] = ~(beam > 0)
            faults["on stuck pixels"], faults["in a shadow at the edge"] = stuck, shadowed
            faults["zero"] = ~(signal > 0)
        usable = np.ones(block.shape, bool)
        for reason, faulty in faults.items():
            left_out[reason] += int(np.count_nonzero(faulty & usable))
            usable &= ~faulty
        total = bin_sum(np.where(usable, signal, 0), options.bin)
        reference = bin_sum(np.where(usable, beam, 0), options.bin)
        values.append(total / np.where(reference > 0, reference, np.nan))
        amounts.append(total if counts else reference)
    return Binned(np.concatenate(values), np.concatenate(amounts), +left_out, wraps)


def beam_from_flats(flats: Any, dark: Any, i0: float | None, wraps: bool) -> np.ndarray:
    """What each pixel reads through air, above the `dark`. With `i0`, scaled so that a usual pixel reads that."""
    beam = mean_frame(flats, wraps) - dark
    if not (beam > 0).any():
        raise InputError("The flats are no brighter than the darks. Check that --flats and --darks are not swapped.")
    if i0 is not None:
        beam = beam * ((i0 - np.nanmean(dark)) / np.nanmedian(beam[beam > 0]))
        if not (beam > 0).any():
            raise InputError(f"--i0 {i0:g} is no brighter than the darks. Give the reading through air.")
    return beam


def binned_shape(shape: tuple[int, ...], factor: int) -> tuple[int, int, int]:
    """Pixels left over at the far edges are dropped. Fewer rows than `factor` become one."""
    views, rows, columns = shape
    if columns // factor < 2:
        raise InputError(f"Binning {columns} columns by {factor} leaves too few. Use a smaller --bin.")
    return views, max(rows // factor, 1), columns // factor


def bin_sum(images: np.ndarray, factor: int) -> np.ndarray:
    if factor == 1:
        return images
    views, rows, columns = binned_shape(images.shape, factor)
    kept = images[:, : rows * factor, : columns * factor]
    return kept.reshape(views, rows, -1, columns, factor).sum(axis=(2, 4))


def mean_frame(frames: Any, wraps: bool = False, kept: np.ndarray | None = None) -> np.ndarray:
    """Of all the frames, or of those that are marked as `kept`."""
    total = number = np.zeros(frames.shape[1:])
    kept = np.ones(len(frames), bool) if kept is None else kept
    for block in (pixels.unwrapped(block, wraps) for block in blocks(frames)):
        finite, kept = np.isfinite(block) & kept[: len(block), None, None], kept[len(block) :]
        total = total + np.where(finite, block, 0).sum(axis=0, dtype=float)
        number = number + finite.sum(axis=0)
    return (total / np.where(number > 0, number, np.nan)).astype(np.float32)


def full_scale(block: np.ndarray) -> float:
    """The reading at which a detector of 8 to 32 bits clips, if these readings reach it."""
    top = float(block.max(initial=0, where=np.isfinite(block)))
    if top == 65535 or (block.dtype.kind in "iu" and top == np.iinfo(block.dtype).max):
        return top
    piles_up = np.count_nonzero(block == top) > 2 * np.count_nonzero(block == top - 1) + 1
    return top if top + 1 in 2.0 ** np.arange(8, 33) and piles_up else np.inf
