"""A CPU kernel for the usual cone: an upright detector, and voxels about as large as pixels.

It does what `cone_kernels` does, on the same arrays, with all that a vector gathers NEAR and three taps each way.
"""

from typing import Any

import numpy as np

from gmp_model.operators._cpu.lanes import NEAR, count_up, load, multiply_add, store
from gmp_model.operators._cpu.native import compiled
from gmp_model.operators._cpu.tiles import (
    AREA,
    BASE,
    LANES,
    STEP,
    TABLE,
    TILE,
    covered,
    gathered,
    inlined,
    list_entries,
    raised,
    read_beam,
    tabulate,
)
from gmp_model.operators.footprints import Beam, largest_shadow, shortest_shadow

_TAPS, _LINES = 3, TABLE + 3 * AREA
# Rows a slice, or slices a row.
_LONGEST_STEP = 1.9
# Places along a line are whole numbers with this many binary digits after the point, which leaves the vector unit free.
_DIGITS = 44
_ONE, _LONGEST_LINE = 2**_DIGITS, 2**18


def suits(beam: Beam, volume: np.ndarray, data: np.ndarray) -> bool:
    largest, shortest = largest_shadow(beam, *volume.shape[:2]), shortest_shadow(beam, *volume.shape[:2])
    fits = data.shape[1] >= _TAPS and max(volume.shape[2], data.shape[2]) < _LONGEST_LINE
    return fits and beam.tilt_sin == 0 and max(*largest, 1 / shortest) <= _LONGEST_STEP


def scratch_size(volume: np.ndarray, data: np.ndarray, onto_detector: bool) -> int:
    """A tile's table and entries. Then its columns of voxels, or the rows that TILE of them meet, between zeros."""
    count, length = (AREA, volume.shape[2]) if onto_detector else (TILE, data.shape[2])
    return _LINES + count * (length + NEAR) + NEAR


@inlined
def _resampled(scratch: np.ndarray, line: int, place: int, steps: Any, width: Any, power: int) -> Any:
    low = multiply_add(place & (_ONE - 1), 1 / _ONE, steps)
    return gathered(scratch, line + (place >> _DIGITS), low, width, True, power)


@inlined
def _taps(scratch: np.ndarray, at: int) -> tuple[Any, Any, Any]:
    return scratch[np.uintp(TABLE + at)], scratch[np.uintp(TABLE + AREA + at)], scratch[np.uintp(TABLE + 2 * AREA + at)]


@inlined
def _placing(scratch: np.ndarray, at: int) -> tuple[float, float]:
    return np.float64(scratch[np.uintp(BASE + at)]), np.float64(scratch[np.uintp(STEP + at)])


@compiled
def forward(
    volume: np.ndarray, data: np.ndarray, numbers: np.ndarray, directions: np.ndarray, scratch: np.ndarray,
    power: int, views: tuple[int, int], bands: tuple[int, int],
) -> None:  # fmt: skip
    """Add these bands of tiles to these views."""
    beam: Beam = read_beam(numbers)
    (ny, nx, nz), (_, columns, rows) = volume.shape, data.shape
    entries, firsts, number = scratch[TABLE:], np.empty(AREA, np.int32), data.dtype.type
    filled = np.empty(AREA, np.intp)
    for top in range(bands[0] * TILE, min(bands[1] * TILE, ny), TILE):
        for side in range(0, nx, TILE):
            # A material's shares are zero in many columns.
            count = 0
            for y, x in np.ndindex(min(TILE, ny - top), min(TILE, nx - side)):
                column, line = volume[top + y, side + x], _LINES + NEAR + count * (nz + NEAR)
                if column.any():
                    for z in range(0, nz, LANES):
                        store(scratch, line + z, load(column, z, LANES))
                    filled[count], count = y * TILE + x, count + 1
            for view in range(views[0], views[1] if count else 0):
                tabulate(scratch, beam, directions, view, (ny, nx), top, side, True)
                list_entries(firsts, entries, 0, scratch, _TAPS, columns, power)
                for which in range(count):
                    at, line = filled[np.uintp(which)], _LINES + NEAR + which * (nz + NEAR)
                    (base, step), (a, b, c) = _placing(scratch, at), _taps(scratch, at)
                    begin, end = covered(base, base + nz * step, rows)
                    width, gain = 1 / step, number(raised(step, power))
                    place, stride = int((begin - base) * width * _ONE), int(LANES * width * _ONE)
                    steps, pixel = count_up(data, LANES) * width, (view * columns + firsts[np.uintp(at)]) * rows
                    for row in range(pixel + begin, pixel + end, LANES):
                        values = _resampled(scratch, line, place, steps, number(width), power)
                        store(data, row, multiply_add(values, a * gain, load(data, row, LANES)))
                        store(data, row + rows, multiply_add(values, b * gain, load(data, row + rows, LANES)))
                        store(data, row + 2 * rows, multiply_add(values, c * gain, load(data, row + 2 * rows, LANES)))
                        place += stride


@compiled
def adjoint(
    volume: np.ndarray, data: np.ndarray, numbers: np.ndarray, directions: np.ndarray, scratch: np.ndarray,
    power: int, views: tuple[int, int], bands: tuple[int, int],
) -> None:  # fmt: skip
    """Add these views to these bands of tiles."""
    beam: Beam = read_beam(numbers)
    (ny, nx, nz), (_, columns, rows) = volume.shape, data.shape
    entries, firsts, number = scratch[TABLE:], np.empty(AREA, np.int32), data.dtype.type
    for top in range(bands[0] * TILE, min(bands[1] * TILE, ny), TILE):
        for side in range(0, nx, TILE):
            for view in range(views[0], views[1]):
                tabulate(scratch, beam, directions, view, (ny, nx), top, side, True)
                list_entries(firsts, entries, 0, scratch, _TAPS, columns, power)
                for y in range(min(TILE, ny - top)):
                    # All lines are written before any is read, as a load that straddles two fresh stores must wait.
                    for x in range(min(TILE, nx - side)):
                        at, line = y * TILE + x, _LINES + NEAR + x * (rows + NEAR)
                        (base, step), (a, b, c) = _placing(scratch, at), _taps(scratch, at)
                        begin, end = covered(base - 1, base + nz * step + 1, rows)
                        pixel = (view * columns + firsts[np.uintp(at)]) * rows
                        for row in range(begin, end, LANES):
                            values = load(data, pixel + row, LANES) * a + load(data, pixel + rows + row, LANES) * b
                            store(scratch, line + row, values + load(data, pixel + 2 * rows + row, LANES) * c)
                    for x in range(min(TILE, nx - side)):
                        (base, step), line = _placing(scratch, y * TILE + x), _LINES + NEAR + x * (rows + NEAR)
                        begin, end = covered(-base / step, (rows - base) / step, nz)
                        place, stride = int((base + begin * step) * _ONE), int(LANES * step * _ONE)
                        steps, voxel = count_up(data, LANES) * step, ((top + y) * nx + side + x) * nz
                        for z in range(voxel + begin, voxel + end, LANES):
                            values = _resampled(scratch, line, place, steps, number(step), power)
                            store(volume, z, values + load(volume, z, LANES))
                            place += stride
