"""A result as TIFF stacks, for ImageJ and napari."""

from pathlib import Path

import numpy as np

from inference.results.posterior import Posterior


def voxel_spacing(posterior: Posterior) -> tuple[list[float], str]:
    """The voxel's size along each axis, and its unit."""
    size = getattr(posterior.model.operator, "voxel_size", 1.0)
    return posterior.attrs.get("spacing", [size] * posterior.mean.ndim), posterior.attrs.get("unit", "pixel")


def export_tiffs(posterior: Posterior, folder: str | Path) -> list[Path]:
    """Write mean.tif, std.tif and labels.tif into `folder`, each with its voxel size."""
    from gmp_model.scans.formats.tiff import write_stack

    spacing, unit = voxel_spacing(posterior)
    paths = []
    for name, dtype in {"mean": np.float32, "std": np.float32, "labels": np.uint8}.items():
        volume = np.atleast_2d(getattr(posterior, name)).astype(dtype)
        paths.append(Path(folder) / f"{name}.tif")
        write_stack(paths[-1], volume, [*spacing[:1], *spacing][-volume.ndim :], unit)
    return paths
