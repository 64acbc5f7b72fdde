"""From a `Scan` to what a model needs."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy.ndimage import maximum_filter

from gmp_model.errors import InputError
from gmp_model.operators import Projector
from gmp_model.physics import Physics
from gmp_model.scans import geometry
from gmp_model.scans.account import length_unit
from gmp_model.scans.axis import arc_covered
from gmp_model.scans.calibration import lacks_darks
from gmp_model.scans.line_integrals import LineIntegrals, read_line_integrals
from gmp_model.scans.on_disk import DiskArray, parts, some_rows
from gmp_model.scans.options import ScanOptions
from gmp_model.scans.robust import thinned
from gmp_model.scans.scan import Scan
from gmp_model.scans.stripes import find_stripes
from gmp_model.scans.transmission import could_be_transmission
from gmp_model.scans.upright import without_tilt

# Below this, quick fits of the Helsinki discs are wrong, and their error bars do not show it.
_AMBIGUOUS_ARC_DEG = 60
# A line integral beyond this, in a scan of which most is under half as deep, lies behind metal.
_METAL_DEPTH = 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class PreparedScan:
    """Line integrals, and what measured them.

    Attributes:
        line_integrals: in the shape of the operator's data, NaN where a reading was left out.
        noise_weights: their relative precisions, or None where all are alike.
        operator: the projector, or a `VectorBeam`, on the grid that was asked for.
        wider_operator: where rays met material outside that grid, the projector on one that holds it.
        notes: what was found and done, as sentences for the user.
        is_transmission: whether they can be minus the log of a transmission. If not, they are in a unit of their own,
            and their fit takes `Physics(transmission=False)`.
        warnings: faults of the readings that could not be corrected. A result of `fit_scan` carries them.
    """

    line_integrals: Any
    noise_weights: Any
    operator: Any
    wider_operator: Projector | None
    notes: tuple[str, ...]
    is_transmission: bool = True
    warnings: tuple[str, ...] = ()

    @property
    def mask(self) -> np.ndarray:
        """True where a measurement is to be used."""
        return ~np.isnan(self.line_integrals)

    def replace(self, **changes: object) -> "PreparedScan":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def linearised(self, coefficients: Sequence[float]) -> "PreparedScan":
        """With each line integral p replaced by c0 + c1 p + c2 p^2 + ..., and its noise scaled to match.

        Arrays on disk are changed in place.
        """
        if isinstance(integrals := self.line_integrals, DiskArray):
            stored: Any = self.noise_weights or DiskArray.create(integrals.path.with_name("slopes"), integrals.shape)
            for views in parts(integrals, 0):
                weights = None if self.noise_weights is None else stored[views]
                part = self.replace(line_integrals=integrals[views], noise_weights=weights).linearised(coefficients)
                integrals[views], stored[views] = part.line_integrals, part.noise_weights
            return self.replace(noise_weights=stored)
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
        before = 1 if self.noise_weights is None else self.noise_weights
        return self.replace(
            line_integrals=polynomial.polyval(self.line_integrals, coefficients).astype(np.float32),
            noise_weights=(before / np.maximum(slope, 0.01 * slope.max()) ** 2).astype(np.float32),
        )


def prepare(scan: Scan, options: ScanOptions | None = None) -> PreparedScan:
    """Read the scan, correct it and find its axis.

    Args:
        scan: from `read_scan`, or made from arrays.
        options: None takes the defaults. Beam hardening "auto" needs a fit, so is left to `fit_scan`.
    """
    options = options or ScanOptions()
    geometry.plan_operator(scan, options)  # Bad options are refused before the reading.
    return correct(read_line_integrals(scan, options), scan, options)


def correct(readings: LineIntegrals, scan: Scan, options: ScanOptions, physics: Physics | None = None) -> PreparedScan:
    """The corrections that need no reconstruction: stripes, the axis, and a beam hardening that is given.

    Where `physics` infers the offsets, only lone faulty pixels' are removed here: its prior has no room for them.
    """
    sample = thinned(some_rows(readings.values)).astype(float)
    prepared = _aligned(readings, scan, options, physics).replace(warnings=readings.warnings)
    if options.beam_hardening not in (None, "auto"):
        prepared = prepared.linearised(options.beam_hardening)
        sample = polynomial.polyval(sample, options.beam_hardening)
    if scan.holds_counts(options.i0) or could_be_transmission(sample):
        return prepared
    note = (
        f"Line integrals of up to {np.nanmax(np.abs(sample)):.3g} cannot be logs of a measured transmission, so they "
        "are taken in a unit of their own. The fit infers no beam hardening, and its blur acts on them directly."
    )
    is_told = bool(physics and physics.transmission and (physics.hardening or physics.blur))
    return prepared.replace(is_transmission=False, notes=(*prepared.notes, *[note] * is_told))


def _aligned(readings: LineIntegrals, scan: Scan, options: ScanOptions, physics: Physics | None) -> PreparedScan:
    operator = geometry.plan_operator(scan, options)
    integrals, weights, notes, _ = readings
    if options.stripes and (rms := _remove_stripes(integrals, only_spikes=bool(physics and physics.offsets))):
        notes.append(f"Removed stripes of rms {rms:.2g} from the line integrals.")
    if not scan.is_circular:
        return PreparedScan(
            line_integrals=integrals, noise_weights=weights, operator=operator, wider_operator=None, notes=tuple(notes)
        )
    integrals, weights, upright = without_tilt(operator, integrals, weights, scan, options)
    operator, found = geometry.align(operator, integrals, scan, options)
    operator, widened = geometry.widened(operator, some_rows(integrals), options)
    found = upright + found + widened
    if physics is None and (arc := arc_covered(scan.angles_deg)) < _AMBIGUOUS_ARC_DEG:
        found.append(
            f"On an arc of only {arc:.0f} degrees, quite different shapes can fit the data. "
            "The error bars do not cover those."
        )
    if np.ndim(factors := geometry.square_pixel_factors(operator, scan)):
        for views in parts(integrals, 0):
            integrals[views] *= factors
    operator = geometry.unmirrored(operator, scan, integrals, weights)
    wider = geometry.wider_operator(operator, integrals)
    if len(operator.data_shape) == 2:
        integrals, weights = integrals[:, 0], None if weights is None else weights[:, 0]
    return PreparedScan(
        line_integrals=integrals,
        noise_weights=weights,
        operator=operator,
        wider_operator=wider,
        notes=(*notes, *found),
    )


def _remove_stripes(integrals: Any, only_spikes: bool) -> float:
    """Subtract the stripes in place, and return their root mean square."""
    squares = 0.0
    for rows in parts(integrals, 1):
        if (stripes := find_stripes(_without_metal(band := integrals[:, rows]), only_spikes=only_spikes)).any():
            integrals[:, rows] = band - stripes
            squares += float(np.sum(np.square(stripes, dtype=float)))
    return float(np.sqrt(squares / np.prod(integrals.shape[1:])))


def _without_metal(integrals: np.ndarray) -> np.ndarray:
    """Leave out metal, as the edge of a pin's shadow can stay in one column long enough to pass for a stripe."""
    is_deep = integrals > _METAL_DEPTH
    if not is_deep.any() or np.nanquantile(thinned(integrals), 0.7) > _METAL_DEPTH / 2:
        return integrals
    return np.where(maximum_filter(is_deep, (5, 1, 7)), np.nan, integrals)


def describe(prepared: PreparedScan, scan: Scan, options: ScanOptions) -> dict[str, Any]:
    """What a result records of its scan."""
    return {
        "scan": scan.name,
        "notes": list(prepared.notes),
        "options": dataclasses.asdict(options),
        "center": geometry.unbinned_center(prepared.operator, scan, options) if scan.is_circular else None,
        "spacing": list(geometry.voxel_spacing(prepared.operator, scan, options)),
        "unit": length_unit(scan),
        "lacks_darks": scan.holds_counts(options.i0) and lacks_darks(scan),
    }
