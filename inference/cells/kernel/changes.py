"""What one cell's change of label does to the readings, and to the log likelihood.

The likelihood is Gaussian in the signal that the detector has blurred, and that signal is linear in the path lengths.
A change d of the blurred signal gains `sum(d * gradients) - sum(d**2 * curvatures) / 2`.
"""

from typing import Any, NamedTuple

import numpy as np

from gmp_model.operators._cpu.lanes import count_up, load, multiply_add, store
from gmp_model.operators._cpu.tiles import LANES
from inference.cells.kernel.indexing import as_int, at, inlined
from inference.cells.kernel.shadows import MATRIX, USUAL_SPAN, Geometry, Shadows, padded_views


class Readings(NamedTuple):
    """Flat float32 arrays, in the layout of the `Geometry`."""

    slopes: np.ndarray
    """(pixel, path): how the signal follows each class's path length, and last the deviations' line integral."""
    gradients: np.ndarray
    curvatures: np.ndarray
    variances: np.ndarray
    """Where a mean-field sweep adds up the variance of the blurred signal."""
    paths: np.ndarray
    """(pixel, path), as `slopes`."""
    row_filter: np.ndarray
    column_filter: np.ndarray
    """How each row or column spreads to those within `reaches` of it, between spans of zeros.

    The rows' filter also has a span of empty rows at each end.
    """
    reaches: tuple[int, int]
    vectors: int
    """How many it takes to hold the columns of a blurred shadow."""
    deviations: np.ndarray
    """(voxel, class): how far each class departs there from its mean. Empty where all do alike."""
    num_classes: int


class Patch(NamedTuple):
    """Scratch for a change of the blurred signal: vectors of columns, and where each lies."""

    values: np.ndarray
    places: np.ndarray
    lines: np.ndarray


@inlined
def weigh(
    geometry: Geometry, readings: Readings, shadows: Shadows, patch: Patch, voxel: int, old: int, new: int
) -> tuple[float, float, int]:
    """The change's product with the gradients, its curvature, and how many vectors of `patch` now hold it."""
    if geometry.kind == MATRIX:
        gradient = curvature = 0.0
        for entry in range(geometry.starts[voxel], geometry.starts[voxel + 1]):
            pixel, change = geometry.pixels[entry], _of_entry(geometry, readings, voxel, entry, old, new)
            gradient += change * readings.gradients[pixel]
            curvature += change * change * readings.curvatures[pixel]
        return gradient, curvature, 0

    # Loops of a known length take a third of the time, so the usual shapes of a shadow each get their own code.
    asked, (row_span, span) = (old, new, _step(geometry, readings, voxel, old, new)), geometry.spans
    if span == USUAL_SPAN and readings.vectors == 1:
        if row_span == 1 and readings.reaches[0] == 0:
            return _weigh(geometry, readings, shadows, patch, asked, (1, USUAL_SPAN, 1, True))
        if row_span == 1:
            return _weigh(geometry, readings, shadows, patch, asked, (1, USUAL_SPAN, 1, False))
        if row_span == USUAL_SPAN:
            return _weigh(geometry, readings, shadows, patch, asked, (USUAL_SPAN, USUAL_SPAN, 1, False))
    return _weigh(geometry, readings, shadows, patch, asked, (row_span, span, readings.vectors, False))


@inlined
def _weigh(
    geometry: Geometry, readings: Readings, shadows: Shadows, patch: Patch, asked: tuple[int, int, Any],
    sizes: tuple[int, int, int, bool],
) -> tuple[float, float, int]:  # fmt: skip
    (old, new, deviation), (row_span, span, vectors, keeps_its_row) = asked, sizes
    (views, rows, _), (row_reach, reach) = geometry.detector, readings.reaches
    count, paths = padded_views(geometry), readings.num_classes + 1
    row_size, column_size = 2 * (row_span + row_reach) + 1, span + LANES * vectors
    zero = count_up(patch.values, LANES) * 0
    gradients, curvatures, used = zero, zero, 0
    for view in range(views):
        top, begin, end, first = _window(geometry, shadows, view)
        if begin >= end:
            continue
        for lanes in range(0, LANES * vectors, LANES):
            line = zero
            for row in range(row_span):
                line = zero
                if row_span == 1 or begin <= top + row < end:
                    pixel = (view * rows + top + row) * geometry.width + first
                    for column in range(span):
                        index, slopes = 2 * (row * span + column) * count + view, (pixel + column) * paths
                        change = at(shadows.weights, index) * (
                            at(readings.slopes, slopes + new) - at(readings.slopes, slopes + old)
                        ) + at(shadows.weights, index + count) * deviation * at(readings.slopes, slopes + paths - 1)
                        taps = (first + column) * column_size + span - column + lanes
                        line = multiply_add(load(readings.column_filter, taps, LANES), change, line)
                if row_span > 1:
                    store(patch.lines, row * LANES, line)
            lowest = top if keeps_its_row else max(begin - row_reach, 0)
            for target in range(lowest, top + 1 if keeps_its_row else min(end + row_reach, rows)):
                taps = (top + row_span) * row_size + row_span + row_reach + target - top
                blurred = (
                    line if keeps_its_row else line * at(readings.row_filter, taps + (row_span - 1) * (row_size - 1))
                )
                for row in range(row_span - 1):
                    share = at(readings.row_filter, taps + row * (row_size - 1))
                    blurred = multiply_add(load(patch.lines, row * LANES, LANES), share, blurred)
                place = (view * rows + target) * geometry.width + first - reach + lanes
                gradients = multiply_add(blurred, load(readings.gradients, place, LANES), gradients)
                curvatures = multiply_add(blurred * blurred, load(readings.curvatures, place, LANES), curvatures)
                store(patch.values, used * LANES, blurred)
                patch.places[np.uintp(used)] = place
                used += 1
    store(patch.lines, 0, gradients)
    store(patch.lines, LANES, curvatures)
    gradient = curvature = 0.0
    for lane in range(LANES):
        gradient += patch.lines[lane]
        curvature += patch.lines[LANES + lane]
    return gradient, curvature, used


@inlined
def apply(
    geometry: Geometry, readings: Readings, shadows: Shadows, patch: Patch, used: int, voxel: int, old: int, new: int,
    amount: float, variance: float,
) -> None:  # fmt: skip
    """Make an `amount` of the change that was last weighed, and add its square, times `variance`, to the variances."""
    part, paths = np.float32(amount), readings.num_classes + 1
    deviation = part * _step(geometry, readings, voxel, old, new)
    if geometry.kind == MATRIX:
        for entry in range(geometry.starts[voxel], geometry.starts[voxel + 1]):
            pixel, change = geometry.pixels[entry], _of_entry(geometry, readings, voxel, entry, old, new)
            readings.gradients[pixel] -= part * change * readings.curvatures[pixel]
            if variance:
                readings.variances[pixel] += variance * change * change
            length = part * geometry.entries[entry] / _cells(geometry)
            _move(readings, pixel * paths, old, new, length, deviation * geometry.entries[entry])
        return

    for vector in range(used):
        place, line = patch.places[np.uintp(vector)], load(patch.values, vector * LANES, LANES)
        lost = line * part * load(readings.curvatures, place, LANES)
        store(readings.gradients, place, load(readings.gradients, place, LANES) - lost)
        if variance:
            store(readings.variances, place, load(readings.variances, place, LANES) + line * line * variance)
    made, (row_span, span) = (old, new, part, deviation), geometry.spans
    if span == USUAL_SPAN and row_span == 1:
        _move_paths(geometry, readings, shadows, made, (USUAL_SPAN, True))
    elif span == USUAL_SPAN:
        _move_paths(geometry, readings, shadows, made, (USUAL_SPAN, False))
    else:
        _move_paths(geometry, readings, shadows, made, (span, False))


@inlined
def _move_paths(
    geometry: Geometry, readings: Readings, shadows: Shadows, change: tuple[int, int, Any, Any],
    sizes: tuple[int, bool],
) -> None:  # fmt: skip
    (old, new, part, deviation), (span, has_one_row) = change, sizes
    (views, rows, _), count, paths = geometry.detector, padded_views(geometry), readings.num_classes + 1
    for view in range(views):
        top, begin, end, first = _window(geometry, shadows, view)
        if begin >= end:
            continue
        for row in range(0 if has_one_row else begin - top, 1 if has_one_row else end - top):
            pixel = (view * rows + top + row) * geometry.width + first
            for column in range(span):
                index = 2 * (row * span + column) * count + view
                length, whole = at(shadows.weights, index), at(shadows.weights, index + count)
                _move(readings, (pixel + column) * paths, old, new, part * length, deviation * whole)


@inlined
def _window(geometry: Geometry, shadows: Shadows, view: int) -> tuple[int, int, int, int]:
    """The shadows' first row; those of their rows that are on the detector; and their first column, margin included."""
    (_, rows, columns), count = geometry.detector, padded_views(geometry)
    top, first = as_int(at(shadows.windows, view)), as_int(at(shadows.windows, 2 * count + view))
    end = min(top + at(shadows.windows, count + view), rows) if -geometry.spans[1] < first < columns else 0
    return top, max(top, 0), end, first + geometry.margin


@inlined
def _move(readings: Readings, index: int, old: int, new: int, length: float, deviation: float) -> None:
    readings.paths[np.uintp(index + old)] -= length
    readings.paths[np.uintp(index + new)] += length
    readings.paths[np.uintp(index + readings.num_classes)] += deviation


@inlined
def _of_entry(geometry: Geometry, readings: Readings, voxel: int, entry: int, old: int, new: int) -> float:
    slopes, index = readings.slopes, geometry.pixels[entry] * (readings.num_classes + 1)
    of_deviation = _step(geometry, readings, voxel, old, new) * slopes[index + readings.num_classes]
    return geometry.entries[entry] * ((slopes[index + new] - slopes[index + old]) / _cells(geometry) + of_deviation)


@inlined
def _step(geometry: Geometry, readings: Readings, voxel: int, old: int, new: int) -> np.float32:
    """Of the voxel's deviation."""
    if not readings.deviations.size:
        return np.float32(0)
    index = voxel * readings.num_classes
    return (readings.deviations[index + new] - readings.deviations[index + old]) / _cells(geometry)


@inlined
def _cells(geometry: Geometry) -> np.float32:
    return np.float32(geometry.factors[0] * geometry.factors[1] * geometry.factors[2])
