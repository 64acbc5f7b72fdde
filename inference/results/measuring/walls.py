"""Wall thickness, as the material along the normal from one face to the opposite one.

Summing shares along that ray needs no threshold, so a wall thinner than a voxel keeps its thickness.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from gmp_model import InputError, checks
from gmp_model.lazy import slabs
from inference.results.grid import voxel_spacing
from inference.results.measuring.draws import Box, classes_of, mean_share
from inference.results.measuring.geometry import with_halo
from inference.results.measuring.measurement import Measurement, measured
from inference.results.measuring.pieces import cores_of
from inference.results.measuring.probes import (
    ALIKE,
    PATCH,
    from_frame,
    normals_at,
    patch_means,
    scattered,
    to_frame,
    weighted_sums,
)
from inference.results.result import Result

# A wall is looked for where the material fills this much of a voxel.
_THINNEST = 0.15
# A ray's steps are half a voxel. So many on each side of a face hold its partial volumes.
_EDGE_STEPS = 4
# A small surface gets several rays for each voxel, and a large one fewer than one.
# A wall is at least so many voxels wide, each way. The web between two small holes is no more.
_LEAST_FACES = 1.5
_RAYS = 10_000, 200_000


@dataclass(frozen=True, eq=False)
class Walls:
    """The thickness of a material's walls, in the scan's units.

    Attributes:
        minimum: the least thickness in each draw.
        mean: the mean thickness over the walls' faces.
        thinnest: where the least thickness is on average, as (x, y) or (x, y, z).
        points: the middle of each ray through a wall, likewise.
        thicknesses: the mean over the draws, for each of the `points`.
    """

    minimum: Measurement
    mean: Measurement
    thinnest: np.ndarray
    points: np.ndarray = field(repr=False)
    thicknesses: np.ndarray = field(repr=False)
    _source: tuple[Result, list[int], Box, np.ndarray] = field(repr=False)

    @cached_property
    def map(self) -> np.ndarray:
        """On the result's grid: in a wall, the thickness at its nearest face, and elsewhere NaN."""
        result, classes, box, faces = self._source
        whole = np.full(result.shape, np.nan, np.float32)
        values = whole[box]
        values[*faces.T] = self.thicknesses
        is_unknown, spacing = np.isnan(values), voxel_spacing(result)[0]
        distances, nearest = ndimage.distance_transform_edt(is_unknown, spacing, return_indices=True)
        is_material = mean_share(result, classes, box) > np.where(is_unknown, 0.5, _THINNEST)
        # A thin wall says nothing of the bulk that it joins.
        is_near = distances <= values[*nearest] / 2 + PATCH * max(spacing)
        values[...] = np.where(is_material & is_near, values[*nearest], np.nan)
        return whole


def find_walls(result: Result, material: int | None = None, region: Any = None) -> Walls:
    classes, spacing = classes_of(result, material), np.array(voxel_spacing(result)[0], float)
    least, most = _ends(result, region)
    starts = np.clip(np.floor(least / spacing) - _EDGE_STEPS, 0, result.shape).astype(int)
    box = tuple(
        map(slice, starts, np.clip(np.ceil(most / spacing) + _EDGE_STEPS + 1, starts, result.shape).astype(int))
    )
    refusal = InputError("Found no wall with two opposite faces. Give another material, or a region that has both.")
    if any(each.stop - each.start < 1 for each in box):
        raise refusal
    share, faces, normals = _faces(result, classes, box, spacing)
    places, step = (faces + starts) * spacing, spacing.min() / 2
    is_within = np.all((places >= least - spacing) & (places <= most + spacing), axis=1)
    tree, all_normals = KDTree(places), normals
    owners, offsets = scattered(is_within.sum(), len(spacing), np.clip(is_within.sum() * 2, *_RAYS))
    normals, offsets = normals[is_within][owners], offsets * spacing * (np.array(result.shape) > 1)
    places = places[is_within][owners] + offsets - np.sum(offsets * normals, axis=1, keepdims=True) * normals
    faces, rays_a_face = places / spacing - starts, len(owners) / max(is_within.sum(), 1)

    first, last = (sign * _steps_inside(share, faces, sign * step * normals / spacing) for sign in (-1, 1))
    is_wall = (first < 0) & (last > 0)
    for end in (first, last) if is_wall.any() else ():
        distances, nearest = tree.query(places + step * end[:, None] * normals)
        is_wall &= (distances < 2 * spacing.max()) & (np.abs(np.sum(normals * all_normals[nearest], axis=1)) > ALIKE)
    if not is_wall.any():
        raise refusal
    faces, places, normals, first, last = (each[is_wall] for each in (faces, places, normals, first, last))
    steps, weights, between = _samples(share, faces, step * normals / spacing, first, last)
    lengths = step * (
        between + weighted_sums(result, classes, places[:, None] + step * steps[..., None] * normals[:, None], weights)
    )

    middles = places + step * (first + last)[:, None] / 2 * normals
    means, counts = patch_means(lengths, middles, normals, PATCH * spacing.max(), keeps_dips=True)
    # A few rays alone have crossed a speck or a corner.
    if not (own := counts >= min(_LEAST_FACES ** (len(spacing) - 1) * rays_a_face, np.median(counts))).any():
        raise refusal
    typical, points = means[min(len(means) - 1, 1) :, own].mean(axis=0), to_frame(result, middles[own])
    minimum, mean = measured(means[:, own].min(axis=1)), measured(lengths[:, own].mean(axis=1))
    voxels = np.rint(faces[own]).astype(int).clip(0, np.array(share.shape) - 1)
    return Walls(minimum, mean, points[typical.argmin()], points, typical, (result, classes, box, voxels))


def _ends(result: Result, region: Any) -> np.ndarray:
    ndim = len(result.shape)
    ends = np.tile([-np.inf, np.inf], (ndim, 1)) if region is None else checks.real_array("region", region)
    if ends.shape != (ndim, 2) or not (ends[:, 0] < ends[:, 1]).all():
        form = ", ".join(f"({name}0, {name}1)" for name in "xyz"[:ndim])
        raise InputError(f"region must be [{form}], from the middle of the grid, with each pair rising.")
    return from_frame(result, ends.T)


def _faces(result: Result, classes: list[int], box: Box, spacing: np.ndarray) -> list[np.ndarray]:
    """The mean share in the box, as bytes; the voxels that lie in a flat face, as indices into it; and its normals."""
    shape, parts = tuple(each.stop - each.start for each in box), []
    middle = (np.array(shape) - 1) / 2
    for planes in slabs(shape, 32):
        seen, own = with_halo(planes, 4, shape[0])
        share = mean_share(result, classes, (slice(box[0].start + seen.start, box[0].start + seen.stop), *box[1:]))
        is_core = cores_of(share)[0] & (share > _THINNEST)
        faces = np.argwhere((is_core & ~ndimage.binary_erosion(is_core, border_value=1))[own])
        first_axis = np.eye(len(shape), dtype=int)[0]
        normals, is_flat = normals_at(share, faces + own.start * first_axis, spacing)
        # At the box's own faces the normals lean.
        is_flat &= np.all(
            np.abs(faces + planes.start * first_axis - middle) <= np.where(middle > 4, middle - 3, middle), axis=1
        )
        as_bytes = np.rint(255 * share[own].clip(0, 1)).astype(np.uint8)
        parts.append((as_bytes, faces[is_flat] + planes.start * first_axis, normals[is_flat]))
    return list(map(np.concatenate, zip(*parts, strict=True)))


def _read(share: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """NaN beyond the box."""
    return ndimage.map_coordinates(share, np.moveaxis(indices, -1, 0), float, order=1, cval=math.nan) / 255


def _steps_inside(share: np.ndarray, faces: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """After how many each ray has fallen to half of its level, or zero if it leaves the box first."""
    counts, going, count = np.zeros(len(faces), int), np.arange(len(faces)), 0
    levels = _read(share, faces)
    while going.size:
        count += 1
        values = _read(share, faces[going] + count * strides[going])
        levels[going] = np.fmax(levels[going], values)
        counts[going[values < levels[going] / 2]] = count
        going = going[values >= levels[going] / 2]
    return counts


def _samples(
    share: np.ndarray, faces: np.ndarray, strides: np.ndarray, first: np.ndarray, last: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps about both faces of each ray, the weight of each, and how many lie between the two sets."""
    outwards = np.arange(-_EDGE_STEPS, _EDGE_STEPS)
    steps = np.stack([first[:, None] - outwards, last[:, None] + outwards], axis=1)
    # Beyond the bottom of a narrow gap, the shares belong to the next wall.
    outer = np.nan_to_num(_read(share, faces[:, None, None] + steps[..., _EDGE_STEPS:, None] * strides[:, None, None]))
    bottoms = np.where(outer[..., -1] > outer.min(axis=-1) + 0.1, outer.argmin(axis=-1) + 0.5, _EDGE_STEPS)
    weights = np.clip(bottoms[..., None] - outwards, 0, 1)
    # In a thin wall the two sets overlap.
    middles = (first + last)[:, None] / 2
    weights[:, 0] *= steps[:, 0] <= middles
    weights[:, 1] *= steps[:, 1] > middles
    between = np.maximum(last - first - 2 * _EDGE_STEPS - 1, 0)
    return steps.reshape(len(faces), -1), weights.reshape(len(faces), -1), between
