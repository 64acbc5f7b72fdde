"""Compiling with Numba, and running the result on every core."""

import itertools
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from gmp_model.machine import usable_cores

# With less, waking a thread takes longer than the work.
_LEAST_WORK_A_THREAD = 200_000
# So many numbers, with a few temporaries, stay in a core's own cache.
_RUN = 2**16
# A helper must run for this share of the time, once so many seconds have passed.
_LEAST_SHARE, _GRACE_SECONDS = 0.8, 0.02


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


@contextmanager
def helped(stint: Callable[[Any], object], shares: Iterable[Any]) -> Iterator[None]:
    """Meanwhile, any free threads call `stint` again and again, each on one of the `shares`. None need ever run.

    A helper gives up if it gets too little of a core, since whoever needs its work would then mostly wait for it.
    """
    is_over, pending = threading.Event(), list[Future]()

    def assist(share: Any) -> None:
        began, worked = time.perf_counter(), time.thread_time()
        while not is_over.is_set():
            stint(share)
            if time.thread_time() - worked < _LEAST_SHARE * (time.perf_counter() - began - _GRACE_SECONDS):
                return

    try:
        with suppress(RuntimeError):  # Python is exiting.
            pending.extend(_pool(os.getpid()).submit(assist, share) for share in shares)
        yield
    finally:
        is_over.set()
        for task in pending:
            if not task.cancel():
                task.result()


def in_runs(work: Callable[[slice], Any], size: int) -> list[Any]:
    """What `work` returns for each run of a flat array. The runs do not depend on the number of cores."""
    runs = [slice(start, start + _RUN) for start in range(0, max(size, 1), _RUN)]
    found: list[Any] = [None] * len(runs)

    def work_on(share: tuple[int, int]) -> None:
        found[slice(*share)] = map(work, runs[slice(*share)])

    in_threads(work_on, share_out(len(runs), size))
    return found


@cache
def _cores(process: int) -> int:
    return usable_cores()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(num_threads() - 1, 1), "gmp")
