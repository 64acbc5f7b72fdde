"""CPU kernels for one slice or a few. A vector holds TILE neighbouring voxels.

Images are padded to whole tiles. Detector rows are padded by `margin` on both sides, where shadows that miss
them fall, and by a window's length more at the end.
"""

from typing import Any

import numpy as np

from gmp_model.operators.ct.footprints import Beam, floor, maximum, minimum, overlap
from gmp_model.operators.ct.lanes import ends, load, multiply_add, pick, store, store_interleaved
from gmp_model.operators.ct.tiles import AREA, LEFT, LENGTH, TABLE, TILE, WIDTH, inlined, read_beam, tabulate
from gmp_model.operators.native import compiled

TAPS = 4
WINDOW = 2 * TILE + 1


@inlined
def _first_pixels(table: np.ndarray, y: int, margin: int, columns: int) -> Any:
    return minimum(maximum(floor(load(table, LEFT + y * TILE, TILE)), -margin), columns)


@inlined
def _entries(table: np.ndarray, y: int, pixels: Any, power: int) -> Any:
    left = load(table, LEFT + y * TILE, TILE)
    entries = overlap(left, left + load(table, WIDTH + y * TILE, TILE), pixels) * load(table, LENGTH + y * TILE, TILE)
    return entries if power == 1 else entries * entries


@inlined
def _scatter(sums: np.ndarray, firsts: np.ndarray, shares: np.ndarray, inner: int, outer: int) -> None:
    for line in range(TILE):
        for place in range(TILE):
            at = line * outer + place * inner
            target = firsts[np.uintp(at)]
            store(sums, target, load(sums, target, TAPS) + load(shares, at * TAPS, TAPS))


@compiled
def forward(
    data: np.ndarray, images: np.ndarray, numbers: np.ndarray, directions: np.ndarray, scratch: np.ndarray,
    grid: tuple[int, int], taps: int, margin: int, power: int, start: int, stop: int,
) -> None:  # fmt: skip
    """Fill the views from `start` to `stop`. Each pixel has TAPS sums: for itself, and for those after it."""
    beam: Beam = read_beam(numbers)
    (depth, height, width), size = images.shape, data.shape[2]
    table, shares, sums = scratch[:TABLE], scratch[TABLE:], scratch[TABLE + TAPS * AREA :]
    columns, firsts = size - 2 * margin - WINDOW, np.empty(AREA, np.int32)
    for view in range(start, stop):
        data[view] = 0
        for tap in range(0, taps, TAPS):
            sums[:] = 0
            for top in range(0, height, TILE):
                for side in range(0, width, TILE):
                    tabulate(table, beam, directions, view, grid, top, side)
                    for z in range(depth):
                        for y in range(TILE):
                            first = _first_pixels(table, y, margin, columns)
                            store(firsts, y * TILE, (first + (margin + z * size)) * TAPS)
                            values = load(images, (z * height + top + y) * width + side, TILE)
                            a = values * _entries(table, y, first + tap, power)
                            b = values * _entries(table, y, first + (tap + 1), power)
                            c = values * _entries(table, y, first + (tap + 2), power) if tap + 2 < taps else a - a
                            d = values * _entries(table, y, first + (tap + 3), power) if tap + 3 < taps else a - a
                            store_interleaved(shares, y * TILE * TAPS, (a, b, c, d))
                        # Walk across the rays, so that an addition seldom waits for the one before it.
                        if abs(directions[view, 0]) > abs(directions[view, 1]):
                            _scatter(sums, firsts, shares, 1, TILE)
                        else:
                            _scatter(sums, firsts, shares, TILE, 1)
            for z in range(depth):
                row = data[view, z]
                for lane in range(TAPS):
                    for pixel in range(margin + columns):
                        row[np.uintp(pixel + tap + lane)] += sums[np.uintp((z * size + pixel) * TAPS + lane)]


@compiled
def adjoint(
    images: np.ndarray, data: np.ndarray, numbers: np.ndarray, directions: np.ndarray, scratch: np.ndarray,
    grid: tuple[int, int], taps: int, margin: int, power: int, start: int, stop: int,
) -> None:  # fmt: skip
    """Fill the bands of tiles from `start` to `stop`."""
    beam: Beam = read_beam(numbers)
    (depth, height, width), size = images.shape, data.shape[2]
    table, sums, columns = scratch[:TABLE], scratch[TABLE:], size - 2 * margin - WINDOW
    for top in range(start * TILE, stop * TILE, TILE):
        for side in range(0, width, TILE):
            sums[: depth * AREA] = 0
            for view in range(len(data)):
                tabulate(table, beam, directions, view, grid, top, side)
                # The corners' shadows are the outermost, but for their differing widths.
                a, b = ends(_first_pixels(table, 0, margin, columns))
                c, d = ends(_first_pixels(table, TILE - 1, margin, columns))
                corner = max(int(min(a, b, c, d)) - margin // 2, -margin)
                span = int(max(a, b, c, d)) + margin // 2 + 1 - corner
                for z in range(depth):
                    for tap in range(taps):
                        window = (view * depth + z) * size + margin + corner + tap
                        for y in range(TILE):
                            first = _first_pixels(table, y, margin, columns)
                            at = z * AREA + y * TILE
                            entries = _entries(table, y, first + tap, power)
                            values = pick(data, window, first - corner, span)
                            store(sums, at, multiply_add(entries, values, load(sums, at, TILE)))
            for z in range(depth):
                for y in range(TILE):
                    store(images, (z * height + top + y) * width + side, load(sums, z * AREA + y * TILE, TILE))
