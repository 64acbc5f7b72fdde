"""Where a result's voxels are, in the scan's units. docs/reference/result-format.md describes the frame."""

from typing import Any

import numpy as np
import xarray

from gmp_model import InputError
from inference.results.dims import volume_dims
from inference.results.result import Result


def voxel_spacing(posterior: Result) -> tuple[list[float], str]:
    """The voxel's size along each axis, and its unit."""
    size = getattr(posterior.model.channels[0].operator, "voxel_size", 1.0)
    return posterior.attrs.get("spacing", [size] * len(posterior.shape)), posterior.attrs.get("unit", "pixel")


def middle_of(shape: tuple[int, ...], attrs: dict[str, Any]) -> np.ndarray:
    """The frame's origin, as indices: the middle of the grid, or of the one of which this is a region."""
    region = attrs.get("region") or {"grid": shape, "start": 0}
    return (np.array(region["grid"]) - 1) / 2 - region["start"]


def middle(posterior: Result) -> np.ndarray:
    return middle_of(posterior.shape, posterior.attrs)


def refuse_a_region(posterior: Result, work: str) -> None:
    """For `work` that takes the data to come from the result's voxels alone."""
    if "region" in posterior.attrs:
        raise InputError(
            f"{work} needs all that the rays met, and this result holds only a region. Fit the scan without --region."
        )


def bounds(posterior: Result) -> np.ndarray:
    """The least and the greatest (x, y, z) within the grid, as two rows."""
    return positions(posterior, np.array([[0] * len(posterior.shape), posterior.shape]) - 0.5)


def positions(posterior: Result, indices: np.ndarray) -> np.ndarray:
    """From rows of (slice, row, column) to (x, y, z), which rise with the column, row and slice from the middle."""
    return ((indices - middle(posterior)) * voxel_spacing(posterior)[0])[:, ::-1]


def centres(size: int, spacing: float, origin: float) -> np.ndarray:
    """The positions of the voxels along one axis, on which the frame's `origin` has this index."""
    return (np.arange(size) - origin) * float(spacing)


def coordinates(posterior: Result) -> dict[str, xarray.Variable]:
    (spacing, unit), dims = voxel_spacing(posterior), volume_dims(len(posterior.shape))
    return {
        dim: xarray.Variable(
            dim, centres(size, step, at), {"units": unit, "spacing": float(step)}, {"_FillValue": None}
        )
        for dim, size, step, at in zip(dims, posterior.shape, spacing, middle(posterior), strict=True)
    }
