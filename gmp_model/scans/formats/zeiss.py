"""Zeiss Xradia's `.txrm`: an OLE file with a stream for each image and each list of numbers."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.axis import arc_covered
from gmp_model.scans.stack import Stack

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_IMAGES_A_FOLDER, _CONE = 100, 1


def read(path: Path, dataset: str | None) -> dict[str, Any]:
    import olefile

    with olefile.OleFileIO(path) as file:
        # A scan that was stopped early holds fewer than it states.
        views = sum(entry[0].lower().startswith("imagedata") for entry in file.listdir())
        names = [f"ImageData{at // _IMAGES_A_FOLDER + 1}/Image{at + 1}" for at in range(views)]
        found = {
            "readings": _images(path, file, names, "ImageInfo"),
            # Zeiss counts its angles the other way.
            "angles": -_values(file, "ImageInfo/Angles")[:views].astype(float),
            "counts": True,
        }
        found |= _lengths(file) | _references(path, file, views) | _shifts(path, file, views)
        return found | {"doubts": tuple(_geometry_warnings(file, found))}


def _values(file: Any, name: str, dtype: str = "<f4") -> np.ndarray:
    return np.frombuffer(file.openstream(name).read(), dtype) if file.exists(name) else np.zeros(0)


def _first(file: Any, name: str) -> float:
    return float(_values(file, name)[:1].sum(dtype=float))


def _images(path: Path, file: Any, names: list[str], described_in: str) -> Stack:
    import olefile

    shape = [int(_values(file, f"ImageInfo/Image{side}", "<u4")[0]) for side in ("Height", "Width")]
    if (code := int(_values(file, f"{described_in}/DataType", "<u4")[0])) not in _TYPES:
        raise InputError(f"{path} holds images of the unknown type {code}. Export them as TIFFs.")

    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        with olefile.OleFileIO(path) as opened:
            images = (_values(opened, name, _TYPES[code]).reshape(shape) for name in names[window[0]])
            return np.stack([image[window[1:]].copy() for image in images])

    return Stack.of(path, (len(names), *shape), fetch)


def _lengths(file: Any) -> dict[str, Any]:
    """The file's pixel size is that at the axis, in micrometres. Its distances are from the axis, in millimetres."""
    found, pitch = dict[str, Any](), _first(file, "ImageInfo/PixelSize") / 1000
    source, detector = (abs(_first(file, f"ImageInfo/{end}toRADistance")) for end in "SD")
    if source and _values(file, "ImageInfo/XrayGeometry", "<u4")[:1].tolist() in ([], [_CONE]):
        found = {"source_origin": source, "source_detector": source + detector}
        pitch *= (source + detector) / source
    return found | ({"pixel_size": pitch, "unit": "mm"} if pitch > 0 else {})


def _references(path: Path, file: Any, views: int) -> dict[str, Any]:
    """The flats. Of several, also where each view falls among them: 1.5 is halfway from the second to the third."""
    names = list(takewhile(file.exists, (f"MultiReferenceData/Image{at}" for at in count(1))))
    if not names:
        has_one = file.exists("ReferenceData/Image")
        return {"flats": _images(path, file, ["ReferenceData/Image"], "ReferenceData")} if has_one else {}
    found: dict[str, Any] = {"flats": _images(path, file, names, "MultiReferenceData")}
    if len(names) == 1:
        return found
    of_views, of_flats = _times(file, "ImageInfo/Date")[:views], _times(file, "MultiReferenceData/ImageInfo/Date")
    if (len(of_views), len(of_flats)) == (views, len(names)) and (np.diff(of_flats) > 0).all():
        return found | {"among_flats": np.interp(of_views, of_flats, np.arange(len(names)))}
    note = "The references have no usable times, so they are taken as evenly spread from the first view to the last."
    return found | {"among_flats": np.linspace(0, len(names) - 1, views), "notes": [note]}


def _times(file: Any, name: str) -> np.ndarray:
    """The times in seconds, if all are readable and in order. Each has 40 bytes, with junk after its text."""
    for year in "yY":
        with suppress(ValueError):
            texts = [record.partition(b"\0")[0].decode().partition(".")[0] for record in _values(file, name, "S40")]
            dates = [datetime.strptime(text, f"%m/%d/%{year} %H:%M:%S") for text in texts]
            seconds = np.array([(date - datetime.min).total_seconds() for date in dates])
            if (np.diff(seconds) >= 0).all():
                return seconds
    return np.zeros(0)


def _shifts(path: Path, file: Any, views: int) -> dict[str, Any]:
    lists = [_values(file, f"Alignment/{axis}-Shifts")[:views] for axis in "YX"]
    if not any(map(np.any, lists)):
        return {}
    if any(0 < len(listed) < views or not np.isfinite(listed).all() for listed in lists):
        raise InputError(f"{path} lists no usable shift for some of its {views} views. Copy or export it again.")
    return {"shifts": np.stack([listed if len(listed) else np.zeros(views) for listed in lists], axis=1, dtype=float)}


def _geometry_warnings(file: Any, found: dict[str, Any]) -> Iterator[str]:
    views, _, columns = found["readings"].shape
    for name in ("StoRADistance", "DtoRADistance") if "source_origin" in found else ():
        distances = _values(file, f"ImageInfo/{name}")[:views]
        # A change counts if it moves the image's edge by half a pixel.
        if distances.size and np.ptp(distances) * columns > found["source_origin"]:
            yield (
                f"{name} changes by {np.ptp(distances):.3g} mm during the scan, but only its first value is applied, "
                "so edges will blur. Save the views as .npz, with their poses as vectors."
            )
    # Open readers differ on its sign. On half a turn or more, the views fix the axis.
    shift = abs(_first(file, "AutoRecon/CenterShift") or _first(file, "ReconSettings/CenterShift"))
    if shift > 0.25 and found["angles"].size > 1 and arc_covered(found["angles"]) < 179:
        yield (
            f"The file's CenterShift of {shift:.3g} pixels is not applied, as its sign is not known. "
            f"Try --center {(columns - 1) / 2 - shift:.2f} and --center {(columns - 1) / 2 + shift:.2f}."
        )
