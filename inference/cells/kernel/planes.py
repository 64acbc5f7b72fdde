"""The rows of a few views in one flat plane, with margins, so that most work is one loop over the whole of it.

All planes lie in one array, and each is named by where it starts.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.lib.stride_tricks import sliding_window_view

from gmp_model.instrument import BLUR_REACH
from gmp_model.operators._cpu.lanes import combine, count_up, load, multiply_add, store, total
from gmp_model.operators._cpu.tiles import LANES, round_up
from inference.cells.kernel.indexing import add, at, called, inlined, put

# After so many terms a sum is carried on in double precision.
_TERMS = 32 * LANES
TAPS = 2 * BLUR_REACH + 1


class Frame(NamedTuple):
    views: int
    rows: int
    columns: int
    pitch: int
    """The length of a row with its margins."""
    size: int
    stride: int
    """From one plane to the next, which leaves zeros between them for the filters to read."""
    around: np.ndarray
    """(row, tap): where the rows about each begin, with their margins. A view's top and bottom are mirrors."""
    margins: np.ndarray
    mirrored: np.ndarray
    """The places in the margins, and those within the rows that they mirror."""


class Broad(NamedTuple):
    """Some broad filters, each as three matrices. A view's rows are multiplied by two, of a low rank."""

    down: np.ndarray
    narrowing: np.ndarray
    widening: np.ndarray


@lru_cache(maxsize=16)
def frame_of(views: int, rows: int, columns: int) -> Frame:
    pitch, more = round_up(columns + 2 * BLUR_REACH, LANES), [(0, 0), (BLUR_REACH, BLUR_REACH)]
    places = np.arange(views * rows * pitch, dtype=np.int32).reshape(-1, pitch)[:, : columns + 2 * BLUR_REACH]
    mirrored = np.pad(places[:, BLUR_REACH:-BLUR_REACH], more, "symmetric")
    around = sliding_window_view(np.pad(places[:, 0].reshape(views, rows), more, "symmetric"), TAPS, axis=1)
    lists = around.reshape(-1, TAPS).copy(), places[places != mirrored], mirrored[places != mirrored]
    return Frame(views, rows, columns, pitch, len(places) * pitch, len(places) * pitch + LANES, *lists)


@inlined
def start_of(frame: Frame, line: int) -> int:
    """Of a row, after its margin."""
    return line * frame.pitch + BLUR_REACH


@called
def copy_in(frame: Frame, planes: np.ndarray, target: int, source: np.ndarray, first: int, count: int) -> None:
    """`count` rows, from element `first` on. Any further rows of the plane become zero."""
    for line in range(len(frame.around)):
        to, start = target + start_of(frame, line), first + line * frame.columns
        if line < count:
            for column in range(frame.columns):
                put(planes, to + column, at(source, start + column))
        else:
            for column in range(frame.columns):
                put(planes, to + column, 0)


@called
def copy_out(frame: Frame, planes: np.ndarray, source: int, target: np.ndarray, first: int, count: int) -> None:
    for line in range(count):
        start, to = source + start_of(frame, line), first + line * frame.columns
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
    """Along the rows, by as many taps from `first` on as the tuple `span` has. A `step` of -1 transposes it."""
    start = source - len(span) // 2 * step
    for place in range(0, frame.size, LANES):
        store(planes, target + place, combine(planes, start + place, step, LANES, taps, first, 1, span))


@called
def correlate_down(frame: Frame, planes: np.ndarray, target: int, source: int, taps: np.ndarray, first: int) -> None:
    """Across the rows. For even taps this is its own transpose."""
    for line in range(len(frame.around)):
        for column in range(0, frame.pitch, LANES):
            found = count_up(planes, LANES) * 0
            for tap in range(TAPS):
                values = load(planes, source + at(frame.around, line * TAPS + tap) + column, LANES)
                found = multiply_add(values, at(taps, first + tap), found)
            store(planes, target + line * frame.pitch + column, found)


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
def multiply(frame: Frame, planes: np.ndarray, target: int, source: int, spare: int, by: Broad, which: int) -> None:
    lines, rank = len(frame.around), by.narrowing.shape[2]
    narrow = planes[target : target + lines * rank].reshape(lines, rank)
    mixed = planes[spare : spare + lines * rank].reshape(lines, rank)
    given = planes[source : source + frame.size].reshape(lines, frame.pitch)
    np.dot(given, by.narrowing[which], narrow if frame.rows > 1 else mixed)
    for top in range(0, lines if frame.rows > 1 else 0, frame.rows):
        np.dot(by.down[which], narrow[top : top + frame.rows], mixed[top : top + frame.rows])
    np.dot(mixed, by.widening[which], planes[target : target + frame.size].reshape(lines, frame.pitch))
