"""Points on a material's surface, and how far each draw moves it along a line through each.

Places are in the scan's units along the grid's own axes, from the centre of its first voxel.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.stats import qmc

from gmp_model.lazy import slabs
from inference.results.grid import middle, voxel_spacing
from inference.results.measuring.draws import count_draws, mean_share, remembered, shares_at
from inference.results.measuring.geometry import edge_points, with_halo
from inference.results.result import Result

FLAT = 0.8
"""A surface has a normal where this much of its structure tensor lies along one direction."""
ALIKE = np.cos(np.deg2rad(30))
"""The cosine between two normals that count as parallel."""
PATCH = 3.0
"""In voxels, the radius over which local values are averaged. Each draw's surface is rough on a smaller scale."""
# An edge's partial volumes lie within so many voxels of it, and are read in so many steps each way.
_REACH, _STEPS = 2.0, 8
# A dip is clear at so many sds of the draws, and this share of the patch's radius more.
_CLEAR_DIP, _LEAST_DIP = 2.0, 0.02
_PROBES_A_POINT, _PROBES_AT_ONCE = 6, 20_000


class Surface(NamedTuple):
    points: np.ndarray
    normals: np.ndarray
    """Out of the material."""
    is_flat: np.ndarray


@remembered
def surface_of(result: Result, classes: tuple[int, ...]) -> Surface:
    """Where their mean share is a half."""
    spacing, parts = np.array(voxel_spacing(result)[0], float), []
    for planes in slabs(result.shape, 32):
        seen, own = with_halo(planes, 6, result.shape[0])
        share = mean_share(result, classes, (seen,))
        points = edge_points(share > 0.5, share, own)
        parts.append(((points + seen.start * np.eye(share.ndim)[0]) * spacing, *normals_at(share, points, spacing)))
    return Surface(*map(np.concatenate, zip(*parts, strict=True)))


def normals_at(share: np.ndarray, indices: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With whether each is well defined. The structure tensor has one even amid a wall that fills no voxel."""
    slopes = [ndimage.sobel(share, axis, mode="nearest") / np.float32(step) for axis, step in enumerate(spacing)]

    def at_points(values: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(values, indices.T, order=1, mode="nearest")

    tensors = np.empty((len(indices), share.ndim, share.ndim))
    for i, j in itertools.combinations_with_replacement(range(share.ndim), 2):
        tensors[:, i, j] = tensors[:, j, i] = at_points(ndimage.gaussian_filter(slopes[i] * slopes[j], 1, radius=3))
    values, vectors = np.linalg.eigh(tensors)
    normals = vectors[..., -1]
    is_inward = np.sum(normals * np.transpose([at_points(each) for each in slopes]), axis=1) > 0
    return np.where(is_inward[:, None], -normals, normals), values[:, -1] > FLAT * values.sum(axis=1)


def scattered(count: int, ndim: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of `count` points each probe belongs to, and its offset in voxels. There are about `most`, or fewer.

    Probes that all passed through the centres of voxels would see too little of the interpolation between them.
    """
    owners = np.arange(count).repeat(_PROBES_A_POINT)
    owners = owners[:: 1 + len(owners) // most]
    return owners, qmc.Halton(ndim, scramble=False).random(len(owners)) - 0.5


def edge_shifts(
    result: Result, classes: Sequence[int], points: np.ndarray, normals: np.ndarray, curvatures: Sequence[float] = ()
) -> np.ndarray:
    """As (1 + draw, point): how far along its normal the material would reach, were its partial volumes packed tight.

    With the surface's principal `curvatures`, it is the volume beyond each point for each unit of area.
    """
    step = _REACH / _STEPS * max(voxel_spacing(result)[0])
    along = (np.arange(-_STEPS, _STEPS) + 0.5) * step
    places = points[:, None] + along[:, None] * normals[:, None]
    without_draws = result.replace(groups={})
    profiles = weighted_sums(
        without_draws, classes, places.reshape(-1, 1, points.shape[1]), np.ones((along.size * len(points), 1))
    )
    inner, outer = np.split(profiles.reshape(len(points), -1), 2, axis=1)
    weights = step * np.hstack([_before_next_face(inner[:, ::-1])[:, ::-1], _before_next_face(-outer)])
    for curvature in curvatures:
        weights *= np.maximum(1 + curvature * along, 0)
    return weighted_sums(result, classes, places, weights) - weights[:, :_STEPS].sum(axis=1)


def _before_next_face(rising: np.ndarray) -> np.ndarray:
    """The weight of each step. Where the profile turns back, another face begins at its top."""
    is_turning = rising[:, -1] < rising.max(axis=1) - 0.1
    is_top = rising > rising.max(axis=1, keepdims=True) - 0.01
    tops = np.where(is_turning, is_top @ np.arange(_STEPS) / is_top.sum(axis=1) + 0.5, _STEPS)
    return np.clip(tops[:, None] - np.arange(_STEPS), 0, 1)


def weighted_sums(result: Result, classes: Sequence[int], places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As (1 + draw, probe): the sum of the interpolated shares at each probe's `places`, times their `weights`."""
    indices = np.clip(places / voxel_spacing(result)[0], 0, np.array(result.shape) - 1)
    parts = [slice(start, start + _PROBES_AT_ONCE) for start in range(0, len(places), _PROBES_AT_ONCE)]
    matrix = sparse.vstack([_interpolation(indices[each], weights[each], result.shape) for each in parts], "csr")
    voxels, columns = np.unique(matrix.indices, return_inverse=True)
    matrix = sparse.csr_array((matrix.data, columns, matrix.indptr), (len(places), len(voxels))).tocsc()
    sums = np.zeros((1 + count_draws(result), len(places)))
    for own, drawn in shares_at(result, classes, voxels):
        sums += (matrix[:, own] @ drawn.T).T
    return sums


def _interpolation(indices: np.ndarray, weights: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    below, fractions = np.divmod(indices, 1)
    values, columns = weights[..., None], np.zeros((*weights.shape, 1), np.int64)
    for axis, size in enumerate(shape):
        at, part = below[..., axis, None].astype(np.int64), fractions[..., axis, None]
        values = np.concatenate([values * (1 - part), values * part], axis=-1)
        columns = np.concatenate([columns * size + at, columns * size + np.minimum(at + 1, size - 1)], axis=-1)
    starts = np.arange(len(values) + 1) * values[0].size
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), int(np.prod(shape))))
    matrix.sum_duplicates()
    return matrix


def patch_means(
    values: np.ndarray, points: np.ndarray, normals: np.ndarray, radius: float, keeps_dips: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Of `values` (1 + draw, point), over the points nearby whose normals are parallel; and how many those are.

    A mean would fill in a dip. If it `keeps_dips`, one that is clear of the draws' scatter is fitted as a paraboloid.
    """
    pairs = KDTree(points).query_pairs(radius, output_type="ndarray").T
    first, second = pairs[:, np.abs(np.einsum("ij,ij->i", normals[pairs[0]], normals[pairs[1]])) > ALIKE]

    def linked(weights: np.ndarray) -> sparse.csr_array:
        links = sparse.csr_array((weights.astype(np.float32), (first, second)), (len(points),) * 2)
        return links + links.T

    links = linked(np.ones(first.size)) + sparse.eye_array(len(points))
    counts = links.sum(axis=1)
    means = (links @ values.T).T / counts
    if not keeps_dips:
        return means, counts
    squares = linked(np.sum((points[first] - points[second]) ** 2, axis=1) / radius**2)
    usual = squares.sum(axis=1) / counts
    variances = squares.power(2).sum(axis=1) / counts - usual**2
    dips = usual * ((squares @ values.T).T / counts - usual * means) / (variances + 1e-4)
    scatter = dips[1:].std(axis=0) if len(dips) > 2 else 0
    return means - dips * (dips[0] > _CLEAR_DIP * scatter + _LEAST_DIP * radius), counts


def shells(points: np.ndarray, voxel: float) -> np.ndarray:
    """A number for each connected part of a surface."""
    first, second = KDTree(points).query_pairs(1.5 * voxel, output_type="ndarray").T
    graph = sparse.coo_array((np.ones(first.size, bool), (first, second)), (len(points),) * 2)
    return connected_components(graph, directed=False)[1]


def to_frame(result: Result, places: np.ndarray) -> np.ndarray:
    """As (x, y, z) from the middle of the grid."""
    return (places - _middle(result))[..., ::-1]


def from_frame(result: Result, places: np.ndarray) -> np.ndarray:
    return places[..., ::-1] + _middle(result)


def _middle(result: Result) -> np.ndarray:
    return middle(result) * voxel_spacing(result)[0]
