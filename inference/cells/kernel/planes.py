"""A few views side by side in one flat plane, with margins, so that a filter is one loop over the whole of it.

All planes lie in one array, and each is named by where it starts.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from gmp_model.instrument import BLUR_REACH
from gmp_model.operators._cpu.lanes import combine, count_up, load, multiply_add, store, total
from gmp_model.operators._cpu.tiles import LANES, round_up
from inference.cells.kernel.indexing import add, at, called, put

# After so many terms a sum is carried on in double precision.
_TERMS = 32 * LANES


class Frame(NamedTuple):
    views: int
    rows: int
    columns: int
    pitch: int
    """The length of a row with its margins."""
    down: int
    """The step to the next row, or zero if a view has only one."""
    size: int
    stride: int
    """From one plane to the next, which leaves zeros between them for the filters to read."""
    starts: np.ndarray
    """Of each row of each view."""
    margins: np.ndarray
    mirrored: np.ndarray
    """The places in the margins, and those within the views that they mirror."""


@lru_cache(maxsize=16)
def frame_of(views: int, rows: int, columns: int) -> Frame:
    above, pitch = BLUR_REACH * (rows > 1), round_up(columns + 2 * BLUR_REACH, LANES)
    places = np.arange(views * (rows + 2 * above) * pitch, dtype=np.int32).reshape(views, -1, pitch)
    own, within = places[..., : columns + 2 * BLUR_REACH], places[:, above : above + rows, BLUR_REACH:][..., :columns]
    mirrored = np.pad(within, [(0, 0), (above, above), (BLUR_REACH, BLUR_REACH)], "symmetric")
    lists = within[..., 0].flatten(), own[own != mirrored], mirrored[own != mirrored]
    stride = places.size + above * pitch + LANES
    return Frame(views, rows, columns, pitch, pitch * (rows > 1), places.size, stride, *lists)


@called
def copy_in(frame: Frame, planes: np.ndarray, target: int, source: np.ndarray, first: int, count: int) -> None:
    """`count` rows, from element `first` on. Any further rows of the plane become zero."""
    for line in range(frame.starts.size):
        to, start = target + at(frame.starts, line), first + line * frame.columns
        if line < count:
            for column in range(frame.columns):
                put(planes, to + column, at(source, start + column))
        else:
            for column in range(frame.columns):
                put(planes, to + column, 0)


@called
def copy_out(frame: Frame, planes: np.ndarray, source: int, target: np.ndarray, first: int, count: int) -> None:
    for line in range(count):
        start, to = source + at(frame.starts, line), first + line * frame.columns
        for column in range(frame.columns):
            put(target, to + column, at(planes, start + column))


@called
def mirror(frame: Frame, planes: np.ndarray, plane: int) -> None:
    for number in range(frame.margins.size):
        put(planes, plane + at(frame.margins, number), at(planes, plane + at(frame.mirrored, number)))


@called
def fold(frame: Frame, planes: np.ndarray, plane: int) -> None:
    """The transpose of `mirror`."""
    for number in range(frame.margins.size):
        add(planes, plane + at(frame.mirrored, number), at(planes, plane + at(frame.margins, number)))
        put(planes, plane + at(frame.margins, number), 0)


@called
def correlate(
    frame: Frame, planes: np.ndarray, target: int, source: int, step: int, taps: np.ndarray, first: int, span: Any
) -> None:
    """By the taps from `first` on, as many as the tuple `span` has. With minus the `step`, this is its transpose."""
    start = source - len(span) // 2 * step
    for place in range(0, frame.size, LANES):
        store(planes, target + place, combine(planes, start + place, step, LANES, taps, first, 1, span))


@called
def dot(frame: Frame, planes: np.ndarray, first: int, second: int) -> float:
    found = 0.0
    for start in range(0, frame.size, _TERMS):
        part = count_up(planes, LANES) * 0
        for place in range(start, min(start + _TERMS, frame.size), LANES):
            part = multiply_add(load(planes, first + place, LANES), load(planes, second + place, LANES), part)
        found += total(part)
    return found


@register_jitable(no_cfunc_wrapper=True)
def multiply(
    frame: Frame, planes: np.ndarray, target: int, source: int, spare: int, down: np.ndarray, across: np.ndarray
) -> None:
    """Each view between two matrices, which are as large as it is with its margins."""
    shape = frame.size // frame.pitch, frame.pitch
    given, found = (
        planes[source : source + frame.size].reshape(shape),
        planes[target : target + frame.size].reshape(shape),
    )
    between = planes[spare : spare + frame.size].reshape(shape) if frame.down else found
    np.dot(given, across, between)
    for top in range(0, shape[0] if frame.down else 0, len(down)):
        np.dot(down, between[top : top + len(down)], found[top : top + len(down)])
