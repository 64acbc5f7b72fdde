"""Zeiss Xradia's `.txrm`, and MRC tilt series with their `.tlt`."""

from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.stack import Stack
from gmp_model.scans.text import read_angles

_ZEISS_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_IMAGES_A_FOLDER, _CONE = 100, 1


def read_txrm(path: Path, dataset: str | None) -> dict[str, Any]:
    import olefile

    def values(file: Any, name: str, dtype: str = "<f4") -> np.ndarray:
        return np.frombuffer(file.openstream(name).read(), dtype) if file.exists(name) else np.zeros(0)

    def image(file: Any, name: str, kind: str) -> np.ndarray:
        if (code := int(values(file, f"{kind}/DataType", "<u4")[0])) not in _ZEISS_TYPES:
            raise InputError(f"{path} holds images of the unknown type {code}. Export them as TIFFs.")
        return values(file, name, _ZEISS_TYPES[code]).reshape(shape)

    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        with olefile.OleFileIO(path) as file:
            names = (f"ImageData{at // _IMAGES_A_FOLDER + 1}/Image{at + 1}" for at in range(count)[window[0]])
            return np.stack([image(file, name, "ImageInfo")[window[1:]].copy() for name in names])

    with olefile.OleFileIO(path) as file:
        shape = [int(values(file, f"ImageInfo/Image{side}", "<u4")[0]) for side in ("Height", "Width")]
        # A scan that was stopped early holds fewer than it states.
        count = sum(entry[0].lower().startswith("imagedata") for entry in file.listdir())
        found: dict[str, Any] = {"angles": values(file, "ImageInfo/Angles")[:count].astype(float), "counts": True}
        # The pixel size is that at the axis, in micrometres. The distances are from the axis, in millimetres.
        pitch = values(file, "ImageInfo/PixelSize")[:1].sum(dtype=float) / 1000
        source, detector = (abs(values(file, f"ImageInfo/{end}toRADistance")[:1].sum(dtype=float)) for end in "SD")
        if source and values(file, "ImageInfo/XrayGeometry", "<u4")[:1].tolist() in ([], [_CONE]):
            found |= {"source_origin": source, "source_detector": source + detector}
            pitch *= (source + detector) / source
        found |= {"pixel_size": pitch, "unit": "mm"} if pitch > 0 else {}
        if file.exists("ReferenceData/Image"):
            found["flats"] = image(file, "ReferenceData/Image", "ReferenceData")
        if (most := max(np.abs(values(file, f"Alignment/{axis}-Shifts")).max(initial=0) for axis in "XY")) > 0.25:
            found["notes"] = [f"The file lists shifts of its views, of up to {most:.1f} pixels, which are not applied."]
    return found | {"readings": Stack.of(path, (count, *shape), fetch)}


def read_mrc(path: Path, dataset: str | None) -> dict[str, Any]:
    """The tilt axis must be upright in the images, as it is in an aligned series."""
    import mrcfile

    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        with mrcfile.mmap(path) as file:
            return np.array(file.data[window])

    with mrcfile.mmap(path) as file, np.errstate(all="ignore"):
        found: dict[str, Any] = {"readings": Stack.of(path, file.data.shape, fetch)}
        width, height = float(file.voxel_size.x), float(file.voxel_size.y)
    # In angstroms. Programs write one where they do not know.
    if 0 < width < np.inf and width != 1:
        found |= {"pixel_size": width / 10, "pixel_height": height / 10 if 0 < height < np.inf else None, "unit": "nm"}
    beside = {file.name.lower(): file for file in path.parent.iterdir()}
    # IMOD's refined angles come before its raw ones.
    for suffix in (".tlt", ".rawtlt"):
        if listing := beside.get(path.stem.lower() + suffix):
            angles = read_angles(listing, len(found["readings"]))
            return found | {"angles": angles.in_degrees, "notes": [f"Took the angles from {listing.name}."]}
    return found
