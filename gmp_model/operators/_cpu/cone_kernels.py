"""CPU kernels for a cone. A vector holds LANES neighbouring slices or detector rows.

Volumes are (y, x, z) and data are (view, column, row), both padded with zeros to whole vectors. Each column of
voxels is resampled to detector rows on its way.
"""

import math
from typing import Any

import numpy as np

from gmp_model.operators._cpu.lanes import count_up, load, multiply_add, pick, store
from gmp_model.operators._cpu.native import compiled
from gmp_model.operators._cpu.tiles import (
    BASE,
    LANES,
    LEFT,
    LENGTH,
    STEP,
    TABLE,
    TILE,
    WIDTH,
    covered,
    inlined,
    raised,
    read_beam,
    tabulate,
)
from gmp_model.operators.footprints import Beam, floor, maximum, minimum, overlap, slant


def margin(beam: Beam, row_taps: int) -> int:
    """The zeros that a line of slices or of rows needs at each end, for a vector that only grazes it."""
    # The source lies outside the grid, so no voxel is magnified less than half as much as the axis.
    return LANES * (math.ceil(max(row_taps, 2 / (beam.scale * beam.tilt_cos * beam.aspect))) + 4)


@inlined
def _resample(
    target: np.ndarray, to: int, begin: int, end: int, source: np.ndarray, start: int,
    base: float, step: float, gain: float, power: int, adding: bool,
) -> None:  # fmt: skip
    """Give cell i of `target` the cells of `source` that [base + i * step, base + (i + 1) * step) covers.

    Cell 0 is at `to` in the one and at `start` in the other.
    """
    taps = int(np.ceil(step)) + 1
    span = int(step * (LANES - 1)) + 3
    steps = count_up(source, LANES) * step
    gains, width = steps * 0 + raised(gain, power), steps * 0 + step
    for at in range(begin, end, LANES):
        corner = np.floor(base + at * step)
        low, window = steps + (base + at * step - corner), start + int(corner)
        cell = floor(low)
        reach = low - cell + width
        shares = minimum(reach, 1) - (low - cell)
        total = raised(shares, power) * pick(source, window, cell, span)
        for tap in range(1, taps):
            reach = reach - 1
            shares = minimum(maximum(reach, 0), 1)
            values = pick(source, window + tap, cell, span)
            total = multiply_add(raised(shares, power), values, total)
        store(
            target,
            to + at,
            multiply_add(total, gains, load(target, to + at, LANES)) if adding else total * gains,
        )


@inlined
def _exchange(
    line: np.ndarray, start: int, begin: int, end: int, data: np.ndarray, view: int,
    beam: Beam, strip: tuple[Any, Any, Any], power: int, onto_detector: bool,
) -> None:  # fmt: skip
    """Spread a line of values over the detector columns that its strip covers, or collect it from them."""
    (_, num_columns, num_rows), (left, width, length) = data.shape, strip
    if beam.tilt_sin == 0:
        for column in range(max(int(left), 0), min(int(np.ceil(left + width)), num_columns)):
            entry = length * max(
                min(left + width, np.float32(column + 1)) - max(left, np.float32(column)), np.float32(0)
            )
            entry = raised(entry, power)
            pixel = (view * num_columns + column) * num_rows
            for row in range(begin, end, LANES):
                _add(line, start + row, data, pixel + row, entry, onto_detector)
        return
    drift = slant(beam)
    drifts = count_up(line, LANES) * drift
    for row in range(begin, end, LANES):
        edge = left + drift * (row + 0.5 - beam.orbit_row)
        least = edge + min(drift, 0) * (LANES - 1)
        most = edge + max(drift, 0) * (LANES - 1) + width
        for column in range(max(int(least), 0), min(int(np.ceil(most)), num_columns)):
            entries = overlap(drifts + edge, drifts + (edge + width), drifts * 0 + column) * length
            pixel = (view * num_columns + column) * num_rows + row
            _add(line, start + row, data, pixel, raised(entries, power), onto_detector)


@inlined
def _add(line: np.ndarray, at: int, data: np.ndarray, pixel: int, entries: Any, onto_detector: bool) -> None:
    if onto_detector:
        store(data, pixel, multiply_add(load(line, at, LANES), entries, load(data, pixel, LANES)))
    else:
        store(line, at, multiply_add(load(data, pixel, LANES), entries, load(line, at, LANES)))


@inlined
def _entry(table: np.ndarray, quantity: int, at: int) -> Any:
    return table[np.uintp(quantity + at)]


@inlined
def _clear(line: np.ndarray, begin: int, end: int) -> None:
    for at in range(begin, end, LANES):
        store(line, at, count_up(line, LANES) * 0)


@inlined
def _cast(
    volume: np.ndarray, voxel: int, data: np.ndarray, view: int, beam: Beam, scratch: np.ndarray, at: int,
    spare: int, onto_detector: bool, power: int,
) -> None:  # fmt: skip
    """Between one view and the column that starts at element `voxel`, and has place `at` in the table."""
    nz, num_rows = volume.shape[2], data.shape[2]
    rows, slices = TABLE + spare, TABLE + 2 * spare + num_rows
    strip = _entry(scratch, LEFT, at), _entry(scratch, WIDTH, at), _entry(scratch, LENGTH, at)
    base, step = float(_entry(scratch, BASE, at)), float(_entry(scratch, STEP, at))
    begin, end = covered(base, base + nz * step, num_rows)
    if begin >= end:
        return
    if onto_detector:
        # A helix sees only a short stretch of the column at a time.
        first, last = covered((begin - base) / step - 1, (end + LANES - base) / step + 1, nz)
        for z in range(first, last, LANES):
            store(scratch, slices + z, load(volume, voxel + z, LANES))
        _resample(scratch, rows, begin, end, scratch, slices, -base / step, 1 / step, step, power, False)
        _exchange(scratch, rows, begin, end, data, view, beam, strip, power, True)
    else:
        _clear(scratch, rows + begin, rows + end)
        _exchange(scratch, rows, begin, end, data, view, beam, strip, power, False)
        begin, end = covered(-base / step, (num_rows - base) / step, nz)
        _resample(volume, voxel, begin, end, scratch, rows, base, step, 1.0, power, True)


@compiled
def project(
    volume: np.ndarray, data: np.ndarray, numbers: np.ndarray, directions: np.ndarray, scratch: np.ndarray,
    spare: int, onto_detector: bool, power: int, views: tuple[int, int], bands: tuple[int, int],
) -> None:  # fmt: skip
    """Add these bands of tiles to these views, or the reverse.

    `scratch` holds a tile's table, a line of rows and a line of slices, with the `margin` `spare` around each line.
    """
    beam: Beam = read_beam(numbers)
    ny, nx, nz = volume.shape
    for top in range(bands[0] * TILE, min(bands[1] * TILE, ny), TILE):
        for side in range(0, nx, TILE):
            for view in range(views[0], views[1]):
                tabulate(scratch, beam, directions, view, (ny, nx), top, side, True)
                for y in range(min(TILE, ny - top)):
                    for x in range(min(TILE, nx - side)):
                        voxel = ((top + y) * nx + side + x) * nz
                        _cast(volume, voxel, data, view, beam, scratch, y * TILE + x, spare, onto_detector, power)
