"""From a `Scan` to what a model needs."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from gmp_model.errors import InputError
from gmp_model.operators import Projector
from gmp_model.physics import Physics
from gmp_model.scans import geometry
from gmp_model.scans.account import length_unit
from gmp_model.scans.air import beam_from_margins, level_of_air
from gmp_model.scans.axis import arc_covered
from gmp_model.scans.detector import read_binned
from gmp_model.scans.options import ScanOptions
from gmp_model.scans.plausibility import check_readings
from gmp_model.scans.scan import Scan
from gmp_model.scans.stripes import find_stripes
from gmp_model.scans.upright import without_tilt

# Below this, plain fits of the Helsinki discs come out wrong and sure of themselves.
_SHORT_ARC_DEG = 60


class LineIntegrals(NamedTuple):
    """As read, (view, row, column). `correct` changes them in place."""

    values: np.ndarray
    weights: np.ndarray | None
    notes: list[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class PreparedScan:
    """Line integrals, and what measured them.

    Attributes:
        line_integrals: in the shape of the operator's data, NaN where a reading was left out.
        noise_weights: their relative precisions, or None where all are alike.
        operator: the projector, or a `VectorBeam`, on the grid that was asked for.
        wider_operator: where rays met material outside that grid, the projector on one that holds it.
        notes: what was found and done, as sentences for the user.
    """

    line_integrals: np.ndarray
    noise_weights: np.ndarray | None
    operator: Any
    wider_operator: Projector | None
    notes: tuple[str, ...]

    @property
    def mask(self) -> np.ndarray:
        """True where a measurement is to be used."""
        return ~np.isnan(self.line_integrals)

    def replace(self, **changes: object) -> "PreparedScan":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def linearised(self, coefficients: Sequence[float]) -> "PreparedScan":
        """With each line integral p replaced by c0 + c1 p + c2 p^2 + ..., and its noise scaled to match."""
        measured = np.nan_to_num(self.line_integrals).astype(float)
        if not np.abs(polynomial.polyval(measured, coefficients)).max() < 1e30:
            raise InputError(
                f"The beam-hardening polynomial {list(coefficients)} overflows on line integrals of up to "
                f"{np.abs(measured).max():.3g}. Check the coefficients, and add --counts if the readings are counts."
            )
        slope = polynomial.polyval(measured, polynomial.polyder(coefficients))
        if np.quantile(slope, 0.001) <= 0:
            raise InputError(
                f"The beam-hardening polynomial {list(coefficients)} does not rise all the way to "
                f"p = {measured.max():.3g}. Give c0,c1,... of c0 + c1 p + ..., such as 0,1,0.1."
            )
        weights = 1 if self.noise_weights is None else self.noise_weights
        return self.replace(
            line_integrals=polynomial.polyval(self.line_integrals, coefficients).astype(np.float32),
            noise_weights=(weights / np.maximum(slope, 0.01 * slope.max()) ** 2).astype(np.float32),
        )


def prepare(scan: Scan, options: ScanOptions | None = None) -> PreparedScan:
    """Read the scan, correct it and find its axis. Beam hardening "auto" takes a fit: see `fit_scan`."""
    options = options or ScanOptions()
    geometry.plan_operator(scan, options)  # Bad options are refused before the reading.
    return correct(read_line_integrals(scan, options), scan, options)


def correct(readings: LineIntegrals, scan: Scan, options: ScanOptions, physics: Physics | None = None) -> PreparedScan:
    """The corrections that need no reconstruction: stripes, the axis, and a beam hardening that is given.

    Where `physics` infers the offsets, only lone faulty pixels' are removed here: its prior has no room for them.
    """
    operator = geometry.plan_operator(scan, options)
    integrals, weights, notes = readings
    if options.stripes and (stripes := find_stripes(integrals, only_spikes=bool(physics and physics.offsets))).any():
        integrals -= stripes
        notes.append(f"Removed stripes of rms {np.sqrt(np.mean(stripes**2)):.2g} from the line integrals.")
    if not scan.is_circular:
        prepared = PreparedScan(
            line_integrals=integrals, noise_weights=weights, operator=operator, wider_operator=None, notes=tuple(notes)
        )
        return prepared if options.beam_hardening is None else prepared.linearised(options.beam_hardening)
    integrals, weights, upright = without_tilt(operator, integrals, weights, scan, options)
    operator, found = geometry.align(operator, integrals, scan, options)
    operator, widened = geometry.widened(operator, integrals, options)
    found = upright + found + widened
    if physics is None and (arc := arc_covered(scan.angles_deg)) < _SHORT_ARC_DEG:
        found.append(
            f"On an arc of only {arc:.0f} degrees, quite different shapes can fit the data. "
            "The error bars do not cover those."
        )
    integrals *= geometry.square_pixel_factors(operator, scan)
    prepared = PreparedScan(
        line_integrals=integrals.reshape(operator.data_shape),
        noise_weights=None if weights is None else weights.reshape(operator.data_shape),
        operator=operator,
        wider_operator=geometry.wider_operator(operator, integrals),
        notes=(*notes, *found),
    )
    return prepared if options.beam_hardening in (None, "auto") else prepared.linearised(options.beam_hardening)


def describe(prepared: PreparedScan, scan: Scan, options: ScanOptions) -> dict[str, Any]:
    """What a result records of its scan."""
    return {
        "scan": scan.name,
        "notes": list(prepared.notes),
        "options": dataclasses.asdict(options),
        "center": geometry.unbinned_center(prepared.operator, scan, options) if scan.is_circular else None,
        "spacing": list(geometry.voxel_spacing(prepared.operator, scan, options)),
        "unit": length_unit(scan),
    }


def read_line_integrals(scan: Scan, options: ScanOptions) -> LineIntegrals:
    counts = scan.holds_counts(options.i0)
    values, amounts, left_out, wraps = read_binned(scan, options, counts)
    check_readings(scan, values, counts, mostly_zero=2 * left_out["zero"] > left_out.total())
    notes = [
        "The counts are stored as signed numbers, and the brightest had wrapped below zero. Read them as unsigned."
    ] * wraps
    if left_out:
        reasons = ", ".join(f"{number:,} {reason}" for reason, number in left_out.items())
        notes.append(f"Masked {left_out.total():,} of {np.prod(scan.readings.shape):,} readings: {reasons}.")
    if counts and scan.flats is None and options.i0 is not None:
        values /= options.i0 - (0 if scan.darks is None else np.nanmean(scan.darks[:1]))
    elif counts and scan.flats is None:
        beam, note = beam_from_margins(values)
        values /= beam
        notes.append(note)
    elif counts and options.i0 is None and (level := level_of_air(-np.log(values))):
        values *= np.exp(level)
        notes.append(
            f"Air transmits {np.exp(-level):.3g} of the flats, as if they had another exposure. Scaled them to suit."
        )
    used = amounts > 0
    weights = np.where(used, amounts / np.quantile(amounts[used], 0.99), 1).astype(np.float32)
    is_weighted = options.weights and weights.min() < weights.max()
    return LineIntegrals(-np.log(values) if counts else values, weights if is_weighted else None, notes)
