"""Between the table's pixels and a tile's windows, through the detector's blur. All of a tile's lines share this work.

Both ways are exact for the given taps of the blur.
"""

import numpy as np

from gmp_model.operators._cpu.lanes import combine, count_up, filtered, folded, load, multiply_add, store, total
from gmp_model.operators._cpu.tiles import LANES
from inference.cells.kernel.indexing import as_int, at, inlined, prefetch
from inference.cells.kernel.tile import BLURRED_ROWS, CURVATURES, PRECISIONS, ROWS, SLOPES, Sizes, Table


@inlined
def read(sizes: Sizes, table: Table, places: np.ndarray, view: int, values: np.ndarray, start: int) -> None:
    """Put a view's precisions and gradients in `values` from `start` on, as (column, strip, row).

    The deviations' strip comes after those of the cells. `places` are a `Tile`'s windows.
    """
    classes, taps, pixels, height = len(sizes.classes), len(sizes.taps), table.pixels, table.height
    pixel, first, top, columns = locate(table, places, view)
    for column in range(columns):
        own, place = start + column * (classes + 1) * ROWS, pixel + column * table.stride
        around, shares = place - taps // 2 * table.stride, (first + column) * taps
        blurred = combine(pixels, around, table.stride, BLURRED_ROWS, table.column_taps, shares, 1, sizes.taps)
        gradient = filtered(table.row_taps, top, height, ROWS, blurred, sizes.taps)
        gradient = gradient * load(pixels, place + SLOPES * height, ROWS)
        store(values, own, load(pixels, place + PRECISIONS * height, ROWS))
        for path in range(1, classes):
            store(values, own + path * ROWS, gradient * load(pixels, place + (SLOPES + path) * height, ROWS))
        store(values, own + classes * ROWS, gradient)


@inlined
def write(
    sizes: Sizes, table: Table, places: np.ndarray, view: int, values: np.ndarray, start: int, work: np.ndarray,
    has_variances: bool,
) -> float:  # fmt: skip
    """Make the changes that are in `values`, and clear them. Returns what the log likelihood gained."""
    classes, taps, pixels, height = len(sizes.classes), len(sizes.taps), table.pixels, table.height
    (pixel, first, top, columns), changes = locate(table, places, view), (SLOPES + classes) * height
    zero, gains = count_up(work, ROWS) * 0, count_up(work, LANES) * 0
    for column in range(columns):
        own, place = start + column * (classes + 1) * ROWS, pixel + column * table.stride
        signal = load(values, own + classes * ROWS, ROWS)
        store(values, own + classes * ROWS, zero)
        store(pixels, place + changes, load(pixels, place + changes, ROWS) + signal)
        for path in range(1, classes):
            change, kept = load(values, own + path * ROWS, ROWS), place + changes + path * height
            store(values, own + path * ROWS, zero)
            store(pixels, kept, load(pixels, kept, ROWS) + change)
            signal = multiply_add(change, load(pixels, place + (SLOPES + path) * height, ROWS), signal)
        if has_variances:
            kept = place + changes + classes * height
            store(pixels, kept, load(pixels, kept, ROWS) + load(values, own, ROWS))
            store(values, own, zero)
        signal = signal * load(pixels, place + SLOPES * height, ROWS)
        blurred = filtered(table.row_taps, taps * height + top, height, BLURRED_ROWS, signal, sizes.taps)
        store(work, (taps + column) * BLURRED_ROWS, blurred)
    for column in range(taps - 1):
        store(work, (taps + columns + column) * BLURRED_ROWS, count_up(work, BLURRED_ROWS) * 0)
    for target in range(columns + taps - 1):
        place, own, shares = (
            pixel + (target - taps // 2) * table.stride,
            (taps + target) * BLURRED_ROWS,
            (first + target) * taps,
        )
        blurred = combine(work, own, -BLURRED_ROWS, BLURRED_ROWS, table.column_taps, shares, 1 - taps, sizes.taps)
        before = load(pixels, place, BLURRED_ROWS)
        after = before - blurred * load(pixels, place + CURVATURES * height, BLURRED_ROWS)
        store(pixels, place, after)
        gains = gains + folded(blurred * (before + after))
    return total(gains) / 2


@inlined
def look_ahead(table: Table, places: np.ndarray, view: int, reach: int, planes: tuple[int, int, int]) -> None:
    """Start to fetch a view's pixels: of one of the blurred `planes`, and of a range of the others."""
    pixel, _, top, columns = locate(table, places, view)
    # A window of a cone may begin anywhere in a cache line.
    last = ROWS if top % LANES else LANES
    for column in range(-reach, columns + reach):
        place = pixel + column * table.stride + planes[0] * table.height
        prefetch(table.pixels, place)
        prefetch(table.pixels, place + LANES)
        prefetch(table.pixels, place + ROWS)
        prefetch(table.pixels, place + LANES + last)
    for column in range(columns):
        for plane in range(planes[1], planes[2]):
            place = pixel + column * table.stride + plane * table.height
            prefetch(table.pixels, place)
            prefetch(table.pixels, place + LANES)
            prefetch(table.pixels, place + last)


@inlined
def locate(table: Table, places: np.ndarray, view: int) -> tuple[int, int, int, int]:
    """Where a view's window starts in `pixels`, its first column and row, and its number of columns."""
    count = places.size // 3
    first, top = as_int(at(places, view)), as_int(at(places, count + view))
    pixel = (at(table.seen, view) * (table.detector[2] + 2 * table.margin) + first) * table.stride + top
    return pixel, first, top, as_int(at(places, 2 * count + view))
