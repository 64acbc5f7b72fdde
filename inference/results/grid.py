"""Where a result's voxels are, in the scan's units. docs/reference/result-format.md describes the frame."""

import numpy as np
import xarray

from inference.results.dims import volume_dims
from inference.results.result import Result


def voxel_spacing(posterior: Result) -> tuple[list[float], str]:
    """The voxel's size along each axis, and its unit."""
    size = getattr(posterior.model.channels[0].operator, "voxel_size", 1.0)
    return posterior.attrs.get("spacing", [size] * len(posterior.shape)), posterior.attrs.get("unit", "pixel")


def positions(posterior: Result, indices: np.ndarray) -> np.ndarray:
    """From rows of (slice, row, column) to (x, y, z), which rise with the column, row and slice from the middle."""
    return ((indices - (np.array(posterior.shape) - 1) / 2) * voxel_spacing(posterior)[0])[:, ::-1]


def centres(size: int, spacing: float) -> np.ndarray:
    """The positions of the voxels along one axis."""
    return (np.arange(size) - (size - 1) / 2) * float(spacing)


def coordinates(posterior: Result) -> dict[str, xarray.Variable]:
    spacing, unit = voxel_spacing(posterior)
    return {
        dim: xarray.Variable(dim, centres(size, step), {"units": unit, "spacing": float(step)}, {"_FillValue": None})
        for dim, size, step in zip(volume_dims(len(posterior.shape)), posterior.shape, spacing, strict=True)
    }
