"""The table of pores and inclusions."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree

from gmp_model.lazy import slabs
from inference.results.grid import positions, voxel_spacing
from inference.results.measuring.draws import air_of, classes_of, remembered
from inference.results.measuring.geometry import ball_diameter, corner_areas, edge_points, with_halo
from inference.results.measuring.measurement import central_interval
from inference.results.measuring.pieces import envelope_of, pieces_of
from inference.results.result import Result, checked_material, tails

# A solid is a body of the part if one piece of it is this much of all the solids.
_BODY = 0.1
# Distances are taken between no more points of one feature than this.
_MOST_POINTS = 50_000


class _Outlines(NamedTuple):
    """Of each piece of a material."""

    centres: np.ndarray
    """As rows of indices."""
    areas: np.ndarray
    is_cut: np.ndarray
    cores: list[np.ndarray]
    """Flat indices."""
    points: list[np.ndarray]
    """On its surface, in the scan's units along the grid's axes."""


def find_features(posterior: Result, material: int | None = None, prob: float = 0.95) -> pd.DataFrame:
    tails(prob)
    materials = _flaws(posterior) if material is None else [checked_material(posterior, material)]
    table = pd.concat([_features_of(posterior, k, prob) for k in materials], ignore_index=True)
    points = [each for k in materials for each in _outlines(posterior, k).points]
    table["gap"] = _gaps(points, table["probability"].to_numpy() >= 0.5)
    if posterior.model.num_classes == 1:
        table = table[:0]
    table = table.sort_values("volume", ascending=False, kind="stable", ignore_index=True).rename_axis("feature")
    table.attrs["unit"] = voxel_spacing(posterior)[1]
    return table


def feature_voxels(posterior: Result, row: pd.Series) -> tuple[np.ndarray, ...]:
    """The indices of the core of one row of the table."""
    outlines = _outlines(posterior, int(row["material"]))
    place = row[list("xyz"[: len(posterior.shape)])].to_numpy(float)
    number = np.linalg.norm(positions(posterior, outlines.centres) - place, axis=1).argmin()
    return np.unravel_index(outlines.cores[number], posterior.shape)


def _flaws(result: Result) -> list[int]:
    """Air, and each solid that is neither the commonest nor a body of the part."""
    solids, volumes = classes_of(result, None), result.volume_fractions * math.prod(result.shape)
    host, least = max(solids, key=lambda k: volumes[k], default=None), _BODY * volumes[solids].sum()
    others = (k for k in solids if k != host and pieces_of(result, k, None).volumes[0].max(initial=0) < least)
    return sorted([air_of(result), *others])


def _features_of(result: Result, material: int, prob: float) -> pd.DataFrame:
    pieces, outlines = pieces_of(result, material, None), _outlines(result, material)
    ndim, spacing = len(result.shape), voxel_spacing(result)[0]
    volumes = pieces.volumes * math.prod(spacing)
    volume = volumes[1:].mean(axis=0) if len(volumes) > 1 else volumes[0]
    lower, upper = central_interval(volumes[1:], prob)
    diameter, extremes = ball_diameter(volume, ndim), [_extremes(each) for each in outlines.points]
    lengths = [np.linalg.norm(each[:, None] - each, axis=-1).max() for each in extremes]
    is_open = np.bincount(pieces.numbers, pieces.is_at_mouth & pieces.is_core, len(volume)) > 0
    return pd.DataFrame(
        {
            "material": np.full(len(volume), material),
            "probability": pieces.probabilities,
            "volume": volume,
            "volume_lower": lower,
            "volume_upper": upper,
            "diameter": diameter,
            **dict(zip("xyz", positions(result, outlines.centres).T, strict=False)),
            **dict(zip(("slice", "row", "column")[-ndim:], outlines.centres.round().astype(int).T, strict=True)),
            "cut_by_grid": outlines.is_cut,
            "diameter_lower": ball_diameter(lower, ndim),
            "diameter_upper": ball_diameter(upper, ndim),
            "length": np.maximum(lengths, diameter),
            "sphericity": np.minimum(2 * ndim * volume / diameter / outlines.areas, 1),
            "depth": np.where(is_open, 0, _depths(result, outlines.points, extremes)),
        }
    )


@remembered
def _outlines(result: Result, material: int) -> _Outlines:
    pieces, shape, spacing = pieces_of(result, material, None), result.shape, voxel_spacing(result)[0]
    order, ends = np.argsort(pieces.numbers, kind="stable"), np.cumsum([0, *np.bincount(pieces.numbers)])
    rows: list[Any] = []
    for own in (order[start:stop] for start, stop in itertools.pairwise(ends)):
        indices = np.transpose(np.unravel_index(pieces.voxels[own], shape))
        shares, is_core = pieces.shares[own], pieces.is_core[own]
        area, points = _surface(indices, shares, is_core, spacing)
        is_cut = np.any(((indices == 0) | (indices == np.array(shape) - 1))[shares > min(0.5, shares.max() / 2)])
        centre = np.average(indices, axis=0, weights=shares.astype(float))
        rows.append((centre, area, is_cut, pieces.voxels[own][is_core], points[:: 1 + len(points) // _MOST_POINTS]))
    centres, areas, cuts, cores, surfaces = ([row[column] for row in rows] for column in range(5))
    return _Outlines(np.reshape(centres, (-1, len(shape))), np.array(areas), np.array(cuts, bool), cores, surfaces)


def _surface(indices: np.ndarray, shares: np.ndarray, is_core: np.ndarray, spacing: Any) -> tuple[float, np.ndarray]:
    """The area of one piece, and points on its surface."""
    origin = indices.min(axis=0) - 1
    indices, area, points = indices - origin, 0.0, []
    shape, first_axis = tuple(indices.max(axis=0) + 2), np.eye(len(origin), dtype=int)[0]
    for planes in slabs(shape, 16):
        seen, own = with_halo(planes, 3, shape[0])
        here = slice(*np.searchsorted(indices[:, 0], [seen.start, seen.stop]))
        share, core = (np.zeros((seen.stop - seen.start, *shape[1:]), kind) for kind in (np.float32, bool))
        at = tuple((indices[here] - seen.start * first_axis).T)
        share[at], core[at] = shares[here], is_core[here]
        # A crack that fills no voxel has two whole faces all the same.
        filled = share / np.maximum(ndimage.maximum_filter(share, 5), 1e-6)
        area += corner_areas(filled[own.start : own.stop + 1], spacing).sum(dtype=float)
        points.append(edge_points(core, share, own) + seen.start * first_axis)
    found = np.concatenate(points)
    return area, (found[np.lexsort(found.T)] + origin) * spacing


def _extremes(points: np.ndarray) -> np.ndarray:
    """Those that lie furthest along any of some dozens of directions."""
    steps = np.indices((5,) * points.shape[1]).reshape(points.shape[1], -1) - 2
    return points[np.unique((points @ steps).argmax(axis=0))]


def _depths(result: Result, points: list[np.ndarray], extremes: list[np.ndarray]) -> np.ndarray:
    surface = envelope_of(result, None).surface * voxel_spacing(result)[0]
    if not len(surface):
        return np.full(len(points), np.inf)
    tree, depths = KDTree(surface, 64, compact_nodes=False), []
    for own, outermost in zip(points, extremes, strict=True):
        # From the best of a few of its points, to the surface, back to its nearest point, and to the surface again.
        tried = np.concatenate([outermost[:: 1 + len(outermost) // 12], own[:: 1 + len(own) // 12]])
        distances, nearest = tree.query(tried, eps=0.02)
        closest = own[np.linalg.norm(own - surface[nearest[distances.argmin()]], axis=1).argmin()]
        depths.append(tree.query(closest)[0])
    return np.array(depths)


def _gaps(points: list[np.ndarray], is_likely: np.ndarray) -> np.ndarray:
    """From each surface to the nearest other that is likely to be real."""
    gaps, likely = np.full(len(points), np.inf), np.flatnonzero(is_likely)
    if not likely.size:
        return gaps
    owners = likely.repeat([len(points[each]) for each in likely])
    tree = KDTree(others := np.concatenate([points[each] for each in likely]))
    samples = KDTree([points[each][0] for each in likely])
    for number, own in enumerate(points):
        # No gap is wider than the way from one of its points to one of another's.
        distances, nearest = samples.query(own[0], [1, 2])
        if np.isfinite(bound := distances[int(likely[nearest[0]] == number)]):
            centre = own.mean(axis=0)
            near = np.array(tree.query_ball_point(centre, 1.001 * (bound + np.linalg.norm(own - centre, axis=1).max())))
            gaps[number] = KDTree(others[near[owners[near] != number]]).query(own)[0].min()
    return gaps
