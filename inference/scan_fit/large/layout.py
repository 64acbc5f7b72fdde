"""How a grid is cut into overlapping slabs of one shape, so that they all run the same compiled code."""

import bisect
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmp_model import ConeBeam
from inference.cells.kernel.tile import ROWS
from inference.results.region import Box
from inference.runtime.memory import Budget

Estimate = Callable[[Any], int]
"""The bytes that the work on an operator takes."""

# Slices that are fitted on each side of a slab and then dropped, as its faces lack their neighbours.
_OVERLAP = 3
# One slice that is kept, between two that are not.
LEAST_DEPTH = 3
# Bytes to spare. A run of several slabs has peaked 25 MB above the budget of one.
_HEADROOM = 2**26
# A thin slab has at least so many slices and so many voxels. Thinner ones would be mostly overlap, or teach too little.
_THIN_DEPTH, _THIN_VOXELS = 16, 2**15
# Other processes wait for a pilot. So it is a thin slab of its own if the result's are over so many times as deep.
_DEEP = 1.5
# Beside the slabs that a region needs, one in so many is drafted for the materials that it may lack, up to so many.
_ONE_IN, _MOST_SAMPLED = 8, 4
# A cone's slabs share rays, so each one's draft is improved in turn, so many times over.
_CONE_PASSES = 2


class Slab(NamedTuple):
    slices: slice
    rows: slice
    """Those two are fitted."""
    kept_slices: slice
    kept_rows: slice
    climb: float = 0.0
    """How many slices a ray through its middle climbs across the grid."""
    own_rows: slice | None = None
    """In a cone, those whose rays cross the axis in its kept slices. The outer slabs of a region keep more."""

    @property
    def depth(self) -> int:
        return self.slices.stop - self.slices.start

    @property
    def kept(self) -> dict[str, slice]:
        """Among those that are fitted, by the name of the axis."""
        return {"z": moved(self.kept_slices, -self.slices.start), "row": moved(self.kept_rows, -self.rows.start)}

    def __str__(self) -> str:
        return f"slices {self.kept_slices.start} to {self.kept_slices.stop - 1}"


class Depths(NamedTuple):
    """The most slices at a time."""

    of_fit: int
    of_draft: int
    of_pilot: int | None
    """None if the pilots are among the result's slabs."""


class Cuts(NamedTuple):
    """All the slabs of one run."""

    operator: Any
    slabs: list[Slab]
    """The result's. Those of a region are whole slices too: with the rest of a slice held, its error bars fail."""
    candidates: list[Slab]
    """Those that may be pilots."""
    wide: Any
    """Of the grid that holds all that the rays met."""
    of_draft: list[Slab]
    """Those of that grid."""

    @property
    def all_fitted(self) -> Any:
        """The operator of the result's slabs together."""
        return part_of(self.operator, *span(self.slabs))

    @property
    def drafted(self) -> list[int]:
        """The numbers of the draft's slabs that are made at first."""
        total, (slices, _) = len(self.of_draft), span(self.slabs)
        if slices == slice(0, self.operator.shape[0]):
            return list(range(total))
        count = min(math.ceil(total / _ONE_IN), _MOST_SAMPLED)
        return sorted({*self.met_by(self.slabs), *(int((each + 0.5) * total / count) for each in range(count))})

    @property
    def is_drafted(self) -> np.ndarray:
        """For each slice of the scan's grid."""
        found = np.zeros(self.wide.shape[0], bool)
        for number in self.drafted:
            found[self.of_draft[number].kept_slices] = True
        return found[self._below :][: self.operator.shape[0]]

    def met_by(self, slabs: list[Slab]) -> list[int]:
        """The numbers of the draft's slabs that the rays of these cross."""
        met = [_reach(self.wide, moved(slab.slices, self._below)) for slab in slabs]
        return [at for at, own in enumerate(self.of_draft) if any(_overlaps(own.kept_slices, each) for each in met)]

    def nearness(self, slab: Slab) -> int:
        """2 for one of the result's slabs, 1 for another that has slices of the result, and else 0."""
        return (slab in self.slabs) + any(_overlaps(slab.kept_slices, each.kept_slices) for each in self.slabs)

    @property
    def _below(self) -> int:
        return (self.wide.shape[0] - self.operator.shape[0]) // 2


def depths(
    operator: Any,
    wide: Any,
    of_a_fit: Estimate,
    of_a_draft: Estimate,
    budget: Budget,
    box: Box | None,
    has_cells: bool = False,
) -> Depths:
    """Within the budget, and such that every process gets as many slabs."""
    within, thin = box[0] if box else None, _thin_depth(operator)
    of_draft = _dealt(wide, _deepest(wide, of_a_draft, budget), budget.processes)
    of_draft = of_draft if box is None else min(of_draft, thin)
    most = _deepest(operator, of_a_fit, budget)
    most = _in_whole_bands(operator, most, within) if has_cells else most
    depth = _dealt(operator, most, budget.processes, within)
    # Far from the orbit's plane, rays soon leave a thin slab, which would then teach the draft's errors.
    least = max(thin, math.ceil(max(slab.climb for slab in cut(operator, thin, within))))
    if cut(operator, depth, within)[0].depth > _DEEP * least:
        return Depths(depth, of_draft, min(least, most))
    return Depths(_dealt(operator, most, budget.processes, within, alone=1), of_draft, None)


def cuts(operator: Any, wide: Any, given: Depths, box: Box | None) -> Cuts:
    slabs = cut(operator, given.of_fit, box[0] if box else None)
    if given.of_pilot is not None:
        candidates = cut(operator, given.of_pilot)
    else:
        depth = min(max(slabs[0].depth, _thin_depth(operator)), given.of_fit)
        candidates = slabs + ([] if box is None else cut(operator, depth))
    return Cuts(operator, slabs, candidates, wide, cut(wide, given.of_draft))


def cut(operator: Any, most_slices: int, within: slice | None = None) -> list[Slab]:
    """They keep each of the slices `within`, by default all, once."""
    height, num_rows = operator.shape[0], operator.data_shape[1]
    overlap, wanted = _overlap(most_slices), within or slice(0, height)
    low, high = max(wanted.start - overlap, 0), min(wanted.stop + overlap, height)
    size = high - low
    count = 1 if most_slices >= size else math.ceil((size - 2 * overlap) / (most_slices - 2 * overlap))
    depth = math.ceil((size - 2 * overlap) / count) + 2 * overlap
    starts = np.linspace(low, high - depth, count).round().astype(int).tolist()
    faces = [(above + below + depth) // 2 for below, above in itertools.pairwise(starts)]
    windows, kept = [slice(start, start + depth) for start in starts], _between([wanted.start, *faces, wanted.stop])
    if not isinstance(operator, ConeBeam):
        return list(map(Slab, windows, windows, kept, _between([low, *faces, high])))

    # The corners of the grid lie outside the field, and need not be seen from every side.
    field = operator.replace(shape=(height, *[math.ceil(operator.shape[-1] / 2**0.5)] * 2))
    seeing = [field.rows_seeing(window.start, window.stop) for window in windows]
    first, last = (0, num_rows) if within is None else (seeing[0].start, seeing[-1].stop)
    # A row is kept by the slab in which its rays cross the axis.
    ends = np.array([wanted.start, *faces, wanted.stop])
    heights = (ends - height / 2) * operator.voxel_size + operator.z_offset
    rows = operator.center_row + 0.5 + heights * operator.source_detector / operator.source_origin / operator.pixel_size
    rows = (
        np.select([ends == 0, ends == height], [first, last], np.clip(rows.round(), first, last)).astype(int).tolist()
    )
    kept_rows = _between([first, *rows[1:-1], last])
    spans = [
        (min(seen.start, own.start), max(seen.stop, own.stop)) for seen, own in zip(seeing, kept_rows, strict=True)
    ]
    tallest = max(stop - start for start, stop in spans)
    firsts = [min(max((start + stop - tallest) // 2, 0), num_rows - tallest) for start, stop in spans]
    middles = (np.array(starts) + (depth - height) / 2) * operator.voxel_size + operator.z_offset
    climbs = np.abs(middles) / operator.source_origin * operator.shape[-1]
    fitted_rows = [slice(first, first + tallest) for first in firsts]
    return list(map(Slab, windows, fitted_rows, kept, kept_rows, climbs, _between(rows)))


def part_of(operator: Any, slices: slice, rows: slice) -> Any:
    """The projector from these slices to these rows."""
    shape = (slices.stop - slices.start, *operator.shape[1:])
    if not isinstance(operator, ConeBeam):
        return operator.replace(shape=shape)
    return operator.replace(
        shape=shape,
        num_rows=rows.stop - rows.start,
        center_row=operator.center_row - rows.start,
        z_offset=operator.z_offset + (slices.start + slices.stop - operator.shape[0]) / 2 * operator.voxel_size,
    )


def span(slabs: list[Slab]) -> tuple[slice, slice]:
    """The slices that they fit, and the rows that they keep."""
    first, last = slabs[0], slabs[-1]
    return slice(first.slices.start, last.slices.stop), slice(first.kept_rows.start, last.kept_rows.stop)


def moved(part: slice, by: int) -> slice:
    return slice(part.start + by, part.stop + by)


def bytes_for(operator: Any, most_slices: int, estimate: Estimate) -> int:
    return estimate(part_of(operator, *cut(operator, most_slices)[0][:2])) + _HEADROOM


def is_much_less(operator: Any, box: Box) -> bool:
    """Whether the slabs around the `box` have at most half of the grid's slices."""
    return 2 * cut(operator, operator.shape[0], box[0])[0].depth <= operator.shape[0]


def in_words(slabs: list[Slab]) -> str:
    return f"{len(slabs)} of {slabs[0].depth} slices, by way of the disk"


def keeps_draft(operator: Any, num_processes: int) -> bool:
    """Otherwise the draft shrinks on disk as the result grows."""
    return num_processes > 1 or isinstance(operator, ConeBeam)


def draft_passes(operator: Any) -> int:
    return _CONE_PASSES if isinstance(operator, ConeBeam) else 1


def _deepest(operator: Any, estimate: Estimate, budget: Budget) -> int:
    """The most slices at a time whose `estimate` is within the budget, but never fewer than `LEAST_DEPTH`."""
    tried = range(LEAST_DEPTH + 1, operator.shape[0] + 1)
    return LEAST_DEPTH + bisect.bisect(tried, budget.room, key=lambda depth: bytes_for(operator, depth, estimate))


def _in_whole_bands(operator: Any, most: int, within: slice | None) -> int:
    """Fewer slices, if that is quicker. About half of the work is the sweep's, which costs as much for any band."""

    def work(depth: int) -> int:
        slabs = cut(operator, depth, within)
        return len(slabs) * (slabs[0].depth + math.ceil(slabs[0].depth / ROWS) * ROWS)

    return most if isinstance(operator, ConeBeam) or most < ROWS else min(most, most // ROWS * ROWS, key=work)


def _dealt(operator: Any, most: int, processes: int, within: slice | None = None, alone: int = 0) -> int:
    """A depth that leaves no process idle in the last turn, after so many slabs that are fitted `alone`."""
    if processes == 1:
        return most
    slabs = cut(operator, most, within)
    count = alone + processes * max(math.ceil((len(slabs) - alone) / processes), 1)
    size = slabs[-1].slices.stop - slabs[0].slices.start
    return min(most, max(math.ceil((size - 2 * _OVERLAP) / count) + 2 * _OVERLAP, _THIN_DEPTH))


def _thin_depth(operator: Any) -> int:
    return max(_THIN_DEPTH, _THIN_VOXELS // math.prod(operator.shape[1:]))


def _overlap(most_slices: int) -> int:
    return min(_OVERLAP, max(most_slices // 4, 1))


def _reach(operator: Any, slices: slice) -> slice:
    """The slices that the rays through these meet."""
    if not isinstance(operator, ConeBeam):
        return slices
    heights = np.array([slices.start, slices.stop]) - operator.shape[0] / 2 + operator.z_offset / operator.voxel_size
    nearest = operator.source_origin / operator.voxel_size - operator.shape[-1] / 2
    climb = math.ceil(np.abs(heights).max() * operator.shape[-1] / nearest)
    return slice(slices.start - climb, slices.stop + climb)


def _overlaps(one: slice, other: slice) -> bool:
    return max(one.start, other.start) < min(one.stop, other.stop)


def _between(faces: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(faces)]
