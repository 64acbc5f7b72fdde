"""The pores within a part's envelope: how much they fill, their sizes and surface, and where they lead."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from gmp_model import InputError, checks
from gmp_model.lazy import slabs
from inference.results.grid import voxel_spacing
from inference.results.measuring.draws import air_of, cells_of, count_draws, mean_and_draws, remembered, shares_at
from inference.results.measuring.envelope import long_axes
from inference.results.measuring.geometry import ball_diameter, corner_areas, corner_means, with_halo
from inference.results.measuring.measurement import Measurement, measured
from inference.results.measuring.pieces import Pieces, envelope_of, fewest_cells, pieces_of
from inference.results.result import Result


def porosities(result: Result, mouth: float | None = None) -> dict[str, Measurement]:
    """Total, closed and open, as fractions of the envelope."""
    total, opened, envelope = _volumes(result, mouth)
    parts = {"total": total, "closed": np.maximum(total - opened, 0), "open": opened}
    return {name: measured(each / envelope) for name, each in parts.items()}


def porosity_table(result: Result, prob: float, mouth: float | None) -> pd.DataFrame:
    rows = {name: (each.value, *each.interval(prob)) for name, each in porosities(result, mouth).items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "lower", "upper"]).rename_axis("porosity")


def largest_pore(result: Result) -> Measurement:
    """The diameter of a ball as large as the largest pore of each draw."""
    return measured(_diameters(result, None).max(axis=1, initial=0))


def pore_sizes(result: Result, edges: Any, prob: float, mouth: float | None) -> pd.DataFrame:
    diameters, (spacing, unit) = _diameters(result, mouth), voxel_spacing(result)
    if edges is None:
        octaves = math.ceil(math.log2(max(diameters.max(initial=0) / min(spacing), 1)))
        edges = [0, *min(spacing) * 2.0 ** np.arange(octaves + 1)]
    edges = checks.real_array("edges", edges)
    if edges.ndim != 1 or edges.size < 2 or not (np.diff(edges) > 0).all():
        raise InputError("edges must be two or more rising diameters, such as [0, 0.1, 0.2, 0.5].")
    volumes, cells = _pores(result, mouth).volumes, cells_of(result).count
    is_held = volumes * cells > fewest_cells(cells) - 0.5 if count_draws(result) else volumes > 0
    table = pd.DataFrame({"smallest": edges[:-1], "largest": edges[1:]})
    for name, weights in {"count": 1.0 * is_held, "porosity": volumes / _volumes(result, mouth)[2][:, None]}.items():
        sums = np.array(
            [np.histogram(each, edges, weights=own)[0] for each, own in zip(diameters, weights, strict=True)]
        )
        table[[name, f"{name}_lower", f"{name}_upper"]] = [
            (each.value, *each.interval(prob)) for each in map(measured, sums.T)
        ]
    table.attrs["unit"] = unit
    return table


def specific_surface(result: Result, mouth: float | None) -> Measurement:
    shape, spacing, areas = result.shape, voxel_spacing(result)[0], np.zeros(1 + count_draws(result))
    for planes in slabs(shape):
        seen = slice(max(planes.start - 1, 0), planes.stop)
        # The corners on the grid's faces are half inside it.
        margins = [(int(planes.start == 0), int(planes.stop == shape[0])), *[(1, 1)] * (len(shape) - 1)]
        is_pore = _is_pore(result, mouth, seen)
        weights = corner_means(np.pad(np.ones(is_pore.shape, np.float32), margins))
        weights *= corner_means(np.pad(is_pore.astype(np.float32), margins)) > 0
        for number, share in enumerate(mean_and_draws(result, [air_of(result)], (seen,))):
            areas[number] += np.sum(weights * corner_areas(np.pad(share, margins, "edge"), spacing), dtype=float)
    return measured(areas / _volumes(result, mouth)[2] / math.prod(spacing))


def connection_probability(result: Result, axis: str, mouth: float | None) -> float:
    checks.one_of("axis", axis, list("xyz"[: len(result.shape)]))
    number, pores = len(result.shape) - 1 - "xyz".index(axis), _pores(result, mouth)
    first, last = (_is_on_face(result, mouth, number, end) for end in (0, 1))
    draws = _passages(result, pores, _neighbours(pores.voxels, result.shape))
    joined = [np.intersect1d(labels[first & is_wide], labels[last & is_wide]).size > 0 for _, is_wide, labels in draws]
    return measured(np.array(joined, float)).value


def _pores(result: Result, mouth: float | None) -> Pieces:
    if result.model.num_classes == 1:
        raise InputError("A result of one class has no pores. Reconstruct it with a class for air too.")
    return pieces_of(result, air_of(result), mouth)


def _diameters(result: Result, mouth: float | None) -> np.ndarray:
    return ball_diameter(_pores(result, mouth).volumes * math.prod(voxel_spacing(result)[0]), len(result.shape))


def _is_pore(result: Result, mouth: float | None, planes: slice) -> np.ndarray:
    voxels, plane = _pores(result, mouth).voxels, math.prod(result.shape[1:])
    is_pore = np.zeros((planes.stop - planes.start, *result.shape[1:]), bool)
    own = slice(*np.searchsorted(voxels, [planes.start * plane, planes.stop * plane]))
    is_pore.flat[voxels[own] - planes.start * plane] = True
    return is_pore


@remembered
def _volumes(result: Result, mouth: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In voxels, in the mean and then in each draw: all pores, the open ones, and the envelope."""
    pores, envelope, shape = _pores(result, mouth), envelope_of(result, mouth), result.shape
    total, whole = pores.volumes.sum(axis=1), np.zeros(len(pores.volumes))
    for planes in slabs(shape):
        seen, own = with_halo(planes, 2, shape[0])
        is_pore = _is_pore(result, mouth, planes)
        is_rim = ndimage.maximum_filter(envelope.is_outside(seen), 5)[own] & ~is_pore
        is_bulk, shares = ~is_rim & ~is_pore, mean_and_draws(result, [air_of(result)], (planes,))
        for number, share in enumerate(shares):
            if not number:
                # Hollows in the surface that are no pores lie outside too.
                is_rim |= is_bulk & ndimage.maximum_filter(is_bulk & (share > 0.5), 3)
                is_bulk &= ~is_rim
            # Pores too unsure to be features are in some draws all the same.
            total[number] += share[is_bulk].sum(dtype=float)
            whole[number] += share.size - share[is_rim].sum(dtype=float)
    if whole.min() < 1:
        raise InputError("The result is all air, so it has no porosity. Check that the scan shows the part.")
    return total, _open_volumes(result, pores), whole


def _open_volumes(result: Result, pores: Pieces) -> np.ndarray:
    indices, is_exit = np.unravel_index(pores.voxels, result.shape), pores.is_at_mouth.copy()
    for axis in long_axes(result.shape):
        is_exit |= (indices[axis] == 0) | (indices[axis] == result.shape[axis] - 1)
    if not is_exit.any():
        return np.zeros(len(pores.volumes))
    links, volumes = _neighbours(pores.voxels, result.shape), []
    for share, is_wide, labels in _passages(result, pores, links):
        is_open = is_wide & np.isin(labels, labels[is_exit & is_wide])
        # The partly filled voxels along a passage's wall go with it.
        for source, target in 2 * [links, links[::-1]]:
            is_open[target[is_open[source] & ~is_wide[target]]] = True
        volumes.append(share[is_open].sum(dtype=float))
    return np.array(volumes)


def _neighbours(voxels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The pairs that share a face, as places in `voxels`."""
    pairs = []
    for axis, size in enumerate(shape):
        stride = math.prod(shape[axis + 1 :])
        places = np.minimum(np.searchsorted(voxels, voxels + stride), len(voxels) - 1)
        own = np.flatnonzero((voxels[places] == voxels + stride) & (voxels // stride % size < size - 1))
        pairs.append(np.array([own, places[own]], np.int32))
    return np.concatenate(pairs, axis=1)


def _passages(result: Result, pores: Pieces, links: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """In the mean and each draw: the pores' shares, which voxels are at least half empty, and how those connect."""
    count = len(pores.voxels)
    shares = np.empty((len(pores.volumes), count), np.float16)
    for own, drawn in shares_at(result, [air_of(result)], pores.voxels):
        shares[:, own] = drawn
    for share in shares:
        is_wide = share >= 0.5
        first, second = links[:, is_wide[links[0]] & is_wide[links[1]]]
        graph = sparse.coo_array((np.ones(first.size, bool), (first, second)), (count, count))
        yield share, is_wide, connected_components(graph, directed=False)[1]


def _is_on_face(result: Result, mouth: float | None, axis: int, end: int) -> np.ndarray:
    """Which voxels of the pores lie on the grid's face, or if the part stops short of it, on the part's own."""
    shape, envelope, voxels = result.shape, envelope_of(result, mouth), _pores(result, mouth).voxels
    indices, last = np.array(np.unravel_index(voxels, shape)), end * (shape[axis] - 1)
    if not len(envelope.surface) or not all(
        envelope.is_outside(planes).take(-end, axis).all()
        for planes in (slabs(shape) if axis else [slice(last, last + 1)])
    ):
        return indices[axis] == last
    furthest = (np.min, np.max)[end](envelope.surface[:, axis])
    is_near = np.abs(indices[axis] - furthest) <= envelope.mouth / 2 / voxel_spacing(result)[0][axis] + 3
    beyond = voxels + (2 * end - 1) * math.prod(shape[axis + 1 :])
    plane, within = np.divmod(beyond, math.prod(shape[1:]))
    return is_near & (envelope.bits[plane, within // 8] >> (7 - within % 8) & 1 > 0)
