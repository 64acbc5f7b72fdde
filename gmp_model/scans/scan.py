"""A scan as its file describes it."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators.ct.vector import checked_vectors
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
        pixel_height: the pitch of the rows, if it is not that of the columns.
        first_column: which of the detector's columns the readings begin with. `center` counts from that one.
        feed: for a helix, how far the source moves in a turn, in the direction of the later rows.
        vectors: each view's pose, as `VectorBeam` takes them. The angles then only name the views.
        notes, pixel_source: what a reader found or assumed, and where the pixel size came from.
        axis_is_rough: whether `center` and `tilt_deg` only stand in where the views cannot fix them.
        is_mirrored: whether the views are mirror images of what the source sees, as from behind the detector.
            The slices then run against the rows, so that the part is not mirrored.
        doubts: what the file says of its geometry that is not allowed for, as warnings.
        has_readings: False for a geometry file that has no images beside it.
        is_monochromatic: whether the file says that the beam has one energy. The command then infers no hardening.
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
    pixel_height: float | None = None
    first_column: int = 0
    feed: float | None = None
    vectors: Any = None
    notes: tuple[str, ...] = ()
    pixel_source: str = "as given"
    has_readings: bool = True
    axis_is_rough: bool = False
    is_mirrored: bool = False
    doubts: tuple[str, ...] = ()
    is_monochromatic: bool = False

    def replace(self, **changes: Any) -> "Scan":
        return dataclasses.replace(self, **changes)

    @property
    def magnification(self) -> float:
        return self.source_detector / self.source_origin if self.source_origin and self.source_detector else 1.0

    @property
    def aspect(self) -> float:
        """A pixel's height over its width. A few parts in a thousand count for nothing."""
        ratio = self.pixel_height / self.pixel_size if self.pixel_height and self.pixel_size else 1.0
        return ratio if abs(ratio - 1) > 0.003 else 1.0

    @property
    def is_circular(self) -> bool:
        return self.vectors is None and not self.feed

    def holds_counts(self, i0: float | None = None) -> bool:
        return any(given is not None for given in (self.flats, self.darks, i0)) if self.counts is None else self.counts

    def part(self, views: slice, rows: slice, columns: slice) -> "Scan":
        """A part of this scan with the geometry to match. No readings are loaded."""
        sizes = self.readings.shape[1:]
        kept = [range(size)[part] for size, part in zip(sizes, (rows, columns), strict=True)]
        center, vectors = self.center, None if self.vectors is None else self.vectors[views].copy()
        if vectors is not None:
            for step, size, part in zip((vectors[:, 9:], vectors[:, 6:9]), sizes, kept, strict=True):
                vectors[:, 3:6] += step * (part.start + part.stop - size) / 2
        if center is None and self.feed:
            center = (sizes[1] - 1) / 2
        return self.replace(
            readings=self.readings[views, rows, columns],
            angles_deg=self.angles_deg[views],
            flats=None if self.flats is None else self.flats[:, rows, columns],
            darks=None if self.darks is None else self.darks[:, rows, columns],
            center_row=((sizes[0] - 1) / 2 if self.center_row is None else self.center_row) - kept[0].start,
            center=None if center is None else center - kept[1].start,
            first_column=self.first_column + kept[1].start,
            vectors=vectors,
        )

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
        if self.vectors is not None:
            cleaned["vectors"] = checked_vectors(self.vectors)
            if len(cleaned["vectors"]) != len(readings):
                raise InputError(
                    f"There are {len(cleaned['vectors'])} vectors for {len(readings)} views. Give one row for each."
                )
        for name in (
            "pixel_size",
            "pixel_height",
            "source_origin",
            "source_detector",
            "center",
            "center_row",
            "tilt_deg",
            "feed",
        ):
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
