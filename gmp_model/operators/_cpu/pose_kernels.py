"""A CPU kernel for any poses. A vector holds one voxel's shadows in LANES views.

Volumes are (z, y, x). Data are (view, row, column), with a margin of as many pixels as a shadow touches on each side.
"""

from typing import Any

import numpy as np

from gmp_model.operators import trapezoids as shapes
from gmp_model.operators._cpu.lanes import count_up, load, multiply_add, store, store_interleaved
from gmp_model.operators._cpu.native import compiled
from gmp_model.operators._cpu.tiles import LANES, aligned_zeros, inlined, raised, round_up
from gmp_model.operators.footprints import floor, maximum, minimum
from gmp_model.operators.trapezoids import POSE, area_below, trapezoids

for _function in (trapezoids, shapes._trapezoid, area_below):
    inlined(_function)

# The side of a block of voxels, whose shadows in a vector of views fit in the first cache.
BLOCK = 8
# So many neighbouring columns are read or written at once.
COLUMNS = 4


def arrange(poses: np.ndarray) -> np.ndarray:
    """(number, view), flat. The last view is repeated, so that a vector may begin at any."""
    return np.pad(poses, [(0, round_up(len(poses), LANES) + LANES - len(poses)), (0, 0)], "edge").T.ravel()


def new_scratch(poses: np.ndarray, taps: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """The poses that see a block, and their views; a vector's first rows and columns, and its entries along each."""
    return (
        poses.copy(),
        np.zeros(poses.size // POSE, np.intp),
        aligned_zeros(2 * LANES, np.int32),
        *(aligned_zeros(count * LANES, poses.dtype) for count in taps),
    )


@inlined
def read_poses(poses: np.ndarray, view: int) -> Any:
    count = poses.size // POSE
    first = _four(poses, view, count) + _four(poses, view + 4 * count, count)
    return first + _four(poses, view + 8 * count, count) + _four(poses, view + 12 * count, count)


@inlined
def _four(poses: np.ndarray, at: int, step: int) -> Any:
    first = load(poses, at, LANES), load(poses, at + step, LANES)
    return first[0], first[1], load(poses, at + 2 * step, LANES), load(poses, at + 3 * step, LANES)


@inlined
def _shadows(volume: np.ndarray, pose: Any, z: int, y: int, x: int) -> Any:
    (nz, ny, nx), number = volume.shape, volume.dtype.type
    return trapezoids(pose, number(x - (nx - 1) / 2), number(y - (ny - 1) / 2), number(z - (nz - 1) / 2), number(1))


@inlined
def _list_views(
    volume: np.ndarray, poses: np.ndarray, scratch: Any, detector: Any, taps: Any, views: Any, low: Any, high: Any
) -> int:
    """Those that may see the block from `low` to `high`, whose shadow lies between those of its corners."""
    (chosen, numbers, _, work, _), length, count = scratch, poses.size // POSE, 0
    for begin in range(views[0], views[1], LANES):
        pose = read_poses(poses, begin)
        above = below = left = right = pose[0] * 0 - 1
        for corner in range(8):
            z, y, x = (
                (high if corner & 4 else low)[0],
                (high if corner & 2 else low)[1],
                (high if corner & 1 else low)[2],
            )
            down, across, _ = _shadows(volume, pose, z, y, x)
            above, below = maximum(above, down[0] + 2 * taps[0]), maximum(below, detector[0] + taps[0] - down[0])
            left, right = maximum(left, across[0] + 2 * taps[1]), maximum(right, detector[1] + taps[1] - across[0])
        store(work, 0, minimum(minimum(above, below), minimum(left, right)))
        for view in range(begin, min(begin + LANES, views[1])):
            if work[view - begin] > 0:
                for which in range(POSE):
                    chosen[which * length + count] = poses[which * length + view]
                numbers[count], count = view, count + 1
    return count


@inlined
def _list_entries(shadows: Any, scratch: Any, detector: Any, taps: Any, power: int, value: Any) -> None:
    (down, across, weight), (_, _, firsts, by_row, by_column) = shadows, scratch
    top = minimum(maximum(floor(down[0]), -taps[0]), detector[0])
    first = minimum(maximum(floor(across[0]), -taps[1]), detector[1])
    store(firsts, 0, top + taps[0])
    store(firsts, LANES, first + taps[1])
    # Where a shadow was moved onto the margin, what it leaves there is never used.
    below = weight * 0
    for tap in range(taps[0]):
        top = top + 1
        area = area_below(down, top)
        store(by_row, tap * LANES, raised(maximum(area - below, 0) * weight, power) * value)
        below = area
    below = weight * 0
    for tap in range(0, taps[1], COLUMNS):
        a, b = area_below(across, first + 1), area_below(across, first + 2)
        c, d = area_below(across, first + 3), area_below(across, first + 4)
        near = raised(maximum(a - below, 0), power), raised(maximum(b - a, 0), power)
        far = raised(maximum(c - b, 0), power), raised(maximum(d - c, 0), power)
        store_interleaved(by_column, tap * LANES, near + far)
        below, first = d, first + COLUMNS


@inlined
def _exchange(data: np.ndarray, scratch: Any, begin: int, count: int, taps: Any, onto_detector: bool) -> Any:
    """Add the listed entries to these views, or sum the views by them."""
    (_, numbers, firsts, by_row, by_column), (_, height, width) = scratch, data.shape
    total = zero = count_up(data, COLUMNS) * 0
    for lane in range(count):
        row = numbers[np.uintp(begin + lane)] * height + firsts[np.uintp(lane)]
        corner = row * width + firsts[np.uintp(LANES + lane)]
        for column in range(0, taps[1], COLUMNS):
            shares, summed = load(by_column, column * LANES + lane * COLUMNS, COLUMNS), zero
            for tap in range(taps[0]):
                pixel, entry = corner + tap * width + column, by_row[np.uintp(tap * LANES + lane)]
                if onto_detector:
                    store(data, pixel, multiply_add(shares, entry, load(data, pixel, COLUMNS)))
                else:
                    summed = multiply_add(load(data, pixel, COLUMNS), entry, summed)
            total = multiply_add(summed, shares, total)
    store(by_row, 0, total)
    return (by_row[0] + by_row[1]) + (by_row[2] + by_row[3])


@compiled(_nrt=False)
def project(
    volume: np.ndarray, data: np.ndarray, poses: np.ndarray, scratch: Any, sizes: Any, onto_detector: bool,
    power: int, views: tuple[int, int], blocks: tuple[int, int],
) -> None:  # fmt: skip
    """Add these blocks to these views, or the reverse. The taps are the lengths of the two `sizes`."""
    (nz, ny, nx), taps, one = volume.shape, (len(sizes[0]), len(sizes[1])), volume.dtype.type(1)
    detector = data.shape[1] - 2 * taps[0], data.shape[2] - 2 * taps[1]
    down, across = -(-ny // BLOCK), -(-nx // BLOCK)
    for block in range(blocks[0], blocks[1]):
        low = block // (down * across) * BLOCK, block // across % down * BLOCK, block % across * BLOCK
        high = min(low[0] + BLOCK, nz) - 1, min(low[1] + BLOCK, ny) - 1, min(low[2] + BLOCK, nx) - 1
        count = _list_views(volume, poses, scratch, detector, taps, views, low, high)
        for begin in range(0, count, LANES):
            pose, lanes = read_poses(scratch[0], begin), min(LANES, count - begin)
            for z in range(low[0], high[0] + 1):
                for y in range(low[1], high[1] + 1):
                    for x in range(low[2], high[2] + 1):
                        value = volume[z, y, x] if onto_detector else one
                        if value != 0:
                            _list_entries(_shadows(volume, pose, z, y, x), scratch, detector, taps, power, value)
                            if onto_detector:
                                _exchange(data, scratch, begin, lanes, taps, True)
                            else:
                                volume[z, y, x] += _exchange(data, scratch, begin, lanes, taps, False)
