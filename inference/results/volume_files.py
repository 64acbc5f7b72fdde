"""A result's voxels as NIfTI, VTK image data and OME-Zarr, each written a slab at a time."""

import gzip
import json
import math
import os
import re
import shutil
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmp_model import InputError
from gmp_model.files import SOFTWARE, atomic_write, check_writable, scratch_beside
from gmp_model.lazy import slabs
from gmp_model.scans.units import millimetres
from inference.results.class_names import class_names
from inference.results.figure import class_colours
from inference.results.grid import middle, voxel_spacing
from inference.results.result import Result

_TYPES: dict[str, np.dtype] = {"mean": np.dtype("<f4"), "std": np.dtype("<f4"), "labels": np.dtype("u1")}
# Each format's names for units, by their length in millimetres.
_NIFTI_UNITS = {1e3: "meter", 1.0: "mm", 1e-3: "micron"}
_OME_UNITS = {
    1e3: "meter",
    25.4: "inch",
    10.0: "centimeter",
    1.0: "millimeter",
    1e-3: "micrometer",
    1e-6: "nanometer",
    1e-7: "angstrom",
}
_OWN_ZARR_FILES = re.compile(r"(labels/(classes/)?)?(\.zgroup|\.zattrs|0/(\.zarray|\d+(/\d+)*))")


class _Frame(NamedTuple):
    """In the order of the grid's axes. `origin` is the centre of the first voxel."""

    shape: tuple[int, ...]
    spacing: list[float]
    origin: list[float]
    unit: str

    @classmethod
    def of(cls, posterior: Result) -> "_Frame":
        spacing, unit = voxel_spacing(posterior)
        origin = (-middle(posterior) * spacing).tolist()
        return cls(posterior.shape, list(map(float, spacing)), origin, unit)

    def as_xyz(self) -> "_Frame":
        """With x first. A slice becomes a volume one voxel thick, at z = 0."""
        return _Frame(
            (*self.shape[::-1], 1)[:3],
            [*self.spacing[::-1], self.spacing[-1]][:3],
            [*self.origin[::-1], 0.0][:3],
            self.unit,
        )


def check_has_images(posterior: Result) -> None:
    if len(posterior.shape) not in (2, 3):
        raise InputError(
            f"Only a slice or a volume can be exported as images or outlines, and this result has shape "
            f"{posterior.shape}. Open its netCDF file with xarray instead."
        )


def nifti_paths(folder: Path) -> list[Path]:
    return [folder / f"{name}.nii.gz" for name in _TYPES]


def check_nifti(posterior: Result, folder: Path) -> None:
    check_has_images(posterior)
    if folder.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"NIfTI takes three files, for the mean, the sd and the labels. Give a folder, not {folder}.")


def write_nifti(posterior: Result, folder: Path) -> list[Path]:
    """The mean, the sd and the labels, a file each."""
    import nibabel

    check_nifti(posterior, folder)
    frame = _Frame.of(posterior).as_xyz()
    length = millimetres(frame.unit)
    scale = 1.0 if length is None or length in _NIFTI_UNITS else length
    # ITK, and so 3D Slicer, turns NIfTI's x and y round as it reads. They then lie as in the NRRD headers and meshes.
    turned = scale * np.array([-1, -1, 1])
    affine = nibabel.affines.from_matvec(np.diag(turned * frame.spacing), turned * frame.origin)
    for path, (name, dtype) in zip(nifti_paths(folder), _TYPES.items(), strict=True):
        header: Any = nibabel.Nifti1Header(endianness="<")
        header.set_data_shape(frame.shape)
        header.set_data_dtype(dtype)
        header.set_qform(affine, "scanner")
        header.set_sform(affine, "scanner")
        header.set_xyzt_units("unknown" if length is None else _NIFTI_UNITS.get(length, "mm"))
        header.set_intent("label" if name == "labels" else "none")
        header["descrip"] = SOFTWARE
        with atomic_write(path) as scratch, scratch.open("wb") as raw, gzip.GzipFile(name, "wb", 1, raw, 0) as file:
            header.write_to(file)
            file.writelines(part.tobytes() for part in _parts(posterior, name))
    return nifti_paths(folder)


def check_vtk(posterior: Result, path: Path) -> None:
    check_has_images(posterior)
    if path.suffix.lower() != ".vti":
        raise InputError(f"VTK's readers go by the suffix, and would not open {path}. Give a name that ends in .vti.")


def write_vtk(posterior: Result, path: Path) -> Path:
    """One point for each voxel's centre, with the mean, the sd, the label and each class's share."""
    check_vtk(posterior, path)
    frame, classes = _Frame.of(posterior).as_xyz(), range(posterior.model.num_classes)
    arrays = {name: (dtype, _parts(posterior, name)) for name, dtype in _TYPES.items()}
    arrays |= {f"share_{k}": (_TYPES["mean"], _shares(posterior, k)) for k in classes}
    sizes = [math.prod(frame.shape) * dtype.itemsize for dtype, _ in arrays.values()]
    # Each array follows the count of its bytes, which takes eight.
    offsets = np.cumsum([0, *sizes]) + 8 * np.arange(len(sizes) + 1)
    extent = " ".join(f"0 {size - 1}" for size in frame.shape)
    origin, spacing = (" ".join(map(repr, each)) for each in (frame.origin, frame.spacing))
    lines = [
        '<?xml version="1.0"?>',
        f"<!-- {SOFTWARE} -->",
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">',
        f'<Piece Extent="{extent}">',
        '<PointData Scalars="mean">',
        *(
            f'<DataArray type="{"Float32" if dtype.kind == "f" else "UInt8"}" Name="{name}" '
            f'format="appended" offset="{offset}"/>'
            for (name, (dtype, _)), offset in zip(arrays.items(), offsets, strict=False)
        ),
        "</PointData></Piece></ImageData>",
        '<AppendedData encoding="raw">_',
    ]
    with atomic_write(path) as scratch, scratch.open("wb") as file:
        file.write("\n".join(lines).encode())
        for (_, parts), size in zip(arrays.values(), sizes, strict=True):
            file.write(struct.pack("<Q", size))
            file.writelines(part.tobytes() for part in parts)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
    return path


def check_zarr(posterior: Result, folder: Path) -> None:
    """Writing replaces the whole folder, so it may hold nothing but an earlier export."""
    check_has_images(posterior)
    if folder.resolve().suffix.lower() != ".zarr":
        raise InputError(f"OME-Zarr's readers go by the folder's suffix. Give a name that ends in .zarr, not {folder}.")
    check_writable(scratch_beside(folder.resolve(), "probe"))
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    files = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir())
    attrs = folder / ".zattrs"
    if not (attrs.is_file() and SOFTWARE.encode() in attrs.read_bytes() and all(map(_OWN_ZARR_FILES.fullmatch, files))):
        raise InputError(
            f"{folder} is there already, and holds something other than an OME-Zarr image that gmp wrote. "
            "Move it, or choose another output. Not even --force deletes a folder."
        )


def write_zarr(posterior: Result, folder: Path) -> Path:
    """OME-Zarr 0.4: an image whose channels are the mean and the sd, and the labels with their classes' names."""
    check_zarr(posterior, folder)
    target = folder.resolve()
    scratch, earlier = (scratch_beside(target, f"{os.getpid()}{role}") for role in ("", "-earlier"))
    try:
        _write_image(posterior, scratch)
        _write_labels(posterior, scratch / "labels")
        if target.exists():
            target.rename(earlier)
        scratch.rename(target)
        shutil.rmtree(earlier, ignore_errors=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return folder


def _write_image(posterior: Result, folder: Path) -> None:
    frame, channels = _Frame.of(posterior), []
    _describe_array(folder / "0", (2, *frame.shape), _TYPES["mean"])
    for index, name in enumerate(("mean", "std")):
        least, most = _write_planes(folder / "0" / str(index), _parts(posterior, name))
        window = {"min": least, "max": most, "start": least, "end": most}
        channels.append({"label": name, "color": "FFFFFF", "active": name == "mean", "window": window})
    attrs = {"multiscales": [_multiscale(frame, "reconstruction", True)], "omero": {"channels": channels}}
    _describe_group(folder, attrs | {"_creator": {"name": SOFTWARE}})


def _write_labels(posterior: Result, folder: Path) -> None:
    frame, image, names = _Frame.of(posterior), folder / "classes", class_names(posterior)
    colours = class_colours(posterior)(np.arange(len(names)), bytes=True).tolist()
    described = {
        "version": "0.4",
        "colors": [{"label-value": k, "rgba": colour} for k, colour in enumerate(colours)],
        "properties": [{"label-value": k, "class": name} for k, name in enumerate(names)],
        "source": {"image": "../../"},
    }
    _describe_group(folder, {"labels": [image.name]})
    _describe_group(image, {"multiscales": [_multiscale(frame, image.name, False)], "image-label": described})
    _describe_array(image / "0", frame.shape, _TYPES["labels"])
    _write_planes(image / "0", _parts(posterior, "labels"))


def _multiscale(frame: _Frame, name: str, has_channels: bool) -> dict[str, Any]:
    unit = {"unit": _OME_UNITS[length]} if (length := millimetres(frame.unit)) in _OME_UNITS else {}
    axes = [{"name": axis, "type": "space", **unit} for axis in "zyx"[-len(frame.shape) :]]
    placing = [
        {"type": "scale", "scale": [1.0] * has_channels + frame.spacing},
        {"type": "translation", "translation": [0.0] * has_channels + frame.origin},
    ]
    return {
        "version": "0.4",
        "name": name,
        "axes": [{"name": "c", "type": "channel"}] * has_channels + axes,
        "datasets": [{"path": "0", "coordinateTransformations": placing}],
    }


def _describe_group(folder: Path, attrs: dict[str, Any]) -> None:
    _put(folder / ".zgroup", json.dumps({"zarr_format": 2}).encode())
    _put(folder / ".zattrs", json.dumps(attrs, indent=1).encode())


def _describe_array(folder: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Each slice is a chunk."""
    described = {
        "zarr_format": 2,
        "shape": shape,
        "chunks": [1] * (len(shape) - 2) + list(shape[-2:]),
        "dtype": dtype.str,
        "compressor": {"id": "zlib", "level": 1},
        "fill_value": 0,
        "order": "C",
        "filters": None,
        "dimension_separator": "/",
    }
    _put(folder / ".zarray", json.dumps(described, indent=1).encode())


def _write_planes(folder: Path, parts: Iterator[np.ndarray]) -> tuple[float, float]:
    """Returns the least and the greatest value."""
    ends, count = [], 0
    for part in parts:
        ends += [float(part.min()), float(part.max())]
        for plane in part.reshape(-1, *part.shape[-2:]):
            _put(folder / (f"{count}/0/0" if part.ndim == 3 else "0/0"), zlib.compress(plane.tobytes(), 1))
            count += 1
    return min(ends), max(ends)


def _put(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def _windows(shape: tuple[int, ...]) -> list[slice]:
    return slabs(shape) if len(shape) == 3 else [slice(None)]


def _parts(posterior: Result, name: str) -> Iterator[np.ndarray]:
    volume = getattr(posterior, name)
    return (np.asarray(volume[window], _TYPES[name]) for window in _windows(posterior.shape))


def _shares(posterior: Result, material: int) -> Iterator[np.ndarray]:
    return (np.asarray(posterior.shares[window, ..., material], "<f4") for window in _windows(posterior.shape))
