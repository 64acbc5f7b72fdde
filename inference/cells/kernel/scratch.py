"""The sizes that the sweep by columns is compiled for, and the memory that one band's sweep works in."""

import math
from functools import partial

import numpy as np

from gmp_model.operators._cpu.lanes import SQUARE
from gmp_model.operators._cpu.tiles import LANES, aligned_zeros, round_up
from inference.cells.kernel import crew
from inference.cells.kernel.bands import Bands
from inference.cells.kernel.blur import FAINT_TAP, autocorrelation
from inference.cells.kernel.columns import Scratch
from inference.cells.kernel.interplay import GROUP, OWN, SECTORS, Interplay
from inference.cells.kernel.jobs import Shared
from inference.cells.kernel.nearby import COPIED, RUN, Nearby
from inference.cells.kernel.prior import Field, Visit
from inference.cells.kernel.shadows import CONE, USUAL_SPAN, Geometry
from inference.cells.kernel.strips import Strips
from inference.cells.kernel.tile import (
    BATCH,
    BLURRED_ROWS,
    CELL_LINES,
    EDGES,
    HALO,
    LAGS,
    LINES,
    ROWS,
    Cone,
    Sizes,
    Table,
    Tile,
)

# In a cone, the overlap of cells along z is estimated from at least this many views.
_SAMPLED_VIEWS = 16
floats = partial(aligned_zeros, dtype=np.float32)


def sizes_of(geometry: Geometry, bands: Bands, classes: int, taps: int) -> Sizes:
    """Each set is compiled apart, so a narrow voxel is given the usual shadow."""
    side, (of_cell, of_voxel) = geometry.factors[2], bands.columns
    rows = (math.ceil(bands.heights[1] / side) + 1, max(math.ceil(bands.heights[1]) + 1, USUAL_SPAN))
    slices = bands.room if geometry.kind == CONE else ROWS
    vectors = -(-slices * (side if geometry.kind == CONE else 1) // LANES), -(-slices // LANES)
    counts = side, classes, taps, of_cell, max(of_voxel, USUAL_SPAN), *rows, *vectors
    return Sizes(*((0,) * count for count in counts))


def new_scratch(
    sizes: Sizes, bands: Bands, table: Table, field: Field, row_taps: np.ndarray, is_cone: bool
) -> tuple[Cone | None, Scratch]:
    side, classes, taps, _, touched, *_, vectors, _ = map(len, sizes)
    views, levels, by_lag = table.seen.size, vectors * LANES, autocorrelation(row_taps, HALO + 1)
    # Beyond this, what the ringing of a narrow blur adds is too faint to count.
    lags = int(np.flatnonzero(np.abs(by_lag) > FAINT_TAP / 10)[-1]) + 1
    along, cone, strips = np.append(by_lag[:lags], by_lag[0]).repeat(levels), None, LINES * classes
    lags = math.ceil(lags * side / bands.heights[0]) + 1 if is_cone else lags
    summed = {"found": strips * levels, "totals": classes * ROWS, "effective": classes * levels}
    summed |= {
        "sectors": SECTORS * levels,
        "along": (lags + 1) * levels * is_cone,
        "unsplit": CELL_LINES * levels * is_cone,
    }
    # A line's last taps may reach past its window, with a weight of zero.
    counts = summed | {"windows": (BATCH * bands.span + touched) * (classes + 1) * ROWS}
    counts |= {"blurring": (bands.span + 2 * taps) * BLURRED_ROWS, "means": classes * ROWS}
    parts, ends = crew.count_parts(views), np.cumsum(list(counts.values()))
    memory = floats(parts * ends[-1])
    own = dict(zip(counts, np.split(memory, ends), strict=False))
    if is_cone:
        along, overlaps = own["along"], floats(2 * LAGS).reshape(2, -1)
        overlaps[0, : 2 * HALO + 1] = np.concatenate([by_lag[:0:-1], by_lag])
        overlaps[1] = np.cumsum(overlaps[0]) - overlaps[0]
        interval = max(views // _SAMPLED_VIEWS, 1)
        cone = Cone(overlaps.ravel(), interval, floats(views * EDGES * LINES), own["unsplit"])
    play = Interplay(
        lags=lags,
        totals=own["totals"],
        effective=own["effective"],
        sectors=own["sectors"],
        along=along,
        across=floats(SECTORS * (GROUP + 1) * CELL_LINES),
        own=floats(OWN * levels),
        felt=floats(levels * CELL_LINES),
        work=own["means"],
    )
    shared = Shared(
        tile=_tile(bands, side, views, touched),
        strips=Strips(own["found"], floats(strips * levels), floats(strips * levels), np.zeros(strips, np.uint8)),
        play=play,
        board=crew.new_board(parts),
        stride=int(ends[-1]),
        sums=memory[: sum(summed.values())],
        windows=own["windows"],
        work=own["blurring"],
        gains=np.zeros(parts),
    )
    visit = Visit(np.zeros(0, np.uint8), np.zeros(classes + 1), np.zeros(classes + 1))
    return cone, Scratch(
        shared, _nearby(field, table.grid, bands, side), visit, floats(bands.width**2 * ROWS * classes)
    )


def _tile(bands: Bands, side: int, views: int, touched: int) -> Tile:
    places, padded = floats(3 * LINES).reshape(3, LINES), round_up(views, LANES)
    places[:] = [[0.5], [0.5], [1]]
    for first, parts in ((0, side), (CELL_LINES, 1)):
        y, x = (np.indices((bands.width * parts,) * 2).reshape(2, -1) + 0.5) / parts
        places[:, first : first + x.size] = x, y, 0 * x + 1 / parts
    return Tile(
        width=bands.width,
        span=bands.span,
        places=places.ravel(),
        windows=aligned_zeros(3 * padded, np.int32),
        frames=floats(4 * padded),
        firsts=aligned_zeros(views * LINES, np.int32),
        weights=floats(views * (touched + 1) * LINES),
        blurred=floats((views * bands.span + touched) * CELL_LINES),
    )


def _nearby(field: Field, grid: tuple[int, int, int], bands: Bands, side: int) -> Nearby:
    length, padded = round_up(bands.depth * side, RUN) + SQUARE, np.multiply(grid, side) + 2
    z, y, x = np.array(np.unravel_index(field.steps + np.ravel_multi_index((1, 1, 1), padded), padded)) - 1
    across, classes, words = bands.width * side + 2, field.log_weights.size, np.zeros(RUN // 8, np.uint64)
    steps, size = (y * across + x) * length + z, (across**2 + SQUARE) * length
    next_weight = float(field.weights[steps == 1].sum())
    return Nearby(
        length=length,
        size=size,
        steps=steps,
        weights=field.weights.astype(np.float32),
        next_weight=next_weight,
        next_sway=math.exp(min(2 * next_weight * np.ptp(field.couplings), 30)),
        cells=floats((COPIED + classes) * size),
        sums=floats(classes * RUN),
        words=words,
        uniforms=words.view(np.uint8),
        hinted=floats(bands.width**2 * length),
        work=floats(COPIED * length * SQUARE),
    )
