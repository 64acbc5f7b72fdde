"""What the keys of Nikon's `.xtekct`, Bruker SkyScan's `.log` and Waygate's `.pca` mean in our conventions.

docs/reference/formats.md names the source of each sign.
"""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from gmp_model.errors import InputError
from gmp_model.scans.formats.header import Header
from gmp_model.scans.units import millimetres

_LEANS = "the axis leans towards the source, so edges will blur. Save the views as .npz, with their poses as vectors."
_TURNED = "the detector may be turned in its plane. On a full turn that is found from the views; otherwise give --tilt."
_NO_CIRCLE = "the orbit may be no circle, and the result then means nothing. For a helix, give --feed."
_MIRRORED = "the images may have been turned or mirrored, and the result with them. Check it against the part."


class Stated(NamedTuple):
    fields: dict[str, Any]
    shape: tuple[int, int, int]
    prefix: str
    first_angle: float
    step: float
    direction: int = 1
    """Our angles over the scanner's."""
    folder: str = ""
    binning: tuple[int, int] = (1, 1)
    """The camera's, of rows and columns."""


def _nikon(header: Header) -> Stated:
    if (scale := millimetres(header.text("Units") or "mm")) is None:
        raise InputError(f"Units in {header.path} is {header.text('Units')[:20]!r}, which is no length. Correct it.")
    origin, detector = header.positive("SrcToObject"), header.positive("SrcToDetector")
    width = header.positive("DetectorPixelSizeX")
    height = header.positive("DetectorPixelSizeY", width)
    rows, columns = header.count("DetectorPixelsY"), header.count("DetectorPixelsX")
    shape = header.count("Projections"), rows, columns
    fields: dict[str, Any] = {
        "source_origin": scale * origin,
        "source_detector": scale * detector,
        "pixel_size": scale * width,
        "pixel_height": scale * height,
        "white_level": header.number("WhiteLevel", 0),
        "center_row": (rows - 1) / 2 + header.number("DetectorOffsetY", 0) / height,
        # The images are as seen from behind the detector.
        "is_mirrored": True,
        "doubts": _unapplied(header, {"ObjectTilt": _LEANS}),
    }
    # Older files place the axis by its two ends on the detector, and newer ones at the object.
    top, bottom = header.number("CentreOfRotationTop", 0), header.number("CentreOfRotationBottom", 0)
    offset = header.number("ObjectOffsetX", (top + bottom) / 2 * origin / detector) * detector / origin
    offset -= header.number("DetectorOffsetX", 0)
    roll = header.number("ObjectRoll", math.degrees(math.atan2(bottom - top, rows * height)))
    fields |= {"axis_is_rough": True, "tilt_deg": roll or None}
    fields |= {"center": (columns - 1) / 2 + offset / width} if offset else {}
    angles = header.number("InitialAngle", 0), header.number("AngularStep")
    return Stated(fields, shape, header.text("Name"), *angles, direction=-1, folder=header.text("InputFolderName"))


def _skyscan(header: Header) -> Stated:
    origin, detector = header.positive("Object to Source (mm)"), header.positive("Camera to Source (mm)")
    shape = header.count("Number Of Files"), header.count("Number Of Rows"), header.count("Number Of Columns")
    unapplied = {} if header.text("Scanning Trajectory").upper() == "ROUND" else {"Scanning Trajectory": _NO_CIRCLE}
    if header.text("Geometrical Correction").upper() == "OFF":
        unapplied["Image Rotation"] = _TURNED
    fields = {
        "source_origin": origin,
        "source_detector": detector,
        # The pixel size at the axis already includes the camera's binning.
        "pixel_size": header.positive("Image Pixel Size (um)") / 1000 * detector / origin,
        # Lines are counted from the far edge of the last row.
        "center_row": shape[1] - 0.5 - header.number("Optical Axis (line)", shape[1] / 2),
        "doubts": _unapplied(header, unapplied),
    }
    across, along = re.findall(r"[1-9]\d?", header.text("Camera binning") + " 1 1")[:2]
    return Stated(
        fields,
        shape,
        header.text("Filename Prefix"),
        0.0,
        header.number("Rotation Step (deg)"),
        direction=-1 if header.text("Rotation Direction").upper() == "CW" else 1,
        binning=(int(along), int(across)),
    )


def _waygate(header: Header) -> Stated:
    origin, detector, count = header.positive("FOD"), header.positive("FDD"), header.count("NumberImages")
    width = header.positive("VoxelSizeX")
    unapplied = {"Tilt": _LEANS, "Oblique": _LEANS, "DetectorRot": _TURNED, "Trajectory/Active": _NO_CIRCLE}
    unapplied |= dict.fromkeys(("Image/Rotation", "Image/MirrorX", "Image/MirrorY"), _MIRRORED)
    fields: dict[str, Any] = {
        "source_origin": origin,
        "source_detector": detector,
        # The size at the axis is used here too, as `PixelsizeX` may be the size before binning.
        "pixel_size": width * detector / origin,
        "pixel_height": header.positive("VoxelSizeY", width) * detector / origin,
        "doubts": _unapplied(header, unapplied),
    }
    shape = count, header.count("DimY"), header.count("DimX")
    # The central ray's pixel. Scanners mostly write the detector's middle, wherever the axis is, and one that is far
    # from it may be counted on an unbinned detector.
    for name, key, size in (("center", "cx", shape[2]), ("center_row", "cy", shape[1])):
        if (off_middle := abs((place := header.number(key, (size - 1) / 2)) - (size - 1) / 2)) >= size / 4:
            why = f"it is far from the middle of {size} pixels. If it is right, give it as --{name.replace('_', '-')}."
            fields["doubts"] += _unapplied(header, {key: why})
        elif off_middle > 0.01:
            fields[name] = place
    if calibrated := header.number("CalibValue", 0):
        fields |= {"center": fields.get("center", (shape[2] - 1) / 2) + calibrated, "axis_is_rough": True}
    return Stated(fields, shape, header.path.stem, 0.0, header.number("RotationSector") / count)


def _unapplied(header: Header, consequences: dict[str, str]) -> tuple[str, ...]:
    """A warning for each of these keys that the file has, unless its value is zero."""
    return tuple(
        f"{key} in {header.path.name} is {header.text(key)[:20]}, which is not applied: {consequence}"
        for key, consequence in consequences.items()
        if header.text(key).strip("+-0.,eE")
    )


READERS: dict[str, Callable[[Header], Stated]] = {".xtekct": _nikon, ".log": _skyscan, ".pca": _waygate}
