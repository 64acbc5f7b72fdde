"""How a volume is cut into bands of slices for the sweep by columns, and which of them can be swept at once."""

import math
from typing import NamedTuple

import numpy as np

from gmp_model.operators.footprints import Beam, largest_shadow, slant
from inference.cells.kernel.shadows import CONE, STACK, Geometry
from inference.cells.kernel.strips import BLURRED_ROWS, HALO, ROWS

# With fewer slices in a band, or wider shadows, the vectors are mostly padding and single cells are as quick.
_LEAST_DEPTH, _WIDEST_SPAN = 5, 12


class Bands(NamedTuple):
    depth: int
    """The most slices in any band."""
    span: int
    """The most columns of the detector that a column of voxels touches within one."""
    heights: tuple[float, float]
    """The fewest and the most detector rows that one slice covers."""
    phases: list[list[tuple[int, int]]]
    """Each band's range of slices, grouped into phases. The bands of a phase share no rows and no neighbours."""


def plan_bands(geometry: Geometry) -> Bands | None:
    """The bands, or None if sweeping single cells is as fast. They do not depend on the number of cores."""
    (nz, ny, nx), side = geometry.grid, geometry.factors[2]
    if geometry.kind not in (STACK, CONE) or nz < _LEAST_DEPTH:
        return None
    beam = Beam(*geometry.beam.tolist())
    widest, tallest = largest_shadow(beam, ny + 1, nx + 1)
    # The shadows of the corner cells jut out of their voxel's.
    width = 1.01 * widest * math.hypot(1, 1 - 1 / side) + abs(slant(beam)) * (ROWS - 1)
    span, depth, heights = math.ceil(width + 1e-3) + 1, ROWS, (1.0, 1.0)
    if geometry.kind == CONE:
        lever = beam.divergence * max(abs(beam.bottom), abs(beam.bottom + nz)) * tallest / beam.scale
        depth = min(math.floor((ROWS - 1.01) / tallest - 1.42 * (lever + abs(beam.tilt_sin))), ROWS)
        heights = beam.tilt_cos * beam.scale / (2 - beam.scale / tallest), beam.tilt_cos * tallest
    if depth < _LEAST_DEPTH or span > _WIDEST_SPAN or heights[1] > HALO:
        return None
    if geometry.kind == CONE:
        depth = math.ceil(nz / math.ceil(nz / depth))

    phases: list[list[tuple[int, int]]] = []
    reached: list[int] = []
    for first in range(0, nz, depth):
        lowest, highest = _first_rows(geometry, beam, heights, first) if geometry.kind == CONE else (first, first)
        free = (number for number, row in enumerate(reached) if row <= lowest and phases[number][-1][1] < first)
        if (number := next(free, len(phases))) == len(phases):
            phases.append([])
            reached.append(0)
        phases[number].append((first, min(first + depth, nz)))
        reached[number] = highest + BLURRED_ROWS
    return Bands(min(depth, nz), span, heights, phases)


def _first_rows(geometry: Geometry, beam: Beam, heights: tuple[float, float], first: int) -> tuple[int, int]:
    """Bounds on the first detector row of the band that starts at slice `first`, over all columns and views."""
    sideways = abs(slant(beam)) * heights[1] * math.hypot(*geometry.grid[1:]) / 2
    rows = beam.orbit_row + (beam.bottom + first) * np.array(heights)
    bounds = np.floor([rows.min() - sideways - 0.01, rows.max() + sideways + 0.01])
    return tuple(np.clip(bounds, 0, max(geometry.detector[1] - ROWS, 0)).astype(int).tolist())
