"""The connected pieces of one material, found in the mean a slab at a time, and what each draw has in them."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from gmp_model.lazy import slabs
from inference.results.measuring.draws import (
    air_of,
    cells_of,
    classes_of,
    count_draws,
    mean_share,
    remembered,
    shares_at,
)
from inference.results.measuring.envelope import Envelope, find_envelope
from inference.results.measuring.geometry import with_halo
from inference.results.result import Result

# The least mean share of a core's voxel. The prior's own specks leave up to about half of this in any solid.
# Set on the flaws of seed 0.
_FAINTEST = 0.04
# Voxels that touch at corners percolate through a volume once they are a tenth of it.
_PERCOLATING = 0.1
# The mean share of a block of three voxels a side that a sheet one voxel thick passes through.
_THIN = 1 / 3
# A piece takes in this many layers of voxels around its core, where the rest of its edge lies.
_FRINGE = 2
# A piece is kept if this share of the draws hold it, or without draws if it fills this much of some voxel.
_LEAST_PROBABILITY, _FAINTEST_PEAK = 0.1, 0.2
# A hollow in the surface is a pore if its wall is so much larger than its mouth. A half ball's is 2, or 1.57 in a
# slice, and what the ball leaves in a square corner has 1.27.
_LEAST_WALL = 1.5
_LEAST_PLANES = 16


class Pieces(NamedTuple):
    """The first five have an entry for each voxel of a piece, in the order of the grid."""

    voxels: np.ndarray
    """Flat indices."""
    numbers: np.ndarray
    shares: np.ndarray
    is_core: np.ndarray
    is_at_mouth: np.ndarray
    """Whether it touches the air around the part."""
    volumes: np.ndarray
    """In voxels, as (1 + draw, piece): in the mean, and then in each draw."""
    probabilities: np.ndarray


@remembered
def envelope_of(result: Result, mouth: float | None) -> Envelope:
    return find_envelope(result, mouth)


def fewest_cells(cells_a_voxel: int) -> int:
    """A draw holds a piece if it has so many cells in the core. A lone one is among the prior's specks."""
    return min(2, cells_a_voxel)


def cores_of(share: np.ndarray, faintest: float = _FAINTEST) -> tuple[np.ndarray, np.ndarray]:
    """The voxels above half of the local level; and those with the fainter ones that join the beads of a crack."""
    # Rounding in the running sums must not depend on where a slab begins.
    level = ndimage.maximum_filter(ndimage.uniform_filter(share, 3), 3).round(4)
    is_core = share > np.clip(level / 2, faintest, 0.5)
    return is_core, is_core | ((share > faintest / 2) & (level < _THIN) & ndimage.maximum_filter(is_core, 3))


@remembered
def pieces_of(result: Result, material: int, mouth: float | None) -> Pieces:
    """Those of air lie within the envelope."""
    envelope = envelope_of(result, mouth) if material == air_of(result) else None
    voxels, numbers, shares, is_core, mouths, walls = _labelled(result, material, envelope)
    count, cells = numbers.max(initial=-1) + 1, cells_of(result).count

    def over_cores(values: np.ndarray, own: slice = slice(None)) -> np.ndarray:
        return np.bincount(numbers[own], values * is_core[own], count)

    volumes, in_cores = np.zeros((2, 1 + count_draws(result), count))
    for own, drawn in shares_at(result, [material], voxels):
        volumes += [np.bincount(numbers[own], each, count) for each in drawn]
        in_cores += [over_cores(each, own) for each in drawn]
    if count_draws(result):
        probabilities = np.mean(in_cores[1:] * cells > fewest_cells(cells) - 0.5, axis=0)
        is_kept = probabilities >= _LEAST_PROBABILITY
    else:
        probabilities, peaks = np.zeros((2, count))
        np.maximum.at(probabilities, numbers, _label_probabilities(result, material, voxels))
        np.maximum.at(peaks, numbers, shares)
        has_cells = bool(result.model.physics and result.model.physics.cells) and result.model.cells.count > 1
        is_kept = peaks > max(_FAINTEST_PEAK, 1.3 / result.model.cells.count * has_cells)
    is_kept &= (over_cores(mouths == 0) > 0) & (over_cores(walls) >= _LEAST_WALL * over_cores(mouths))
    own = is_kept[numbers]
    renumbered = (np.cumsum(is_kept, dtype=np.int32) - 1)[numbers[own]]
    return Pieces(
        voxels[own], renumbered, shares[own], is_core[own], mouths[own] > 0, volumes[:, is_kept], probabilities[is_kept]
    )


def _label_probabilities(result: Result, material: int, voxels: np.ndarray) -> np.ndarray:
    of_labels = result.replace(mixed_shares=None)
    return np.concatenate([np.empty(0), *(each[0] for _, each in shares_at(of_labels, [material], voxels))])


def _faintest_core(result: Result, material: int) -> float:
    """Where specks of one solid lie throughout another, they would join all of its inclusions into one."""
    hosts, planes = [k for k in classes_of(result, None) if k != material], -(-result.shape[0] // _LEAST_PLANES)
    if material == air_of(result) or not hosts:
        return _FAINTEST
    own, others = (mean_share(result, each, (slice(None, None, planes),)) for each in ([material], hosts))
    specks = own[(others > own) & (others > _THIN) & (ndimage.maximum_filter(own, 3) < 0.5)]
    # Voxels are joined from half of this level.
    return float(np.clip(2 * np.quantile(specks, 1 - _PERCOLATING), _FAINTEST, 0.5)) if specks.size else _FAINTEST


def _labelled(result: Result, material: int, envelope: Envelope | None) -> list[np.ndarray]:
    """As in `Pieces`, and then how much of each voxel's neighbourhood is outside, and how much is other material.

    Cores that touch, at a corner or more, are one. A voxel of the fringe goes with its fullest neighbour.
    """
    shape, parts, links, count = result.shape, [], [], 0
    overlap, faintest = np.zeros((0, *shape[1:]), np.int64), _faintest_core(result, material)
    for planes in slabs(shape, _LEAST_PLANES):
        seen, own = with_halo(planes, _FRINGE, shape[0])
        read, within = with_halo(seen, 3, shape[0])
        share = mean_share(result, [material], (read,))
        share, is_core, is_joined = (each[within] for each in (share, *cores_of(share, faintest)))
        is_outside = np.zeros_like(is_core) if envelope is None else envelope.is_outside(seen)
        numbers, found = ndimage.label(is_joined & ~is_outside, np.ones((3,) * len(shape)))

        # A piece that two slabs both see has a number in each. Planes that both read show which are the same.
        ours = numbers[: len(overlap)]
        links.append(_distinct_pairs(overlap[ours > 0], ours[ours > 0] + np.int64(count)))
        overlap = numbers[max(own.stop - _FRINGE, 0) :] + np.int64(count)

        numbers[is_outside] = -1
        numbers = _with_fringe(numbers, share)[own]
        at = np.flatnonzero(numbers > 0)
        parts.append([at + planes.start * math.prod(shape[1:]), numbers.take(at) + (count - 1)])
        parts[-1] += [each[own].take(at) for each in (share, is_core)]
        if is_outside.any():
            around = (ndimage.uniform_filter(each, 3) for each in (is_outside.astype(np.float32), 1 - share))
            parts[-1] += [each[own].take(at).round(3) for each in around]
        else:
            parts[-1] += 2 * [np.zeros(at.size, np.float32)]
        count += found
    first, second = np.concatenate(links, axis=1) - 1
    graph = sparse.coo_array((np.ones(first.size, bool), (first, second)), (count, count))
    voxels, numbers, *others = map(np.concatenate, zip(*parts, strict=True))
    return [voxels, pd.factorize(connected_components(graph, directed=False)[1][numbers])[0], *others]


def _distinct_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return pd.DataFrame({"first": first, "second": second}).drop_duplicates().to_numpy().T


def _with_fringe(numbers: np.ndarray, share: np.ndarray) -> np.ndarray:
    inner = (slice(1, -1),) * share.ndim
    numbers, share = (np.ascontiguousarray(np.pad(each, 1)) for each in (numbers, share))
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=share.ndim))) @ share.strides // share.itemsize
    for _ in range(_FRINGE):
        new = np.flatnonzero((numbers == 0) & (share > 0) & ndimage.maximum_filter(numbers != 0, 3))
        offers = np.where(numbers != 0, share, -1).ravel()
        best, source = np.full(new.size, -1.0, share.dtype), new
        for offset in offsets:
            offer = offers[new + offset]
            best, source = np.maximum(offer, best), np.where(offer > best, new + offset, source)
        numbers.flat[new] = numbers.flat[source]
    return numbers[inner]
