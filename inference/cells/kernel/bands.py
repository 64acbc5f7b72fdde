"""How a volume is cut into bands of slices for the sweep by columns, and which of them can be swept at once."""

import math
from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import SQUARE
from gmp_model.operators.footprints import SHIFTED_VIEW, Beam, largest_shadow, shortest_shadow, slant
from inference.cells.kernel.shadows import CONE, STACK, Geometry
from inference.cells.kernel.tile import BLURRED_ROWS, HALO, MOST_CELLS, MOST_VOXELS, ROWS, SLACK, WIDEST_WINDOW

# With fewer slices in a band the vectors are mostly padding, and single cells are as quick.
_LEAST_DEPTH = 5
# In a cone, the cells of one level are taken to lie in the same rows. A tile's rays rise by at most so many slices.
_MOST_RISE = 1.0


class Bands(NamedTuple):
    depth: int
    """The most slices in any band."""
    room: int
    """The most that would fit, which does not depend on the volume's height."""
    width: int
    """The voxels along a tile's side."""
    span: int
    """The most columns of the detector that a tile touches within one band."""
    columns: tuple[int, int]
    """The same for a line of cells and for a line of voxels."""
    heights: tuple[float, float]
    """The fewest and the most detector rows that one slice covers."""
    phases: list[list[tuple[int, int]]]
    """Each band's range of slices, grouped into phases. The bands of a phase share no rows and no neighbours."""
    views: dict[tuple[int, int], np.ndarray]
    """Those that may see each band, in the order of their rays' directions. Of a helix's, they are few."""


def plan_bands(geometry: Geometry) -> Bands | None:
    """The bands, or None if sweeping single cells is as fast. They do not depend on the number of cores."""
    (nz, ny, nx), side = geometry.grid, geometry.factors[2]
    is_too_small = nz < _LEAST_DEPTH or (ny * side + 2) * (nx * side + 2) < SQUARE
    if geometry.kind not in (STACK, CONE) or is_too_small:
        return None
    beam = Beam(*geometry.beam.tolist())
    (widest, tallest), lean = largest_shadow(beam, ny + 1, nx + 1), abs(slant(beam)) * (ROWS - 1)
    rise, heights = 0.0, (1.0, 1.0)
    if geometry.kind == CONE:
        rise = steepest_ray(geometry)
        heights = beam.tilt_cos * shortest_shadow(beam, ny + 1, nx + 1), beam.tilt_cos * tallest
    for width in range(min(MOST_CELLS // side, MOST_VOXELS), 0, -1):
        span, depth = math.ceil(1.42 * width * widest + lean + 2 * SLACK) + 1, ROWS
        if geometry.kind == CONE:
            depth = min(math.floor((ROWS - 1.01) / tallest - 1.42 * width * rise), ROWS)
        if depth >= _LEAST_DEPTH and span <= WIDEST_WINDOW - 2 and (width * rise <= _MOST_RISE or width == 1):
            break
    else:
        return None
    columns = math.ceil(widest / side + lean) + 1, math.ceil(widest + lean) + 1
    room, depth = depth, math.ceil(nz / math.ceil(nz / depth)) if geometry.kind == CONE else depth

    phases: list[list[tuple[int, int]]] = []
    reached: list[np.ndarray] = []
    cos, sin = geometry.views.reshape(SHIFTED_VIEW, -1)[:2]
    views, directions = {}, np.arctan2(sin, cos) % np.pi
    for first in range(0, nz, depth):
        band = first, min(first + depth, nz)
        seen, lowest, highest = _windows(geometry, heights, band)
        is_clear = [
            (rows[seen] <= lowest).all() and own[-1][1] < first for rows, own in zip(reached, phases, strict=True)
        ]
        if (number := [*is_clear, True].index(True)) == len(phases):
            phases.append([])
            reached.append(np.full(geometry.detector[0], -np.inf))
        phases[number].append(band)
        reached[number][seen], views[band] = highest + BLURRED_ROWS, seen[np.argsort(directions[seen], kind="stable")]
    return Bands(min(depth, nz), room, width, span, columns, heights, phases, views)


def steepest_ray(geometry: Geometry) -> float:
    """In a cone: how many slices' worth of rows a shadow can move by, for a step of one voxel across the axis."""
    (nz, ny, nx), rows, beam = geometry.grid, geometry.detector[1], Beam(*geometry.beam.tolist())
    (bottoms, orbit_rows), tallest = _by_view(geometry), largest_shadow(beam, ny + 1, nx + 1)[1]
    farthest = tallest * np.abs([bottoms, bottoms + nz]).max()
    if not beam.tilt_sin:
        # Shadows well off the detector do not matter.
        farthest = min(farthest, np.abs([orbit_rows, rows - orbit_rows]).max() + 3 * tallest)
    return beam.divergence * farthest / (beam.scale * beam.aspect) + abs(beam.tilt_sin)


def _by_view(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Each view's `bottom` and `orbit_row`."""
    beam, views = Beam(*geometry.beam.tolist()), geometry.views.reshape(SHIFTED_VIEW, -1)[:, : geometry.detector[0]]
    return beam.bottom + views[4].astype(float), beam.orbit_row + views[6].astype(float)


def _windows(geometry: Geometry, heights: tuple[float, float], band: tuple[int, int]) -> tuple[np.ndarray, Any, Any]:
    """The views that may see a band; and in each, bounds on the band's first detector row over all its columns."""
    if geometry.kind == STACK:
        return np.arange(geometry.detector[0]), band[0], band[0]
    (bottoms, orbit_rows), count = _by_view(geometry), geometry.detector[1]
    sideways = abs(slant(Beam(*geometry.beam.tolist()))) * heights[1] * math.hypot(*geometry.grid[1:]) / 2 + 0.01
    below, above = (orbit_rows + (bottoms + z) * np.array(heights)[:, None] for z in band)
    lowest, highest = below.min(axis=0) - sideways, below.max(axis=0) + sideways
    is_seen = (lowest < count) & (above.max(axis=0) + sideways > 0)
    # The kernel needs a view, even if that sees nothing.
    seen = np.flatnonzero(is_seen) if is_seen.any() else np.zeros(1, int)
    lowest, highest = np.clip(np.floor([lowest[seen], highest[seen]]), -HALO, max(count + HALO - ROWS, -HALO))
    return seen, lowest, highest
