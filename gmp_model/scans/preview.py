"""A view, a sinogram and a back-projected slice, from a small part of a scan."""

import numpy as np
from matplotlib.figure import Figure

from gmp_model.operators import Projector
from gmp_model.scans.options import ScanOptions
from gmp_model.scans.preparation import prepare
from gmp_model.scans.scan import Scan

_MOST_VIEWS, _MOST_COLUMNS, _ROWS = 360, 700, 5
# For a very large detector, these limit the readings that make the sinogram, and the width of the view that is shown.
_MOST_READINGS, _MOST_SHOWN = 2**26, 2048
# A row is empty if its readings vary by less than this share of a full one's.
_EMPTY = 0.2


def preview(scan: Scan, options: ScanOptions) -> tuple[Figure, list[str]]:
    """The picture, and what was found on the way."""
    views, rows, columns = scan.readings.shape
    factor = max(options.bin, -(-columns // _MOST_COLUMNS))
    view = np.asarray(scan.readings[:1, :: -(-rows // _MOST_SHOWN), :: -(-columns // _MOST_SHOWN)])[0].astype(float)
    middle = _row_to_show(scan, view)
    height = min(_ROWS * factor, max(_MOST_READINGS // (min(views, _MOST_VIEWS) * columns), 1))
    band = slice(max(middle - height // 2, 0), min(middle + (height + 1) // 2, rows))
    part = scan.part(slice(None, None, -(-views // _MOST_VIEWS)), band, slice(None))
    hardening = None if options.beam_hardening == "auto" else options.beam_hardening
    prepared = prepare(part, options.replace(bin=factor, size=None, voxel_size=None, beam_hardening=hardening))
    integrals, operator = prepared.line_integrals, prepared.operator
    is_circular = isinstance(operator, Projector)
    back_project = operator.filtered_back_projection if isinstance(operator, Projector) else operator.adjoint
    volume = np.asarray(back_project(np.nan_to_num(integrals)))
    sinogram = integrals[:, integrals.shape[1] // 2] if integrals.ndim == 3 else integrals

    figure = Figure(figsize=(15, 5), layout="constrained", dpi=100)
    left, right = scan.first_column - 0.5, scan.first_column + columns - 0.5
    pictures = {
        "The first view, as read": (view, (left, right, rows - 0.5, -0.5)),
        f"Line integrals of row {middle}, by angle": (
            sinogram[np.argsort(part.angles_deg)],
            (left, right, part.angles_deg.max() + 0.5, part.angles_deg.min() - 0.5),
        ),
        f"Its {'filtered' if is_circular else 'plain'} back-projection": (
            volume[len(volume) // 2] if volume.ndim == 3 else volume,
            None,
        ),
    }
    for axis, (title, (image, extent)) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        finite = image[np.isfinite(image)]
        low, high = np.quantile(finite, [0.002, 0.998]) if finite.size else (0, 1)
        shown = axis.imshow(
            image, cmap="gray", vmin=low, vmax=high, extent=extent, aspect="auto" if extent else "equal"
        )
        axis.set(title=title, facecolor="tab:red")
        figure.colorbar(shown, ax=axis)
    where = f"In rows {band.start} to {band.stop - 1}, with masked readings red in the picture:"
    return figure, [where, *(f"  {note}" for note in prepared.notes)] if prepared.notes else []


def _row_to_show(scan: Scan, view: np.ndarray) -> int:
    """The middle one. If that passes between parts, and the beam is parallel, one that meets a part."""
    rows = scan.readings.shape[1]
    middle = int(np.clip((rows - 1) / 2 if scan.center_row is None else scan.center_row, 0, rows - 1))
    step, spreads = -(-rows // _MOST_SHOWN), np.where(np.isfinite(view), view, 0).std(axis=1)
    # Not the very fullest, which may be a faulty row.
    full = int(np.argsort(spreads)[len(spreads) * 9 // 10])
    is_parallel = scan.is_circular and scan.source_origin is None
    return full * step if is_parallel and spreads[middle // step] < _EMPTY * spreads[full] else middle
