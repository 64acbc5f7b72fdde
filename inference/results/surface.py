"""A material's surface as a mesh."""

import numpy as np
import trimesh
from skimage.measure import marching_cubes

from gmp_model import InputError
from gmp_model.lazy import slabs
from inference.results.grid import positions, voxel_spacing
from inference.results.result import Result, checked_material

# A share of exactly a half would give triangles of no area, and so holes. It is moved by this much.
_NUDGE = 1e-3
_LEAST_PLANES = 8


def find_surface(posterior: Result, material: int) -> trimesh.Trimesh:
    material, shape = checked_material(posterior, material), posterior.shape
    check_has_surfaces(posterior)
    vertices, faces, count = [np.empty((0, 3))], [np.empty((0, 3), np.int64)], 0
    for slab in slabs(shape, _LEAST_PLANES):
        # Slabs share a plane. Emptiness all round the grid closes the surface on its faces.
        ends = int(slab.start == 0), int(slab.stop == shape[0])
        share = np.pad(posterior.shares[slab.start : slab.stop + 1, ..., material], (ends, (1, 1), (1, 1)))
        share[np.abs(share - 0.5) < _NUDGE] = 0.5 + _NUDGE
        if share.max() > 0.5:
            points, triangles, *_ = marching_cubes(share, 0.5)
            vertices.append(points + np.array([slab.start - ends[0], -1.0, -1.0]))
            faces.append(triangles + np.int64(count))
            count += len(points)
    # Joined while in voxels, as trimesh's tolerance is a length.
    mesh = trimesh.Trimesh(np.concatenate(vertices), np.concatenate(faces))
    return trimesh.Trimesh(
        positions(posterior, mesh.vertices), mesh.faces, metadata={"units": voxel_spacing(posterior)[1]}, process=False
    )


def check_has_surfaces(posterior: Result) -> None:
    if len(posterior.shape) != 3:
        raise InputError(
            f"Only a volume has surfaces, and this result has shape {posterior.shape}. "
            "For outlines in a slice, give shares[..., material] and the level 0.5 to skimage.measure.find_contours."
        )
