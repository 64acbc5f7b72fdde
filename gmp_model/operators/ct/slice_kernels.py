"""CPU kernels for one slice or a few. A vector holds the TAPS neighbouring pixels that one voxel may touch.

Images are padded to whole tiles. Detector rows are padded by `margin` on both sides, where shadows that miss
them fall.
"""

from typing import Any

import numpy as np

from gmp_model.operators.ct.footprints import Beam, floor, maximum, minimum, overlap
from gmp_model.operators.ct.lanes import count_up, load, multiply_add, store
from gmp_model.operators.ct.tiles import AREA, LEFT, LENGTH, TILE, WIDTH, inlined, read_beam, strips
from gmp_model.operators.native import compiled

TAPS = 8
_RIGHT = WIDTH


@inlined
def _tabulate(
    table: np.ndarray, firsts: np.ndarray, at: int, strip: Any, margin: int, size: int, power: int
) -> None:
    first = minimum(maximum(floor(strip[0]), -margin), size - 2 * margin)
    store(firsts, at, first + margin)
    store(table, LEFT + at, strip[0] - first)
    store(table, _RIGHT + at, strip[0] - first + strip[1])
    store(table, LENGTH + at, strip[2] if power == 1 else strip[2] * strip[2])


@inlined
def _shares(table: np.ndarray, at: Any, pixels: Any, power: int) -> Any:
    shares = overlap(table[np.uintp(LEFT + at)], table[np.uintp(_RIGHT + at)], pixels)
    return shares if power == 1 else shares * shares


@compiled
def forward(
    data: np.ndarray, images: np.ndarray, numbers: np.ndarray, directions: np.ndarray, scratch: np.ndarray,
    grid: tuple[int, int], margin: int, power: int, start: int, stop: int,
) -> None:  # fmt: skip
    """Fill the views from `start` to `stop`."""
    beam: Beam = read_beam(numbers)
    (_, height, width), size = images.shape, data.shape[2]
    table, sums, firsts = scratch[: 4 * AREA], scratch[4 * AREA :], np.empty(AREA, np.int32)
    for view in range(start, stop):
        # Walk across the rays, so that an addition seldom waits for the one before it.
        inner, outer = (1, TILE) if abs(directions[view, 0]) > abs(directions[view, 1]) else (TILE, 1)
        data[view] = 0
        for tap in range(0, margin, TAPS):
            pixels = count_up(table, TAPS) + tap
            sums[:] = 0
            for top in range(0, height, TILE):
                for side in range(0, width, TILE):
                    for y in range(TILE):
                        strip = strips(beam, directions, view, grid, top + y, side)
                        _tabulate(table, firsts, y * TILE, strip, margin, size, power)
                    for z in range(len(images)):
                        for y in range(TILE):
                            values = load(images, (z * height + top + y) * width + side, TILE)
                            store(table, 3 * AREA + y * TILE, values * load(table, LENGTH + y * TILE, TILE))
                        for line in range(TILE):
                            for place in range(TILE):
                                at = line * outer + place * inner
                                target = (z * size + firsts[np.uintp(at)]) * TAPS
                                shares, value = (
                                    _shares(table, at, pixels, power),
                                    table[np.uintp(3 * AREA + at)],
                                )
                                store(sums, target, multiply_add(shares, value, load(sums, target, TAPS)))
            for z in range(len(images)):
                row = data[view, z]
                for lane in range(TAPS):
                    for first in range(size - margin + 1):
                        row[np.uintp(first + tap + lane)] += sums[np.uintp((z * size + first) * TAPS + lane)]


@compiled
def adjoint(
    images: np.ndarray, data: np.ndarray, numbers: np.ndarray, directions: np.ndarray, scratch: np.ndarray,
    grid: tuple[int, int], margin: int, power: int, start: int, stop: int,
) -> None:  # fmt: skip
    """Fill the bands of tiles from `start` to `stop`."""
    beam: Beam = read_beam(numbers)
    (depth, _, width), size = images.shape, data.shape[2]
    table, sums, firsts = scratch[: 4 * AREA], scratch[4 * AREA :], np.empty(AREA, np.int32)
    for top in range(start * TILE, stop * TILE, TILE):
        for side in range(0, width, TILE):
            sums[: depth * AREA * TAPS] = 0
            for view in range(len(data)):
                for y in range(TILE):
                    strip = strips(beam, directions, view, grid, top + y, side)
                    _tabulate(table, firsts, y * TILE, strip, margin, size, power)
                for tap in range(0, margin, TAPS):
                    pixels = count_up(table, TAPS) + tap
                    for z in range(depth):
                        for at in range(AREA):
                            entries = _shares(table, at, pixels, power) * table[LENGTH + at]
                            values = load(data, (view * depth + z) * size + firsts[at] + tap, TAPS)
                            target = (z * AREA + at) * TAPS
                            store(sums, target, multiply_add(entries, values, load(sums, target, TAPS)))
            for z in range(depth):
                for at in range(AREA):
                    total = sums[(z * AREA + at) * TAPS]
                    for lane in range(1, TAPS):
                        total += sums[(z * AREA + at) * TAPS + lane]
                    images[z, top + at // TILE, side + at % TILE] = total
