"""Fills the table of the sweep by columns, in which rows are innermost, and reads its changes back."""

from typing import NamedTuple

import numpy as np

from gmp_model.operators._cpu.native import compiled
from inference.cells.kernel.indexing import add, as_int, at, called, put
from inference.cells.kernel.tile import CURVATURES, GRADIENTS, HALO, PRECISIONS, SLOPES


class Places(NamedTuple):
    """Of the detector's pixels in the table."""

    detector: tuple[int, int, int]
    first: int
    """Of the first pixel of the first view, in the first plane."""
    steps: tuple[int, int, int]
    """To the next view, row and column. The last two are negative where the beam's order is not the detector's."""
    height: int
    """The step to the next plane."""


class Readings(NamedTuple):
    """Flat, in the detector's order. The path axis of the `slopes` is first."""

    weights: np.ndarray
    gains: np.ndarray
    residual: np.ndarray
    slopes: np.ndarray
    lengths: np.ndarray
    """For every view, or for one if all are alike."""


@compiled
def lay_out(
    pixels: np.ndarray, places: Places, given: Readings, down: np.ndarray, across: np.ndarray, first: int, last: int
) -> None:
    """These views. `down` and `across` are the squares of the blur's taps, as `_filter` takes them."""
    (views, rows, width), height = places.detector, places.height
    area, slopes = rows * width, given.slopes
    own, spare, paths = np.empty(area, np.float32), np.empty(area, np.float32), slopes.size // (views * area)
    for view in range(first, last):
        start, to = view * area, places.first + view * places.steps[0]
        pixels[view * places.steps[0] : (view + 1) * places.steps[0]] = 0
        of_last, of_lengths = (paths - 1) * views * area + start, start % given.lengths.size
        for pixel in range(area):
            held = at(given.weights, start + pixel) * at(given.gains, start + pixel)
            put(own, pixel, held * at(given.residual, start + pixel))
        _put_turned(pixels, places, to + GRADIENTS * height + HALO, own)
        for pixel in range(area):
            gain = at(given.gains, start + pixel)
            put(own, pixel, at(given.weights, start + pixel) * gain * gain)
        _put_turned(pixels, places, to + CURVATURES * height + HALO, own)
        _filter(own, spare, down, across)
        for pixel in range(area):
            slope = at(slopes, of_last + pixel) * at(given.lengths, of_lengths + pixel)
            put(spare, pixel, slope)
            put(own, pixel, at(own, pixel) * slope * slope)
        _put_turned(pixels, places, to + PRECISIONS * height, own)
        _put_turned(pixels, places, to + SLOPES * height, spare)
        for k in range(1, paths - 1):
            for pixel in range(area):
                common = at(slopes, of_last + pixel)
                step = at(slopes, k * views * area + start + pixel) - at(slopes, start + pixel)
                # Where no light arrives, all the slopes vanish together.
                put(own, pixel, step / (common if common else np.float32(1)))
            _put_turned(pixels, places, to + (SLOPES + k) * height, own)


@compiled
def read_back(
    pixels: np.ndarray, places: Places, given: Readings, down: np.ndarray, across: np.ndarray, paths: np.ndarray,
    margin: int, variances: np.ndarray, first: int, last: int,
) -> None:  # fmt: skip
    """Adds the changes to `paths`: (view, row, column, path). Any `variances` get those of the blurred signal."""
    (views, rows, width), height, classes = places.detector, places.height, paths.shape[3] - 1
    area, (_, by_row, by_column) = rows * width, places.steps
    own, spare = np.empty(area, np.float32), np.empty(area, np.float32)
    for view in range(first, last):
        changes = places.first + view * places.steps[0] + (SLOPES + classes) * height
        for row in range(rows):
            for column in range(width):
                place = changes + row * by_row + column * by_column
                to = ((view * rows + row) * paths.shape[2] + margin + column) * (classes + 1)
                add(paths, to + classes, at(pixels, place))
                for k in range(1, classes):
                    add(paths, to + k, at(pixels, place + k * height))
                    add(paths, to, -at(pixels, place + k * height))
        if not variances.size:
            continue
        of_last, of_lengths = (classes * views + view) * area, view * area % given.lengths.size
        for row in range(rows):
            for column in range(width):
                pixel = row * width + column
                slope = at(given.slopes, of_last + pixel) * at(given.lengths, of_lengths + pixel)
                # Rounding can leave a variance just below zero.
                variance = max(at(pixels, changes + classes * height + row * by_row + column * by_column), 0)
                put(own, pixel, slope * slope * variance)
        _filter(own, spare, down, across)
        for pixel in range(area):
            put(variances, view * area + pixel, at(own, pixel))


@called
def _put_turned(pixels: np.ndarray, places: Places, to: int, image: np.ndarray) -> None:
    (_, rows, width), (_, by_row, by_column) = places.detector, places.steps
    for column in range(width):
        for row in range(rows):
            put(pixels, to + row * by_row + column * by_column, at(image, row * width + column))


@called
def _filter(image: np.ndarray, spare: np.ndarray, down: np.ndarray, across: np.ndarray) -> None:
    """In place. For each axis, (tap, pixel) is the share that a pixel takes of the one `tap - reach` places on."""
    (taps, rows), width, reach = down.shape, across.shape[1], len(down) // 2
    for row in range(rows):
        for column in range(width):
            put(spare, row * width + column, 0)
        for tap in range(max(reach - row, as_int(0)), min(rows + reach - row, taps)):
            share, source = at(down, tap * rows + row), (row + tap - reach) * width
            for column in range(width):
                add(spare, row * width + column, share * at(image, source + column))
    for row in range(rows):
        for column in range(width):
            put(image, row * width + column, 0)
        for tap in range(taps):
            for column in range(max(reach - tap, as_int(0)), min(width + reach - tap, width)):
                taken = at(across, tap * width + column) * at(spare, row * width + column + tap - reach)
                add(image, row * width + column, taken)
