"""A scan as its file describes it."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.scans.stack import Stack


@dataclass(frozen=True, eq=False)
class Scan:
    """A detector's readings and what is known of their geometry. None stands for unknown.

    Attributes:
        readings: (view, row, column), or (view, column) for one row. Those of a file stay in it until
            needed: `np.asarray(scan.readings)` loads them.
        angles_deg: each view's angle.
        counts: whether the readings are intensities (True) or line integrals (False).
        flats, darks: images without the object and without the beam, (frame, row, column).
        pixel_size, unit: the detector's pitch, and the name of the unit of every length.
        source_origin, source_detector: the source's distances from the axis and from the detector.
            Without them the beam is parallel.
        center, center_row: the 0-based column of the axis, and the row of `readings` in the source's plane.
        tilt_deg: the detector's rotation in its own plane.
        axes_stated: whether the user gave the order of the axes, which is then not questioned.
        name: where the scan came from.
    """

    readings: Any
    angles_deg: Any
    _: KW_ONLY
    counts: bool | None = None
    flats: Any = None
    darks: Any = None
    pixel_size: float | None = None
    unit: str | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    center: float | None = None
    center_row: float | None = None
    tilt_deg: float | None = None
    axes_stated: bool = False
    name: str = "the scan"

    def replace(self, **changes: Any) -> "Scan":
        return dataclasses.replace(self, **changes)

    @property
    def magnification(self) -> float:
        return self.source_detector / self.source_origin if self.source_origin and self.source_detector else 1.0

    def __post_init__(self) -> None:
        readings = self.readings if isinstance(self.readings, Stack) else np.asarray(self.readings)
        if readings.ndim not in (2, 3) or 0 in readings.shape:
            raise InputError(f"The readings have shape {readings.shape}. Give (view, column) or (view, row, column).")
        if readings.ndim == 2:
            readings = readings.arranged(0, None, 1) if isinstance(readings, Stack) else readings[:, None]
        cleaned: dict[str, Any] = {
            "readings": readings,
            "angles_deg": checked_angles(self.angles_deg, readings.shape),
        }
        for name in ("flats", "darks"):
            if getattr(self, name) is not None:
                cleaned[name] = as_frames(name, getattr(self, name), readings.shape[1:])
        for name in ("pixel_size", "source_origin", "source_detector", "center", "center_row", "tilt_deg"):
            if getattr(self, name) is not None:
                bound = {"above": 0.0} if name.startswith(("pixel", "source")) else {}
                cleaned[name] = checks.real_number(name, getattr(self, name), **bound)
        for name, value in cleaned.items():
            object.__setattr__(self, name, value)
        self._check_distances()

    def _check_distances(self) -> None:
        if (self.source_origin is None) != (self.source_detector is None):
            raise InputError(
                "A fan or cone beam needs both of the source's distances. "
                "Give --source-origin and --source-detector, or neither for a parallel beam."
            )
        if self.magnification < 1:
            raise InputError(
                f"The detector ({self.source_detector:g}) is nearer to the source than the axis is "
                f"({self.source_origin:g}). Measure --source-detector from the source, not from the axis."
            )


def checked_angles(angles_deg: Any, shape: tuple[int, ...]) -> np.ndarray:
    """One finite angle in degrees for each view of readings of `shape`."""
    angles = checks.real_array("The angles", angles_deg).astype(float).ravel()
    if angles.size != shape[0]:
        remedy = "Give one angle for each view with --angles, or the first and last with --angle-range."
        if angles.size in shape[1:] and angles.size > 1:
            order = ["column"] if shape[1] == 1 else ["row", "column"]
            order.insert(len(order) if angles.size != shape[1] else 1, "view")
            remedy = f"The axes look swapped: give their order in the file, such as --axes {','.join(order)}."
        shown = shape[::2] if shape[1] == 1 else shape
        raise InputError(f"There are {angles.size} angles for {shape[0]} views (the data are {shown}). {remedy}")
    if not np.isfinite(angles).all():
        raise InputError("Some angles are NaN or infinite. Give them with --angles or --angle-range.")
    if angles.size > 1 and np.ptp(angles) == 0:
        raise InputError(f"Every view has the angle {angles[0]:g}. Give the angles with --angles or --angle-range.")
    if angles.size > 2 and np.ptp(angles) < 2 * np.pi + 0.1:
        raise InputError(
            f"The angles span only {np.ptp(angles):.3g} degrees, so they look like radians. "
            "Add --radians, or give them in degrees."
        )
    return angles


def as_frames(name: str, images: Any, detector: tuple[int, ...]) -> Any:
    """Flats or darks as (frame, row, column), from one image or several."""
    if isinstance(images, Stack) and images.shape[1:] == detector:
        return images
    array = np.asarray(images)
    if array.size and (array.shape[-2:] == detector or (detector[0] == 1 and array.shape[-1:] == detector[1:])):
        return array.reshape(-1, *detector)
    raise InputError(
        f"The {name} have shape {array.shape}, but each view is {detector} (rows, columns). "
        f"Give {name} taken with the same crop and binning as the views."
    )
