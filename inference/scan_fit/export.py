"""A result as TIFF stacks, for ImageJ, napari and programs built on ITK."""

import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.files import SOFTWARE, atomic_write
from gmp_model.lazy import slabs
from gmp_model.scans.units import millimetres
from inference.results.grid import middle, voxel_spacing
from inference.results.posterior import Posterior

_TYPES = {"mean": "<f4", "std": "<f4", "labels": "u1"}
# A TIFF cannot point beyond 4 GB. ImageJ's larger stacks list their first image only, and the others follow it.
_MOST_INDEXED_BYTES = 2**32 - 2**25
# TIFF holds a resolution as a ratio of two 32-bit numbers.
_MOST_RESOLUTION = 2**32 - 1


def export_tiffs(posterior: Posterior, folder: str | Path) -> list[Path]:
    """Write mean.tif, std.tif and labels.tif of `posterior` into `folder`, each with its voxel size.

    Beside each goes a NRRD header, through which ITK reads the stack's place and the spacing of its slices too.
    Several channels each get a folder of their own within it, from channel_0 on.
    """
    if posterior.model.has_channels:
        own = zip(posterior.channels, stack_folders(Path(folder), len(posterior.channels)), strict=True)
        return [path for channel, place in own for path in export_tiffs(channel, place)]
    spacing, unit = voxel_spacing(posterior)
    for path in stack_paths(folder):
        volume, dtype = getattr(posterior, path.stem), np.dtype(_TYPES[path.stem])
        volume = volume if volume.ndim > 1 else volume[None]
        steps = [float(step) for step in [*spacing[:1], *spacing][-volume.ndim :]]
        origin = [0.0, *middle(posterior).tolist()][-volume.ndim :]
        offset = _write_stack(path, volume, dtype, steps, unit, origin)
        with atomic_write(header_path(path)) as scratch:
            scratch.write_bytes(_header(path.name, offset, volume.shape, dtype, steps, unit, origin).encode())
    return stack_paths(folder)


def stack_folders(folder: Path, num_channels: int | None) -> list[Path]:
    """None stands for a model without `Channels`."""
    return [folder] if num_channels is None else [folder / f"channel_{number}" for number in range(num_channels)]


def stack_paths(folder: str | Path) -> list[Path]:
    return [Path(folder) / f"{name}.tif" for name in _TYPES]


def header_path(stack: Path) -> Path:
    return stack.with_suffix(".nhdr")


def _write_stack(
    path: Path, volume: Any, dtype: np.dtype, spacing: Sequence[float], unit: str, origin: Sequence[float]
) -> int:
    """An ImageJ TIFF, written a slab at a time. Returns the byte at which its voxels start."""
    import tifffile

    # ITK reads the resolution in TIFF's own unit, and ImageJ in that of the description. Centimetres can be both.
    length = millimetres(unit)
    in_centimetres = length is not None and 10 / (length * min(spacing)) <= _MOST_RESOLUTION
    if length is not None and in_centimetres:
        spacing, unit = [step * length / 10 for step in spacing], "cm"
    origins = {f"{axis}origin": index for axis, index in zip("xyz", origin[::-1], strict=False)}
    parts = (np.asarray(volume[slab], dtype) for slab in (slabs(volume.shape) if volume.ndim > 2 else [...]))
    with atomic_write(path) as scratch:
        place: Any = tifffile.imwrite(
            scratch,
            (image for part in parts for image in part.reshape(-1, *volume.shape[-2:])),
            shape=volume.shape,
            dtype=dtype,
            byteorder="<",
            imagej=True,
            truncate=math.prod(volume.shape) * dtype.itemsize > _MOST_INDEXED_BYTES,
            resolution=(1 / spacing[-1], 1 / spacing[-2]),
            resolutionunit="CENTIMETER" if in_centimetres else "NONE",
            metadata={"axes": "ZYX"[-volume.ndim :], "unit": _for_imagej(unit), "spacing": spacing[0], **origins},
            software=SOFTWARE,
            returnoffset=True,
        )
    return place[0]


def _header(
    name: str,
    offset: int,
    shape: Sequence[int],
    dtype: np.dtype,
    spacing: Sequence[float],
    unit: str,
    origin: Sequence[float],
) -> str:
    """NRRD lists x first."""

    def vector(values: Any) -> str:
        return f"({','.join(f'{value:.12g}' for value in values)})"

    plain = "um" if millimetres(unit) == 1e-3 else re.sub(r"\W", "_", unit, flags=re.ASCII)
    fields = {
        "type": "float" if dtype.kind == "f" else "uint8",
        "dimension": len(shape),
        "space dimension": len(shape),
        "sizes": " ".join(map(str, shape[::-1])),
        "space directions": " ".join(map(vector, np.diag(spacing[::-1]))),
        "space origin": vector(0 - np.multiply(origin, spacing)[::-1]),
        "space units": " ".join([f'"{plain}"'] * len(shape)),
        "endian": "little",
        "encoding": "raw",
        "byte skip": offset,
        "data file": name,
    }
    return f"NRRD0004\n# {SOFTWARE}\n" + "".join(f"{key}: {value}\n" for key, value in fields.items())


def _for_imagej(unit: str) -> str:
    """The description must be ASCII, and ImageJ reads escapes. Newer releases of tifffile make them; older refuse."""
    import tifffile

    line = " ".join(unit.split())
    try:
        tifffile.imwrite(io.BytesIO(), np.zeros((1, 1), np.uint8), imagej=True, metadata={"unit": line})
    except ValueError:
        return "".join(each if each.isascii() else f"\\u{ord(each):04X}" for each in line)
    return line
