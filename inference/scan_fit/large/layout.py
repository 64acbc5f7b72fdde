"""How a grid is cut into overlapping slabs of one shape, so that they all run the same compiled code."""

import bisect
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmp_model import ConeBeam
from inference.runtime.memory import Budget

# Slices that are fitted on each side of a slab and then dropped, as its faces lack their neighbours.
_OVERLAP = 3
# One slice that is kept, between two that are not.
LEAST_DEPTH = 3
# Bytes to spare. A run of several slabs has peaked 25 MB above the budget of one.
_HEADROOM = 2**26
# With several processes: the slabs that each should get, as one is fitted before all others, and their least depth.
_SLABS_A_PROCESS, _WORTHWHILE_DEPTH = 2, 16


class Slab(NamedTuple):
    slices: slice
    rows: slice
    """Those two are fitted."""
    kept_slices: slice
    kept_rows: slice
    climb: float = 0.0
    """How many slices a ray through its middle climbs across the grid."""

    @property
    def kept(self) -> dict[str, slice]:
        """Among those that are fitted, by the name of the axis."""
        pairs = {"z": (self.kept_slices, self.slices), "row": (self.kept_rows, self.rows)}
        return {name: slice(kept.start - of.start, kept.stop - of.start) for name, (kept, of) in pairs.items()}

    def __str__(self) -> str:
        return f"slices {self.kept_slices.start} to {self.kept_slices.stop - 1}"


def cut(operator: Any, most_slices: int) -> list[Slab]:
    size, num_rows = operator.shape[0], operator.data_shape[1]
    overlap = min(_OVERLAP, max(most_slices // 4, 1))
    count = 1 if most_slices >= size else math.ceil((size - 2 * overlap) / (most_slices - 2 * overlap))
    depth = math.ceil((size - 2 * overlap) / count) + 2 * overlap
    starts = np.linspace(0, size - depth, count).round().astype(int).tolist()
    faces = [0, *((above + below + depth) // 2 for below, above in itertools.pairwise(starts)), size]
    windows, kept = [slice(start, start + depth) for start in starts], _between(faces)
    if not isinstance(operator, ConeBeam):
        return list(map(Slab, windows, windows, kept, kept))

    # A row is kept by the slab in which its rays cross the axis.
    heights = (np.array(faces[1:-1]) - size / 2) * operator.voxel_size + operator.z_offset
    rows = operator.center_row + 0.5 + heights * operator.source_detector / operator.source_origin / operator.pixel_size
    kept_rows = _between([0, *np.clip(rows.round(), 0, num_rows).astype(int).tolist(), num_rows])
    # The corners of the grid lie outside the field, and need not be seen from every side.
    field = operator.replace(shape=(size, *[math.ceil(operator.shape[-1] / 2**0.5)] * 2))
    seeing = [field.rows_seeing(window.start, window.stop) for window in windows]
    spans = [
        (min(seen.start, own.start), max(seen.stop, own.stop)) for seen, own in zip(seeing, kept_rows, strict=True)
    ]
    height = max(stop - start for start, stop in spans)
    firsts = [min(max((start + stop - height) // 2, 0), num_rows - height) for start, stop in spans]
    middles = (np.array(starts) + (depth - size) / 2) * operator.voxel_size + operator.z_offset
    climbs = np.abs(middles) / operator.source_origin * operator.shape[-1]
    return list(map(Slab, windows, [slice(first, first + height) for first in firsts], kept, kept_rows, climbs))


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


def bytes_for(operator: Any, most_slices: int, estimate: Callable[[Any], int]) -> int:
    return estimate(part_of(operator, *cut(operator, most_slices)[0][:2])) + _HEADROOM


def deepest(operator: Any, estimate: Callable[[Any], int], budget: Budget) -> int:
    """The most slices at a time whose `estimate` is within the budget, but never fewer than `LEAST_DEPTH`."""
    most = operator.shape[0]
    if budget.processes > 1:
        most = min(most, max(most // (_SLABS_A_PROCESS * budget.processes) + 2 * _OVERLAP, _WORTHWHILE_DEPTH))
    depths = range(LEAST_DEPTH + 1, most + 1)
    return LEAST_DEPTH + bisect.bisect(depths, budget.room, key=lambda depth: bytes_for(operator, depth, estimate))


def plan_slabs(operator: Any, estimate: Callable[[Any], int], budget: Budget) -> list[Slab]:
    return cut(operator, deepest(operator, estimate, budget))


def in_words(slabs: list[Slab]) -> str:
    return f"{len(slabs)} of {slabs[0].slices.stop} slices, by way of the disk"


def keeps_draft(operator: Any, num_processes: int) -> bool:
    """Otherwise the draft shrinks on disk as the result grows."""
    return num_processes > 1 or isinstance(operator, ConeBeam)


def _between(faces: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(faces)]
