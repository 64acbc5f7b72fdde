"""How several threads share the sweep of one band. Each job of a tile is split into parts of the views.

A job lasts some microseconds, which is less than waking a thread takes, so the threads watch a board in memory. The
leader posts a job, and does every part that has no helper just then. So it never waits for a helper to turn up, and the
result does not depend on how many do. A part otherwise stays with its thread, in whose cache its views are.
"""

from typing import Any

import numpy as np
from numba import types

from gmp_model.operators._cpu.lanes import address_of, intrinsic
from gmp_model.operators._cpu.tiles import aligned_zeros
from inference.cells.kernel.indexing import as_int, at, inlined, put

MOST_PARTS = 8
# With fewer views, a part would take little longer than handing it over.
_VIEWS_A_PART = 32
# After the job, each part has two cache lines to itself, with its state and whether it has a helper.
_LINE = 16
_DONE, _OPEN, _TAKEN = range(3)
_IS_OVER = 3
NOT_YET, NO_MORE = -1, -2


def count_parts(views: int) -> int:
    """A power of two."""
    return min(1 << max((views // _VIEWS_A_PART).bit_length() - 1, 0), MOST_PARTS)


def new_board(parts: int) -> np.ndarray:
    return aligned_zeros((parts + 1) * _LINE, np.int64)


@inlined
def num_parts(board: np.ndarray) -> int:
    return board.size // _LINE - 1


@inlined
def post(board: np.ndarray, job: int, one: int, other: int) -> tuple[int, int]:
    """With its two arguments. Returns the range of its parts."""
    put(board, 0, job)
    put(board, 1, one)
    put(board, 2, other)
    for part in range(num_parts(board)):
        _publish(board, (part + 1) * _LINE, _OPEN)
    return as_int(0), num_parts(board)


def dismiss(board: np.ndarray) -> None:
    board[_IS_OVER] = 1


@inlined
def attend(board: np.ndarray, parts: tuple[int, int], is_present: bool) -> None:
    """Say whether a helper sees to these."""
    for part in range(parts[0], parts[1]):
        _publish(board, (part + 1) * _LINE + 1, is_present)


@inlined
def take(board: np.ndarray, parts: tuple[int, int], leads: bool) -> int:
    """One of these `parts` that is open; or else `NOT_YET`, or `NO_MORE` when it is time to stop."""
    found = NO_MORE if leads or _observe(board, _IS_OVER) else NOT_YET
    for part in range(parts[0], parts[1]):
        place = (part + 1) * _LINE
        state = _observe(board, place)
        if state == _OPEN and not (leads and _observe(board, place + 1)) and _swap(board, place, _OPEN, _TAKEN):
            return part
        if state != _DONE:
            found = NOT_YET
    return as_int(found)


@inlined
def posted(board: np.ndarray) -> tuple[int, int, int]:
    """The job, for a thread that has taken a part of it."""
    return at(board, 0), at(board, 1), at(board, 2)


@inlined
def hand_in(board: np.ndarray, part: int) -> None:
    _publish(board, (part + 1) * _LINE, _DONE)


@intrinsic
def _publish(typing: Any, board: Any, index: Any, value: Any) -> Any:
    """A thread that observes the value also sees all that was written before it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store_atomic(values[2], address_of(context, builder, signature, values), "release", 8)

    return types.void(board, types.intp, types.int64), emit


@intrinsic
def _observe(typing: Any, board: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(address_of(context, builder, signature, values), "acquire", 8)

    return types.int64(board, types.intp), emit


@intrinsic
def _swap(typing: Any, board: Any, index: Any, old: Any, new: Any) -> Any:
    """Whether the value was `old`, and so is now `new`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = builder.cmpxchg(address_of(context, builder, signature, values), *values[2:], "acq_rel", "acquire")
        return builder.extract_value(found, 1)

    return types.boolean(board, types.intp, types.int64, types.int64), emit
