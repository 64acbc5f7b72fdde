"""What the CPU kernels share: they walk the grid in square tiles, whose shadows they tabulate view by view."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from gmp_model.operators import footprints
from gmp_model.operators._cpu import lanes
from gmp_model.operators._cpu.lanes import count_up, load, multiply_add, pick_near, store
from gmp_model.operators.footprints import Beam, floor, maximum, minimum, on_detector, overlap, shadow, shifted

# One AVX-512 vector of single precision.
TILE = LANES = 16
AREA = TILE * TILE
LEFT, WIDTH, LENGTH, BASE, STEP, TABLE = range(0, 6 * AREA, AREA)
"""Where each quantity starts in a tile's table, and the table's size."""

lanes.teach(footprints.minimum, footprints.maximum, footprints.floor, footprints.root)
for _function in (shadow, shifted, on_detector, footprints.overlap, footprints.slant):
    register_jitable(forceinline=True, error_model="numpy")(_function)

inlined = register_jitable(forceinline=True, error_model="numpy", _nrt=False)


@inlined
def read_beam(values: np.ndarray) -> Beam:
    return Beam(
        values[0], values[1], values[2], values[3], values[4], values[5], values[6], values[7], values[8], values[9]
    )


@inlined
def raised(entries: Any, power: int) -> Any:
    return entries if power == 1 else entries * entries


@inlined
def tabulate(
    table: np.ndarray, beam: Beam, directions: np.ndarray, view: int, grid: tuple[int, int], top: int, side: int,
    with_rows: bool,
) -> None:  # fmt: skip
    """The strips of the tile that has this corner. `with_rows` adds where a cone's slices fall."""
    cos, sin, number = directions[view, 0], directions[view, 1], table.dtype.type
    # Beyond the grid, a tile repeats the last voxel, as it might otherwise reach the source.
    x = minimum(count_up(table, TILE) + side, grid[1] - 1) - (grid[1] - 1) / 2
    y, lowest, zero = number((grid[0] - 1) / 2 - top), number((1 - grid[0]) / 2), x - x
    if directions.shape[1] > 2:
        x, y, lowest = x + directions[view, 2], y + directions[view, 3], lowest + directions[view, 3]
        beam = shifted(beam, directions[view, 4], directions[view, 5], directions[view, 6])
    if beam.divergence == 0:
        # All shadows are alike, which saves the divisions.
        _, width, length, scale = shadow(beam, cos, sin, zero, zero)
        for row in range(TILE):
            _enter(table, row, beam, scale * (x * cos + y * sin), width, length, scale, with_rows)
            y = max(y - number(1), lowest)
        return
    for row in range(TILE):
        middle, width, length, scale = shadow(beam, cos, sin, x, y)
        _enter(table, row, beam, middle, width, length, scale, with_rows)
        y = max(y - number(1), lowest)


@inlined
def _enter(
    table: np.ndarray, row: int, beam: Beam, middle: Any, width: Any, length: Any, scale: Any, with_rows: bool
) -> None:
    left, width, base, step = on_detector(beam, middle, width, scale)
    store(table, LEFT + row * TILE, left)
    store(table, WIDTH + row * TILE, width)
    store(table, LENGTH + row * TILE, length)
    if with_rows:
        store(table, BASE + row * TILE, base)
        store(table, STEP + row * TILE, step)


@inlined
def gathered(data: np.ndarray, window: int, low: Any, width: Any, is_wide: bool, power: int) -> Any:
    """What spans of this width collect, which begin `low` cells into the window. One that `is_wide` meets three."""
    cell = floor(low)
    first = minimum(cell + 1 - low, width)
    second = width - first
    part = raised(first, power) * pick_near(data, window, cell, 0)
    if is_wide:
        third, second = second - minimum(second, 1), minimum(second, 1)
        part = multiply_add(raised(third, power), pick_near(data, window, cell, 2), part)
    return multiply_add(raised(second, power), pick_near(data, window, cell, 1), part)


@inlined
def list_entries(
    firsts: np.ndarray,
    entries: np.ndarray,
    place: int,
    table: np.ndarray,
    taps: int,
    columns: int,
    power: int,
) -> None:
    """For each voxel of the tile: `taps` neighbouring columns that lie on the detector, and its entries there."""
    for at in range(0, AREA, TILE):
        left = load(table, LEFT + at, TILE)
        right = left + load(table, WIDTH + at, TILE)
        first = minimum(maximum(floor(left), 0), columns - taps)
        store(firsts, place * AREA + at, first)
        for tap in range(taps):
            entry = overlap(left, right, first + tap) * load(table, LENGTH + at, TILE)
            store(entries, (place * taps + tap) * AREA + at, raised(entry, power))


@inlined
def covered(low: float, high: float, size: int) -> tuple[int, int]:
    """The whole vectors, out of `size` cells, that reach into [low, high)."""
    return max(int(low), 0) // LANES * LANES, min(int(np.ceil(high)), size)


def round_up(size: int, block: int) -> int:
    return -(-size // block) * block


def aligned_zeros(size: int, dtype: Any) -> np.ndarray:
    """Scratch that starts on a cache line, as a vector that straddles two costs double."""
    padded = np.zeros(size + 16, dtype)
    start = -padded.ctypes.data % 64 // padded.itemsize
    return padded[start : start + size]
