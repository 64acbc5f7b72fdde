"""What was read and assumed, in sentences, so that a wrong guess is caught before a long fit."""

import numpy as np

from gmp_model.scans.axis import arc_covered
from gmp_model.scans.options import ScanOptions
from gmp_model.scans.scan import Scan


def account(scan: Scan, options: ScanOptions) -> list[str]:
    """The sentences that can be written from the file's header alone."""
    views, rows, columns = scan.readings.shape
    binned = f", binned by {options.bin}" if options.bin > 1 else ""
    read = f"Read {scan.name}: {views} views of {rows} x {columns} pixels (rows x columns){binned}."
    return [read, *_geometry(scan), _pixels(scan), _beam(scan, options), *scan.notes]


def length_unit(scan: Scan) -> str:
    return scan.unit or ("pixel" if scan.pixel_size is None else "unit")


def _geometry(scan: Scan) -> list[str]:
    if scan.vectors is not None:
        return ["Each view has its own pose, from the file's vectors."]
    # Adding zero turns the -0 of reversed angles into 0.
    angles, unit = scan.angles_deg + 0.0, length_unit(scan)
    steps = (np.diff(angles) + 180) % 360 - 180
    order = "rising" if (steps >= 0).all() else "falling" if (steps <= 0).all() else "in no order"
    turns = abs(steps.sum()) / 360
    arc = f"{turns:.1f} turns" if turns > 1.05 and order != "in no order" else f"an arc of {arc_covered(angles):.4g}"
    beam = "The beam is taken as parallel."
    if scan.source_origin is not None:
        kind = "fan" if scan.readings.shape[1] == 1 else "cone"
        beam = (
            f"The beam is a {kind}: the source is {scan.source_origin:.6g} from the axis and "
            f"{scan.source_detector:.6g} from the detector ({unit}), which magnifies by {scan.magnification:.4g}."
        )
    near = "near" if scan.axis_is_rough else "at"
    axis = [] if scan.center is None else [f"The file puts the axis {near} column {scan.first_column + scan.center:g}."]
    if scan.source_origin is not None and scan.center_row not in (None, (scan.readings.shape[1] - 1) / 2):
        axis.append(f"The source's plane meets row {scan.center_row:g} of those read.")
    if scan.is_mirrored and scan.readings.shape[1] > 1:
        axis.append("The views are stored as mirror images, so the slices run from the last row to the first.")
    helix = [f"The orbit is a helix that rises by {scan.feed:g} a turn."] if scan.feed else []
    return [f"The angles run from {angles[0]:.6g} to {angles[-1]:.6g} degrees, {order}: {arc}.", beam, *helix, *axis]


def _pixels(scan: Scan) -> str:
    if scan.pixel_size is None:
        return "No pixel size is known, so lengths are in " + (
            "pixels." if scan.vectors is None else "the vectors' unit."
        )
    unit = length_unit(scan)
    size = f"{scan.pixel_size:.6g}" + (f" wide and {scan.pixel_height:.6g} high" if scan.aspect != 1 else "")
    at_axis = f", or {scan.pixel_size / scan.magnification:.6g} at the axis" if scan.magnification != 1 else ""
    return f"A pixel is {size} {unit}{at_axis}, {scan.pixel_source}."


def _beam(scan: Scan, options: ScanOptions) -> str:
    if not scan.holds_counts(options.i0):
        return "The readings are taken as line integrals."
    flats, darks = (
        f"no {name}s" if frames is None else f"{len(frames)} {name}{'s' * (len(frames) > 1)}"
        for name, frames in (("flat", scan.flats), ("dark", scan.darks))
    )
    return f"The readings are counts, with {flats} and {darks}."
