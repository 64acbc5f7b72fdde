"""How far a part's surface lies from a nominal mesh, after a rigid alignment."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import trimesh
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from gmp_model import InputError, checks
from inference.results.grid import bounds, voxel_spacing
from inference.results.measuring.draws import classes_of
from inference.results.measuring.measurement import Measurement, measured
from inference.results.measuring.probes import PATCH, edge_shifts, patch_means, shells, surface_of, to_frame
from inference.results.result import Result

_MOST_POINTS, _ALIGNED_POINTS, _TRIED_POINTS = 200_000, 5000, 400
# In voxels: the grid rounds a sharp corner off by less than this.
_CORNER = 1.5
# A mesh whose size differs from the part's by more than this factor is in another unit.
_MOST_RATIO = 2.0


@dataclass(frozen=True, eq=False)
class Deviation:
    """Distances from a nominal surface, in the scan's units. They are positive where there is too much material.

    Attributes:
        largest: the largest in each draw, whatever its sign.
        rms: their root mean square over the part's surface.
        transform: the 4 x 4 matrix that takes the scaled mesh to the frame of `features`.
        points: places on the part's surface as (x, y, z), and then those of the mesh that the part lacks.
        distances: the mean over the draws, for each of the `points`.
    """

    largest: Measurement
    rms: Measurement
    transform: np.ndarray = field(repr=False)
    points: np.ndarray = field(repr=False)
    distances: np.ndarray = field(repr=False)


class _Nominal:
    """A mesh, with points about a voxel apart by which its nearest triangle is found."""

    def __init__(self, mesh: trimesh.Trimesh, voxel: float) -> None:
        count = int(np.clip(2 * mesh.area / voxel**2, _ALIGNED_POINTS, 5 * _MOST_POINTS))
        self.points, self.faces = trimesh.sample.sample_surface(mesh, count, seed=0)[:2]
        self.mesh, self.tree, self.normals = mesh, KDTree(self.points), mesh.face_normals[self.faces]

    def planes_near(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The height of each point over the plane of a triangle nearby, and its normal."""
        nearest = self.tree.query(points)[1]
        return np.sum((points - self.points[nearest]) * self.normals[nearest], axis=1), self.normals[nearest]

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Positive outside. Where small triangles hold no sample, the distance from a neighbour's plane is taken."""
        nearest, found = self.tree.query(points, 4)[1], []
        for each in nearest.T:
            found.append(points - trimesh.triangles.closest_point(self.mesh.triangles[self.faces[each]], points))
        best, rows = np.linalg.norm(found, axis=-1).argmin(axis=0), np.arange(len(points))
        offsets, normals = np.array(found)[best, rows], self.normals[nearest[rows, best]]
        heights = np.sum(offsets * normals, axis=1)
        is_smooth = np.einsum("ijk,ik->ij", self.normals[nearest], normals).min(axis=1) > 0.9
        is_close = np.linalg.norm(offsets - heights[:, None] * normals, axis=1) < 2 * np.sqrt(
            self.mesh.area / len(self.points)
        )
        return np.where(is_smooth & is_close, heights, np.copysign(np.linalg.norm(offsets, axis=1), heights))


def find_deviation(
    result: Result, nominal: Any, material: int | None = None, scale: float = 1.0, align: bool = True
) -> Deviation:
    if len(result.shape) != 3:
        raise InputError("Only a volume can be compared with a mesh. In a slice, fit circles and lines.")
    mesh, voxel = read_nominal(nominal, checks.real_number("scale", scale, above=0)), max(voxel_spacing(result)[0])
    classes = classes_of(result, material)
    places, normals, is_flat = surface_of(result, tuple(classes))
    if not is_flat.any():
        raise InputError("The material has no surface within the grid. Give another material.")
    points, numbers = to_frame(result, places), shells(places, voxel)
    is_main = numbers == np.bincount(numbers).argmax()
    if not 1 / _MOST_RATIO < (ratio := np.linalg.norm(np.ptp(points, axis=0)) / mesh.scale) < _MOST_RATIO:
        raise InputError(
            f"The part is {ratio:.3g} times as large as the mesh. If the mesh is in another unit than "
            f"{voxel_spacing(result)[1]}, give the scale that converts it."
        )
    target = _Nominal(mesh, voxel)
    to_mesh = _aligned(target, points[is_main & is_flat], voxel) if align else np.eye(4)
    moved = trimesh.transform_points(points, to_mesh)

    # Pores and specks are features, and no part of the form.
    is_near = np.abs(target.distances(moved)) < 2 * voxel
    is_form = is_main | (np.bincount(numbers, is_near) > np.bincount(numbers) / 2)[numbers]
    own = _spread(np.flatnonzero(is_form & is_flat), _MOST_POINTS)
    shifts = edge_shifts(result, classes, places[own], normals[own])
    on_edge = trimesh.transform_points(points[own] + shifts[0, :, None] * normals[own, ::-1], to_mesh)
    values = patch_means(target.distances(on_edge) + shifts - shifts[0], places[own], normals[own], PATCH * voxel)[0]
    rms = np.sqrt(np.mean(values**2, axis=1))

    # What the part lacks altogether has no surface to measure from, so the mesh is measured from too.
    transform = np.linalg.inv(to_mesh)
    wanted = trimesh.transform_points(target.points[:_MOST_POINTS], transform)
    gaps, nearest = KDTree(points[is_form]).query(wanted)
    least, most = bounds(result)
    is_in_grid = np.all((wanted > least + voxel) & (wanted < most - voxel), axis=1)
    is_lacking = is_in_grid & (gaps > np.abs(values[0]).max() + _CORNER * voxel)
    nearest, lacking = np.flatnonzero(is_form)[nearest[is_lacking]], wanted[is_lacking]
    signs = np.where(np.sum((lacking - points[nearest]) * normals[nearest, ::-1], axis=1) > 0, -1, 1)
    spread = (values - values[0])[:, KDTree(points[own]).query(points[nearest])[1]]
    values = np.hstack([values, signs * gaps[is_lacking] + spread])
    typical = values[min(len(values) - 1, 1) :].mean(axis=0)
    return Deviation(
        measured(np.abs(values).max(axis=1)), measured(rms), transform, np.vstack([points[own], lacking]), typical
    )


def read_nominal(nominal: Any, scale: float) -> trimesh.Trimesh:
    if isinstance(nominal, trimesh.Trimesh):
        mesh = nominal.copy()
    elif not isinstance(nominal, str | Path) or not Path(nominal).is_file():
        raise InputError(f"There is no file {nominal}. Give an STL file, or a trimesh.Trimesh.")
    else:
        try:
            mesh = trimesh.load_mesh(nominal, "stl")
        except Exception as error:
            raise InputError(f"Cannot read {nominal} as STL ({error}). Export it again.") from error
    if not isinstance(mesh, trimesh.Trimesh) or not len(mesh.faces) or not 0 < mesh.area < np.inf:
        raise InputError(f"{nominal} has no triangles: it is empty, cut short or not STL. Export it again.")
    if not mesh.is_winding_consistent:
        raise InputError(f"The triangles of {nominal} do not agree on which side is outside. Repair its normals.")
    if mesh.is_watertight and mesh.volume < 0:
        mesh.invert()
    return mesh.apply_scale(scale)


def _spread(indices: np.ndarray, most: int) -> np.ndarray:
    return indices if len(indices) <= most else np.random.default_rng(0).choice(indices, most, replace=False)


def _aligned(target: _Nominal, points: np.ndarray, voxel: float) -> np.ndarray:
    """From the part to the mesh. The starts are the mesh as it lies, and each way to match their principal axes."""
    ours, theirs = (np.linalg.eigh(np.cov(each.T))[1] for each in (points, target.points))
    ours, theirs = (each * np.linalg.det(each) for each in (ours, theirs))
    starts = [np.eye(4)]
    for turn in [np.eye(3), *(theirs @ Rotation.create_group("O").as_matrix() @ ours.T)]:
        starts.append(np.eye(4))
        starts[-1][:3] = np.column_stack([turn, target.points.mean(axis=0) - turn @ points.mean(axis=0)])
    few, many = (_spread(points, most) for most in (_TRIED_POINTS, _ALIGNED_POINTS))
    tried = [_closest_planes(target, few, each, voxel, 12) for each in starts]
    costs = np.array([np.abs(target.distances(trimesh.transform_points(many, each))).mean() for each in tried])
    # Of the ways that a symmetric part fits, the first is nearest to how the mesh lies.
    return _closest_planes(target, many, tried[np.argmax(costs < costs.min() + 0.01 * voxel)], voxel, 20)


def _closest_planes(
    target: _Nominal, points: np.ndarray, transform: np.ndarray, voxel: float, rounds: int
) -> np.ndarray:
    """Iterative closest points, from point to plane (Chen and Medioni, 1992). Cauchy weights let a dent stand out."""
    for _ in range(rounds):
        moved = trimesh.transform_points(points, transform)
        heights, normals = target.planes_near(moved)
        middle, size = moved.mean(axis=0), target.mesh.scale / 2
        roots = 1 / np.hypot(1, heights / max(3 * np.median(np.abs(heights)), voxel / 10))
        design = np.hstack([np.cross(moved - middle, normals) / size, normals])
        # A round part leaves some turns free.
        step = np.linalg.lstsq(design * roots[:, None], -heights * roots, rcond=0.01)[0]
        change, turn = np.eye(4), Rotation.from_rotvec(step[:3] / size).as_matrix()
        change[:3] = np.column_stack([turn, middle - turn @ middle + step[3:]])
        transform = change @ transform
    return transform
