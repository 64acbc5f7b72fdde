"""The operator of a scan whose views do not lie on one circle."""

import math

import numpy as np

from gmp_model.errors import InputError
from gmp_model.operators.ct.vector import VectorBeam
from gmp_model.scans.detector import binned_shape
from gmp_model.scans.options import ScanOptions
from gmp_model.scans.scan import Scan


def plan_posed(scan: Scan, options: ScanOptions) -> VectorBeam:
    """The operator on a grid as tall as the part of the axis in view, with voxels one pixel wide at the axis."""
    if options.tilt is not None or options.beam_hardening == "auto" or options.center == "auto":
        raise InputError(
            "A helix or a scan with vectors takes no --tilt, and no auto for --center or --beam-hardening."
        )
    if scan.vectors is not None and options.center is not None:
        raise InputError("The file's vectors say where the detector is in each view. Leave out --center.")
    _, rows, columns = binned_shape(scan.readings.shape, options.bin)
    vectors = _helix(scan, options) if scan.vectors is None else scan.vectors
    first, middle, across, up = vectors.reshape(-1, 4, 3).transpose(1, 0, 2).copy()
    # Binning drops what is left over at the far edges.
    factors = min(options.bin, scan.readings.shape[1]), options.bin
    for step, factor, kept, size in zip((up, across), factors, (rows, columns), scan.readings.shape[1:], strict=True):
        middle += step * (kept * factor - size) / 2
        step *= factor

    is_cone = scan.source_origin is not None or _has_sources(vectors)
    share = np.ones((len(first), 1))
    if is_cone:
        ahead = middle - first
        share = -np.sum(first * ahead, axis=1, keepdims=True) / np.sum(ahead**2, axis=1, keepdims=True)
    nearest = (
        first + share * (middle - first) if is_cone else middle - first * np.sum(first * middle, axis=1, keepdims=True)
    )
    pitch = float(np.median(share * np.linalg.norm(across, axis=1, keepdims=True)))
    voxel_size = options.voxel_size or pitch * columns / (options.size or columns)
    if not voxel_size > 0:
        raise InputError("The vectors' rays lead away from the origin. Give the source first, and then the detector.")
    size = options.size or round(columns * pitch / voxel_size)
    height = 2 * np.max(np.abs(nearest[:, 2]) + np.abs(share[:, 0] * up[:, 2]) * rows / 2)
    return VectorBeam(
        (max(math.ceil(height / voxel_size - 0.01), 1), size, size),
        vectors=np.hstack([first, middle, across, up]),
        num_rows=rows,
        num_columns=columns,
        voxel_size=voxel_size,
        beam="cone" if is_cone else "parallel",
    )


def rescaled(vectors: np.ndarray, factor: float) -> np.ndarray:
    """With every length multiplied by `factor`."""
    scaled = vectors * np.repeat([factor if _has_sources(vectors) else 1, factor], [3, 9])
    if _has_sources(scaled) != _has_sources(vectors):
        raise InputError("In this unit, the vectors' sources would pass for directions. Choose a smaller --unit.")
    return scaled


def _has_sources(vectors: np.ndarray) -> bool:
    """Whether these are sources, and not unit directions. A source is never within a pixel or a unit of the origin."""
    return not np.allclose(np.linalg.norm(vectors[:, :3], axis=1), 1, atol=0.01)


def _helix(scan: Scan, options: ScanOptions) -> np.ndarray:
    """The poses that `ConeBeam` would have, with the source rising along the rows by `scan.feed` a turn."""
    if scan.source_origin is None or scan.source_detector is None or scan.feed is None:
        raise InputError("A helix needs a cone beam. Give --source-origin and --source-detector with --feed.")
    turns, width = np.deg2rad(scan.angles_deg), scan.pixel_size or 1.0
    heights = scan.feed * np.abs(np.unwrap(turns) - turns[0]) / (2 * np.pi)
    # Our volumes have row 0 on top, where ASTRA's y rises with the row.
    zero, (_, rows, columns) = 0 * turns, scan.readings.shape
    across = width * np.stack([np.cos(turns), -np.sin(turns), zero], axis=1)
    ahead, up = np.stack([-np.sin(turns), -np.cos(turns), zero], axis=1), np.stack([zero, zero, zero + 1], axis=1)
    source = -scan.source_origin * ahead + (heights - (heights.max() + heights.min()) / 2)[:, None] * up
    up *= scan.pixel_height or width
    center = scan.center if options.center is None else options.center - scan.first_column
    middle = source + scan.source_detector * ahead
    middle += (0 if center is None else (columns - 1) / 2 - center) * across
    middle += (0 if scan.center_row is None else (rows - 1) / 2 - scan.center_row) * up
    return np.hstack([source, middle, across, up]) * np.tile([1, 1, -1 if scan.is_mirrored else 1], 4)
