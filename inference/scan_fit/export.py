"""A result as TIFF stacks, for ImageJ and napari."""

from pathlib import Path

import numpy as np

from inference.results.grid import voxel_spacing
from inference.results.posterior import Posterior


def export_tiffs(posterior: Posterior, folder: str | Path) -> list[Path]:
    """Write mean.tif, std.tif and labels.tif of `posterior` into `folder`, each with its voxel size."""
    from gmp_model.scans.formats.tiff import write_stack

    spacing, unit = voxel_spacing(posterior)
    paths = []
    for name, dtype in {"mean": np.float32, "std": np.float32, "labels": np.uint8}.items():
        volume = getattr(posterior, name)
        volume = volume if volume.ndim > 1 else volume[None]
        paths.append(Path(folder) / f"{name}.tif")
        write_stack(paths[-1], volume, [*spacing[:1], *spacing][-volume.ndim :], unit, dtype)
    return paths
