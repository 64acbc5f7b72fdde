"""The projector on a CPU: lays arrays out for the Numba kernels, and shares the work among threads."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model.operators._cpu import (
    cone_kernels,
    foreign,
    near_kernels,
    pose_kernels,
    slice_kernels,
    stack_kernels,
    upright_kernels,
)
from gmp_model.operators._cpu.lanes import NEAR
from gmp_model.operators._cpu.native import in_threads, share_out
from gmp_model.operators._cpu.slice_kernels import COPIES, TAPS, WINDOW
from gmp_model.operators._cpu.tiles import AREA, LANES, TABLE, TILE, aligned_zeros, round_up
from gmp_model.operators._cpu.transposing import transpose_into
from gmp_model.operators.footprints import Beam, Layout, largest_shadow

# With so few slices, a vector along z would be three quarters padding.
_MOST_SINGLE_SLICES = 4


def forward(volume: Array, beam: Array, directions: Array, layout: Layout, power: int) -> Array:
    (nz, ny, nx), (num_rows, num_columns) = layout.grid, layout.detector
    if layout.is_posed:
        down, across = _pose_taps(layout)
        shape = len(directions), num_rows + 2 * down, num_columns + 2 * across
        padded = _call(_poses, shape, volume, beam, directions, True, down, across, power)
        return padded[:, down:-down, across:-across]
    if _by_slices(layout):
        margin = round_up(2 * layout.column_taps - 1, TAPS)
        images = _pad(volume, (nz, round_up(ny, TILE), round_up(nx, TILE)))
        shape = len(directions), nz, num_columns + 2 * margin + WINDOW
        return _call(_slices, shape, images, beam, directions, True, ny, nx, layout.column_taps, margin, power)[
            ..., margin : margin + num_columns
        ]
    columns = _transposed(volume.reshape(1, nz, -1), ny * nx, round_up(nz, LANES)).reshape(ny, nx, -1)
    shape = len(directions), num_columns, round_up(num_rows, LANES)
    data = _call(_volume, shape, columns, beam, directions, True, layout.row_taps, layout.column_taps, power)
    return _transposed(data, num_rows, num_columns)


def adjoint(data: Array, beam: Array, directions: Array, layout: Layout, power: int) -> Array:
    (nz, ny, nx), (num_rows, num_columns) = layout.grid, layout.detector
    if layout.is_posed:
        taps = _pose_taps(layout)
        padded = jnp.pad(data, [(0, 0), *((count, count) for count in taps)])
        return _call(_poses, layout.grid, padded, beam, directions, False, *taps, power)
    if _by_slices(layout):
        margin = max(round_up(layout.column_taps, TAPS), NEAR)
        rows = jnp.pad(data, [(0, 0), (0, 0), (margin, margin + WINDOW)])
        shape = (nz, round_up(ny, TILE), round_up(nx, TILE))
        return _call(_slices, shape, rows, beam, directions, False, ny, nx, layout.column_taps, margin, power)[
            :, :ny, :nx
        ]
    columns = _transposed(data, num_columns, round_up(num_rows, LANES))
    volume = _call(
        _volume,
        (ny, nx, round_up(nz, LANES)),
        columns,
        beam,
        directions,
        False,
        layout.row_taps,
        layout.column_taps,
        power,
    )
    return _transposed(volume.reshape(1, ny * nx, -1), nz, ny * nx).reshape(nz, ny, nx)


def kind_of(layout: Layout) -> tuple[str, Any]:
    """The name of the projector that serves this layout, and one of its kernels."""
    if layout.is_posed:
        return "projector for free poses", pose_kernels.project
    if layout.row_taps:
        return "cone projector", upright_kernels.forward
    if _by_slices(layout):
        return "slice projector", near_kernels.parallel_forward
    return "stack projector", stack_kernels.project


def _slices(
    result: np.ndarray, given: np.ndarray, beam: np.ndarray, directions: np.ndarray, options: np.ndarray
) -> None:
    onto_detector, ny, nx, taps, margin, power = options.tolist()
    images, data = (given, result) if onto_detector else (result, given)
    numbers = Beam(*beam.tolist())
    if kernel := near_kernels.suited(numbers, (ny, nx), onto_detector):
        sizes = margin, data.shape[2] - 2 * margin - WINDOW
        if onto_detector:
            given, result[:] = near_kernels.as_lines(images), 0
    elif onto_detector:
        kernel = slice_kernels.forward
        sizes = min(math.ceil(2 * largest_shadow(numbers, ny, nx)[0]) + 1, 2 * taps - 1), margin
    else:
        kernel, sizes = slice_kernels.adjoint, (taps, margin)

    def work(share: tuple[int, int]) -> None:
        scratch = aligned_zeros(TABLE + TAPS * (AREA + COPIES * data.shape[2]), result.dtype)
        kernel(result, given, beam, directions, scratch, (ny, nx), *sizes, power, *share)

    in_threads(work, share_out(len(data) if onto_detector else images.shape[1] // TILE, images.size * len(data)))


def _volume(
    result: np.ndarray, given: np.ndarray, beam: np.ndarray, directions: np.ndarray, options: np.ndarray
) -> None:
    onto_detector, row_taps, taps, power = options.tolist()
    volume, data = (given, result) if onto_detector else (result, given)
    views, bands = (0, len(data)), (0, round_up(len(volume), TILE) // TILE)

    def work(share: tuple[int, int]) -> None:
        unit = 1 if onto_detector else TILE
        result[share[0] * unit : share[1] * unit] = 0
        parts = (share, bands) if onto_detector else (views, share)
        arrays, job = (volume, data, beam, directions), (onto_detector > 0, power, *parts)
        if row_taps and upright_kernels.suits(Beam(*beam.tolist()), volume, data):
            scratch = aligned_zeros(upright_kernels.scratch_size(volume, data, onto_detector), result.dtype)
            (upright_kernels.forward if onto_detector else upright_kernels.adjoint)(*arrays, scratch, power, *parts)
        elif row_taps:
            spare = cone_kernels.margin(Beam(*beam), row_taps)
            scratch = aligned_zeros(TABLE + data.shape[2] + volume.shape[2] + 3 * spare, result.dtype)
            cone_kernels.project(*arrays, scratch, spare, *job)
        else:
            scratch = aligned_zeros(TABLE + stack_kernels.VIEWS * taps * AREA, result.dtype)
            stack_kernels.project(*arrays, scratch, taps, *job)

    in_threads(work, share_out((views if onto_detector else bands)[1], volume.size * len(data) // 4))


def _poses(result: np.ndarray, given: np.ndarray, _: np.ndarray, poses: np.ndarray, options: np.ndarray) -> None:
    onto_detector, rows, columns, power = options.tolist()
    volume, data = (given, result) if onto_detector else (result, given)
    views, blocks = (0, len(data)), (0, math.prod(-(-size // pose_kernels.BLOCK) for size in volume.shape))
    table, result[:] = pose_kernels.arrange(poses), 0
    # Tuples have their lengths compiled in. Unrolled for wide shadows, the loops would take long to compile.
    is_narrow = max(rows, columns) <= pose_kernels.COLUMNS
    sizes = tuple((0,) * count if is_narrow else np.zeros(count) for count in (rows, columns))

    def work(share: tuple[int, int]) -> None:
        scratch = pose_kernels.new_scratch(table, (rows, columns))
        parts = (share, blocks) if onto_detector else (views, share)
        pose_kernels.project(volume, data, table, scratch, sizes, onto_detector > 0, power, *parts)

    in_threads(work, share_out((views if onto_detector else blocks)[1], volume.size * len(data)))


def _pose_taps(layout: Layout) -> tuple[int, int]:
    """The rows and columns that are worked on. Narrow shadows are given the usual numbers, and share a kernel."""
    return max(layout.row_taps, 3), round_up(layout.column_taps, pose_kernels.COLUMNS)


def _call(function: Any, shape: tuple[int, ...], given: Array, beam: Array, directions: Array, *options: int) -> Array:
    return foreign.call(function, shape, given, beam, directions, np.array(options, np.int32))


def _transposed(images: Array, height: int, width: int) -> Array:
    return foreign.call(transpose_into, (len(images), height, width), images)


def _by_slices(layout: Layout) -> bool:
    return not layout.row_taps and layout.grid[0] <= _MOST_SINGLE_SLICES


def _pad(array: Array, shape: tuple[int, ...]) -> Array:
    return jnp.pad(array, [(0, full - size) for full, size in zip(shape, array.shape, strict=True)])
