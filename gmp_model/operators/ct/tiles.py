"""What the CPU kernels share: they walk the grid in square tiles, whose shadows they tabulate view by view."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from gmp_model.operators.ct import footprints, lanes
from gmp_model.operators.ct.footprints import Beam, on_detector, shadow
from gmp_model.operators.ct.lanes import count_up, store

TILE = 16
AREA = TILE * TILE
LEFT, WIDTH, LENGTH, BASE, STEP = range(0, 5 * AREA, AREA)

lanes.teach(footprints.minimum, footprints.maximum, footprints.floor, footprints.sqrt)
for _function in (shadow, on_detector, footprints.overlap, footprints.slant):
    register_jitable(forceinline=True, error_model="numpy")(_function)

inlined = register_jitable(forceinline=True, error_model="numpy", _nrt=False)


@inlined
def read_beam(values: np.ndarray) -> Beam:
    return Beam(values[0], values[1], values[2], values[3], values[4], values[5], values[6], values[7])


@inlined
def strips(
    beam: Beam, directions: np.ndarray, view: int, grid: tuple[int, int], row: int, column: int
) -> Any:
    """Of the TILE voxels from this one rightwards: left, width, length, base and step, as lanes."""
    steps = count_up(directions, TILE)
    x, y = steps + (column - (grid[1] - 1) / 2), steps * 0 + ((grid[0] - 1) / 2 - row)
    middle, width, length, scale = shadow(beam, directions[view, 0], directions[view, 1], x, y)
    left, width, base, step = on_detector(beam, middle, width, scale)
    return left, width, length, base, step


@inlined
def tabulate(table: np.ndarray, at: int, values: Any) -> None:
    store(table, LEFT + at, values[0])
    store(table, WIDTH + at, values[1])
    store(table, LENGTH + at, values[2])
    store(table, BASE + at, values[3])
    store(table, STEP + at, values[4])


def aligned_zeros(size: int, dtype: Any) -> np.ndarray:
    """Scratch that starts on a cache line, as a vector that straddles two costs double."""
    padded = np.zeros(size + 16, dtype)
    start = -padded.ctypes.data % 64 // padded.itemsize
    return padded[start : start + size]
