"""Compiling with Numba, and running the result on every core."""

import itertools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from gmp_model.machine import usable_cores

# With less, waking a thread takes longer than the work.
_LEAST_WORK_A_THREAD = 200_000


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit`, free of the GIL, and cached on disk where some cache folder can be written."""
    import numba

    if function is None:
        return lambda function: compiled(function, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def num_threads() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS."""
    import numba

    threads = int(vars(numba.config)["NUMBA_NUM_THREADS"])
    return threads if "NUMBA_NUM_THREADS" in os.environ else min(threads, _cores(os.getpid()))


def share_out(count: int, work: int) -> list[tuple[int, int]]:
    """`range(count)` as a start and a stop for each thread that `work` voxels or voxel-views are worth."""
    threads = max(min(num_threads(), count, work // _LEAST_WORK_A_THREAD), 1)
    return list(itertools.pairwise(count * thread // threads for thread in range(threads + 1)))


def in_threads(work: Callable[[Any], object], shares: Iterable[Any]) -> None:
    """Call `work` on every share at once. Unlike Numba's own pool, this may be entered from several threads."""
    first, *rest = shares
    pending = []
    for share in rest:
        try:
            pending.append(_pool(os.getpid()).submit(work, share))
        except RuntimeError:  # Python is exiting.
            work(share)
    try:
        work(first)
    finally:
        for task in pending:
            task.result()


@cache
def _cores(process: int) -> int:
    return usable_cores()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(num_threads() - 1, 1), "gmp")
