"""The projector for a scan, and a wider one where the object overruns its grid."""

import math
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from gmp_model.errors import InputError
from gmp_model.operators import ConeBeam, FanBeam, ParallelBeam, Projector
from gmp_model.operators.ct.binning import binned_position
from gmp_model.scans.air import without_beam_changes
from gmp_model.scans.axis import FULL_TURN, arc_covered, find_center, turns_the_other_way
from gmp_model.scans.detector import binned_shape
from gmp_model.scans.on_disk import band_means, parts, some_rows, some_views
from gmp_model.scans.options import ScanOptions
from gmp_model.scans.poses import plan_posed
from gmp_model.scans.robust import allowing_gaps, noise_level
from gmp_model.scans.scan import Scan
from gmp_model.scans.tilt import find_tilt

# The axis is found in this many bands of rows, so that a few which see no object are outvoted.
_AXIS_ROWS = 8

# How far a detector's blur may carry a shadow.
_BLURRED_PIXELS = 2
_OF_A_SLICE = "angles_deg", "num_columns", "voxel_size", "pixel_size", "center", "source_origin", "source_detector"


def plan_operator(scan: Scan, options: ScanOptions) -> Any:
    """The projector before any data are read, with an axis that is yet to be found in the middle."""
    if not scan.is_circular:
        return plan_posed(scan, options)
    _, rows, columns = binned_shape(scan.readings.shape, options.bin)
    full_rows, full_columns = scan.readings.shape[1:]
    pitch = (scan.pixel_size or 1.0) * options.bin
    at_axis = pitch / scan.magnification
    voxel_size = options.voxel_size or at_axis * columns / (options.size or columns)
    size = options.size or round(columns * at_axis / voxel_size)
    if size < 2 or voxel_size > at_axis * columns / 2:
        raise InputError(
            f"A voxel of {voxel_size:.4g} does not suit a detector pixel of {at_axis:.4g} at the axis. "
            f"Give --voxel-size in {scan.unit or 'unbinned detector pixels'}, or leave it out."
        )
    first = scan.first_column
    center = (
        _stated(options.center, None if scan.center is None else first + scan.center, first + (full_columns - 1) / 2)
        - first
    )
    if not -0.5 <= center <= full_columns - 0.5:
        raise InputError(
            f"The axis at column {first + center:g} misses the detector. "
            f"Give --center from {first} to {first + full_columns - 1}."
        )
    common: dict[str, Any] = {
        "angles_deg": scan.angles_deg,
        "num_columns": columns,
        "voxel_size": voxel_size,
        "pixel_size": pitch,
        "center": binned_position(center, options.bin),
    }
    if scan.source_origin is None:
        return ParallelBeam((size, size) if rows == 1 else (rows, size, size), **common)

    common |= {"source_origin": scan.source_origin, "source_detector": scan.source_detector}
    center_row = binned_position(_stated(None, scan.center_row, (full_rows - 1) / 2), min(options.bin, full_rows))
    if rows == 1 and abs(center_row) <= 1:
        return FanBeam((size, size), **common)
    common["z_offset"] = ((rows - 1) / 2 - center_row) * at_axis
    slices = max(1, round(rows * at_axis / voxel_size))
    tilt = _stated(options.tilt, scan.tilt_deg, 0.0)
    return ConeBeam((slices, size, size), num_rows=rows, center_row=center_row, tilt_deg=tilt, **common)


@allowing_gaps()
def align(operator: Any, integrals: np.ndarray, scan: Scan, options: ScanOptions) -> tuple[Projector, list[str]]:
    """`operator` with the axis, and a cone beam's tilt, found where they are not given; and notes."""
    notes, arc = [], arc_covered(scan.angles_deg)
    if not isinstance(operator, ParallelBeam):
        row = int(np.clip(round(getattr(operator, "center_row", 0)), 0, integrals.shape[1] - 1))
        if turns_the_other_way(integrals[:, row], operator.angles_deg, operator.source_detector / operator.pixel_size):
            operator = operator.replace(angles_deg=-operator.angles_deg)
            notes.append(
                "Opposite rays agree only if the stage turns in the other direction, so the angles were negated."
            )
    can_tilt = isinstance(operator, ConeBeam) and operator.num_rows >= 16 and arc > FULL_TURN
    if can_tilt and _is_wanted(options.tilt, scan.tilt_deg, scan):
        tilt = find_tilt(some_views(integrals), _center_of_rows(operator, integrals) or operator.center)
        operator = operator.replace(tilt_deg=tilt or operator.tilt_deg)
        notes += [f"Found the detector tilted by {tilt:.2f} degrees."] if tilt else []
    if not _is_wanted(options.center, scan.center, scan):
        return operator, notes
    if (center := _center_of_rows(operator, integrals)) is not None:
        operator = operator.replace(center=center)
        notes.append(f"Found the rotation axis at column {unbinned_center(operator, scan, options):.2f}.")
    else:
        cause = f"An arc of {arc:.0f} degrees cannot fix" if arc < 179 else "No match of opposite views fixes"
        place = "the detector's centre" if scan.center is None else "the file's value"
        notes.append(
            f"{cause} the rotation axis, so it stays at {place}, "
            f"column {unbinned_center(operator, scan, options):g}. If it lies elsewhere, give --center."
        )
    return operator, notes


@allowing_gaps()
def widened(operator: Any, integrals: np.ndarray, options: ScanOptions) -> tuple[Projector, list[str]]:
    """The projector on the whole field of an offset detector's full turn, if the object needs that field."""
    size, columns = operator.shape[-1], operator.num_columns
    gain = 2 * (max(operator.center, columns - 1 - operator.center) + 0.5) / columns
    is_offset = gain > 1.2 and arc_covered(operator.angles_deg) > FULL_TURN
    if not is_offset or (options.size and options.voxel_size) or _object_radius(operator, integrals) < size / 2:
        return operator, []
    note = "The detector is set to one side, so the grid covers the whole field of its full turn."
    if options.size:
        slices = [max(round(operator.shape[0] / gain), 1)] if isinstance(operator, ConeBeam) else operator.shape[:-2]
        return operator.replace(shape=(*slices, size, size), voxel_size=operator.voxel_size * gain), [note]
    return operator.replace(shape=(*operator.shape[:-2], *[2 * round(size * gain / 2)] * 2)), [note]


def square_pixel_factors(operator: Any, scan: Scan) -> np.ndarray | float:
    """A cone with tall pixels is one with square pixels and tall voxels, once each ray's length is scaled by these."""
    if scan.aspect == 1 or not isinstance(operator, ConeBeam):
        return 1.0
    pitch = operator.pixel_size / operator.source_detector
    across = 1 + ((np.arange(operator.num_columns) - operator.center) * pitch) ** 2
    along = ((np.arange(operator.num_rows)[:, None] - operator.center_row) * pitch) ** 2
    return np.sqrt((across + along) / (across + along * scan.aspect**2)).astype(np.float32)


def unmirrored(operator: Any, scan: Scan, *arrays: Any) -> Projector:
    """Reverses the rows of a mirrored scan's `arrays` in place, and gives the projector for them."""
    if not scan.is_mirrored:
        return operator
    for array in (array for array in arrays if array is not None):
        for views in parts(array, 0):
            array[views] = array[views][:, ::-1]
    if not isinstance(operator, ConeBeam):
        return operator
    center_row = operator.num_rows - 1 - operator.center_row
    return operator.replace(center_row=center_row, tilt_deg=-operator.tilt_deg, z_offset=-operator.z_offset)


def _center_of_rows(operator: Any, integrals: np.ndarray) -> float | None:
    """The median axis of a few bands of rows, each traced along any tilt to the source's plane."""
    found = list[float]()
    focal_length = None if isinstance(operator, ParallelBeam) else operator.source_detector / operator.pixel_size
    for row, sinogram in band_means(integrals, _AXIS_ROWS):
        center = find_center(sinogram, operator.angles_deg, focal_length)
        if center is not None and isinstance(operator, ConeBeam):
            center -= math.tan(math.radians(operator.tilt_deg)) * (row - operator.center_row)
        found += [] if center is None else [center]
    return float(np.median(found)) if found else None


def unbinned_center(operator: Projector, scan: Scan, options: ScanOptions) -> float:
    return scan.first_column + operator.center * options.bin + (options.bin - 1) / 2


def voxel_spacing(operator: Projector, scan: Scan, options: ScanOptions) -> tuple[float, ...]:
    """The voxel's size along each axis. A parallel beam's slices are as thick as its binned rows."""
    thickness = (scan.pixel_size or 1.0) * options.bin if isinstance(operator, ParallelBeam) else operator.voxel_size
    thickness *= scan.aspect if scan.is_circular else 1
    return (thickness, operator.voxel_size, operator.voxel_size)[-len(operator.shape) :]


@allowing_gaps()
def wider_operator(operator: Any, integrals: np.ndarray) -> Projector | None:
    """The same projector on a grid that holds all that the rays met, or None if its own does."""
    size, sample = operator.shape[-1], without_beam_changes(some_rows(integrals))
    distance = getattr(operator, "source_origin", math.inf) / operator.voxel_size
    radius = _object_radius(operator, sample)
    overruns = radius > size / 2 + 1 and not _lies_in_the_corners(operator, sample, radius)
    side = math.ceil(min(radius, 0.6 * distance) - size / 2) if overruns else 0
    shape = [*operator.shape[:-2], *[size + 2 * max(side, 0)] * 2]
    if isinstance(operator, ConeBeam):
        # Rays to the top and bottom rows keep climbing behind the axis, and are lower in front of it.
        pitch = operator.pixel_size * operator.source_origin / operator.source_detector / operator.voxel_size
        ends = (np.array([-0.5, operator.num_rows - 0.5]) - operator.center_row) * pitch
        heights = np.outer(ends, 1 + np.array([-1, 1]) * min(radius, shape[-1] / 2) / distance)
        reach = np.abs(heights - operator.z_offset / operator.voxel_size).max()
        level = np.nanquantile(integrals[:, [0, -1]], 0.9)
        if level > _faintest(sample):
            shape[0] += 2 * max(0, math.ceil(reach - shape[0] / 2))
    return None if tuple(shape) == operator.shape else operator.replace(shape=shape)


def _lies_in_the_corners(operator: Any, integrals: np.ndarray, radius: float) -> bool:
    """Whether an object that leaves the grid's circle stays within its square, so that rays outside it see air."""
    if radius > math.hypot(*operator.shape[-2:]) / 2 + _BLURRED_PIXELS:
        return False
    flat = {name: value for name, value in operator.arguments().items() if name in _OF_A_SLICE}
    one_slice = (FanBeam if "source_origin" in flat else ParallelBeam)(operator.shape[-2:], **flat)
    passing = ~maximum_filter1d(np.asarray(one_slice.forward(np.ones(one_slice.shape))) > 0, 2 * _BLURRED_PIXELS + 1)
    met = np.nanmean(integrals, axis=1)[passing] > _faintest(integrals)
    return bool(passing.mean() > 0.05 and met.mean() < 0.005)


def _object_radius(operator: Any, integrals: np.ndarray) -> float:
    """In voxels: how far from the axis rays meet something, extrapolated where the detector ends first."""
    offsets = (np.arange(operator.num_columns) - operator.center) * operator.pixel_size
    if hasattr(operator, "source_origin"):
        offsets = operator.source_origin * np.sin(np.arctan(offsets / operator.source_detector))
    distances = np.abs(offsets) / operator.voxel_size
    levels = np.nan_to_num(np.nanquantile(np.nanmean(integrals, axis=1), 0.95, axis=0))
    met = levels > _faintest(integrals)
    met &= np.convolve(met, np.ones(3))[1:-1] > 1
    if not met.any():
        return 0.0
    farthest = np.flatnonzero(met)[distances[met].argmax()]
    if min(farthest, met.size - 1 - farthest) > 1:
        return float(distances[farthest])
    # A disc's profile falls as the root of 1 - (distance / radius)^2.
    fall = np.clip(1 - (levels[farthest] / levels.max()) ** 2, 1 / 6, 1)
    return float(1.2 * distances[farthest] / np.sqrt(fall))


def _faintest(integrals: np.ndarray) -> float:
    """The least line integral that is surely not air."""
    sinogram = np.nanmean(integrals, axis=1)
    return 0.04 * np.nanquantile(sinogram, 0.99) + 2.5 * noise_level(sinogram, axis=1)


def _stated(option: Any, in_file: float | None, default: float) -> float:
    return next(value for value in (option, in_file, default) if value is not None and value != "auto")


def _is_wanted(option: Any, in_file: float | None, scan: Scan) -> bool:
    return option == "auto" or (option is None and (in_file is None or scan.axis_is_rough))
