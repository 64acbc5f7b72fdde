"""A small copy of a prepared scan, on which trying things is cheap."""

from typing import Any

import numpy as np

from gmp_model.operators import ConeBeam, ParallelBeam
from gmp_model.scans.detector import bin_sum
from gmp_model.scans.preparation import PreparedScan

_MOST_VIEWS = 60
_MOST_SLICES = 3


def miniature(prepared: PreparedScan) -> PreparedScan:
    """Fewer views, slices and voxels, on a grid that holds the whole object."""
    operator: Any = prepared.wider_operator or prepared.operator
    is_cone = isinstance(operator, ConeBeam)
    views = slice(None, None, -(-len(operator.angles_deg) // _MOST_VIEWS))
    weights = 1 if prepared.noise_weights is None else prepared.noise_weights[views]
    weights = np.where(prepared.mask[views], weights, 0).astype(np.float32)
    arrays = [np.nan_to_num(prepared.line_integrals[views]) * weights, weights]

    size = min(operator.shape[-1], 48 if is_cone else 96)
    voxel_size = operator.voxel_size * operator.shape[-1] / size
    magnification = 1 if isinstance(operator, ParallelBeam) else operator.source_detector / operator.source_origin
    factor = int(np.clip(voxel_size * magnification / operator.pixel_size, 1, operator.num_columns // 2))
    changes: dict[str, Any] = {
        "angles_deg": operator.angles_deg[views],
        "shape": (size, size),
        "voxel_size": voxel_size,
        "num_columns": operator.num_columns // factor,
        "pixel_size": operator.pixel_size * factor,
        "center": (operator.center + 0.5) / factor - 0.5,
    }
    if is_cone:
        changes["shape"] = (-(-operator.shape[0] * size // operator.shape[-1]), size, size)
        changes["num_rows"] = max(operator.num_rows // factor, 1)
        changes["center_row"] = (operator.center_row - (min(factor, operator.num_rows) - 1) / 2) / factor
    elif len(operator.shape) == 3:
        count = min(operator.shape[0], _MOST_SLICES)
        rows = ((np.arange(count) + 0.5) * operator.shape[0] / count).astype(int)
        arrays, changes["shape"] = [array[:, rows] for array in arrays], (count, size, size)
    small = operator.replace(**changes)
    images = [array if is_cone else array.reshape(-1, 1, operator.num_columns) for array in arrays]
    total, weights = (bin_sum(image, factor).reshape(small.data_shape) for image in images)
    return prepared.replace(
        line_integrals=total / np.where(weights > 0, weights, np.nan),
        noise_weights=np.where(weights > 0, weights, 1),
        operator=small,
        wider_operator=None,
    )
