"""How much memory a fit takes, and how much this process may use."""

import ctypes
import gc
import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax

from gmp_model import InputError, LinearOperator
from gmp_model.cells import USUAL_CELLS, Cells
from gmp_model.machine import control_groups, processes_on_node, stated_number, usable_cores

# What "auto" reaches on the usual object of three materials.
_CLASSES_TRIED = 5
# The libraries and the compiler, and what that takes more for the larger programs.
_BASE, _COMPILING = 2**30, 2**27
# Two mean fields, and the floats from which the first path lengths are projected.
_BYTES_A_CELL = 24
# The addresses of a thread's stack and heap, which each of the projectors' threads will reserve.
_RESERVED_A_THREAD = 72 * 2**20
# The share of a machine's memory that a plan fills. The rest is left to the system and to other programs.
_PLANNED_SHARE = 0.8
_given = ContextVar("given", default=math.inf)
_sharing = ContextVar("sharing", default=1)


class Budget(NamedTuple):
    """What a plan may use. It follows from the machine and its limits, and never from what other programs hold."""

    limit: int
    """In bytes for each process. A fit that needs more is refused."""
    room: int
    """At most the limit. A fit that needs more is split into slabs of this size, if it can be split."""
    processes: int = 1


def budget() -> Budget:
    import psutil

    limit, planned = available_bytes(), int(_PLANNED_SHARE * psutil.virtual_memory().total) // _sharers()
    return Budget(limit, min(limit, planned), jax.process_count())


def estimate_bytes(
    operator: LinearOperator,
    num_classes: Any,
    num_processes: int = 1,
    refining: bool = False,
    physics: bool = False,
    cells: int | None = None,
) -> int:
    """The peak of a default fit in float32: a bound on the peaks that `python -m benchmarks growth` measures."""
    num_classes = _CLASSES_TRIED if num_classes == "auto" else num_classes
    voxels, readings = math.prod(operator.shape), math.prod(operator.data_shape)
    if physics:
        on_cells = _BYTES_A_CELL * math.prod(Cells.of(operator, cells or USUAL_CELLS).shape)
        return _BASE + _COMPILING + on_cells + (240 + 100 * num_classes) * voxels + (200 + 50 * num_classes) * readings
    return (
        ((64 + 16 * num_classes) * voxels + 32 * readings) * (3 if refining else 1) // num_processes
        + _BASE
        + refining * _COMPILING
    )


def check_fits(operator: LinearOperator, num_classes: Any, num_processes: int = 1, **kind: Any) -> None:
    """The `kind` of fit is as `estimate_bytes` takes it."""
    require(
        estimate_bytes(operator, num_classes, num_processes, **kind),
        f"Fitting {num_classes} classes on a grid of {operator.shape}",
        "Use a coarser grid, fewer slices or fewer classes.",
    )


def available_bytes() -> int:
    """The most that this process may hold: its share of the machine's memory, within every limit that is set."""
    import psutil

    shared = min([psutil.virtual_memory().total, *cgroup_limits(), *slurm_limits()])
    return int(min(shared // _sharers(), _given.get(), *address_limits()))


@contextmanager
def shared_by(count: int) -> Iterator[None]:
    """Within this block, so many processes share the machine, unless Slurm or MPI started more."""
    token = _sharing.set(count)
    try:
        yield
    finally:
        _sharing.reset(token)


def _sharers() -> int:
    return max(_sharing.get(), processes_on_node())


@contextmanager
def limited(size: int | str | None) -> Iterator[None]:
    """Within this block, `available_bytes` is at most `size`."""
    token = _given.set(_given.get() if size is None else parse_size(size))
    try:
        yield
    finally:
        _given.reset(token)


def parse_size(size: int | str) -> int:
    """Bytes, from such text as 2GB, 1.5 GiB or 800M."""
    if isinstance(size, str) and (found := re.fullmatch(r"(\d+\.?\d*|\.\d+) *([kmgt])(i?)b?", size.strip().lower())):
        return int(float(found[1]) * (1024 if found[3] else 1000) ** (1 + "kmgt".index(found[2])))
    if str(size).strip().isdecimal() and int(size) >= 10**6:
        return int(size)
    raise InputError(f"--max-memory must be a size with its unit, such as 2GB or 1500MB, not {size!r}.")


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Those of this process's control groups and of their parents, as containers and batch systems set them."""
    for folder in control_groups("memory", root):
        # Above memory.high a process is not killed, but slowed to a crawl.
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int((folder / name).read_text())


def slurm_limits() -> Iterator[int]:
    """For all of a job's tasks on this node. Slurm counts in MiB, and zero stands for no limit."""
    cpus = stated_number("SLURM_CPUS_ON_NODE") or processes_on_node() * (stated_number("SLURM_CPUS_PER_TASK") or 1)
    for size in filter(None, (stated_number("SLURM_MEM_PER_NODE"), stated_number("SLURM_MEM_PER_CPU") * cpus)):
        yield size * 2**20


def address_limits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave. They also count addresses that are reserved and hold nothing."""
    if sys.platform != "linux":
        return
    import resource

    for kind, counted in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - _reserved(counted), 0)


@cache
def _reserved(counted: str) -> int:
    """Measured once, so that a fit which was allowed at its start is not refused midway."""
    import psutil

    # XLA's threads reserve their stacks and heaps when it first computes.
    jax.jit(lambda x: x + 1)(0.0).block_until_ready()
    held = psutil.Process().memory_info()
    return max(getattr(held, counted) - held.rss, 0) + _RESERVED_A_THREAD * usable_cores()


def give_back() -> None:
    """Return freed memory to the system. The C library would keep it in pieces that the next large array cannot use."""
    gc.collect()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def forget_compiled() -> None:
    """Free the code of the stages that are done."""
    jax.clear_caches()
    give_back()


def require(needed: int, work: str, remedy: str) -> None:
    if needed > (limit := available_bytes()):
        raise refusal(needed, limit, work, remedy)


def refusal(needed: int, limit: int, work: str, remedy: str) -> InputError:
    if limit <= _BASE:
        remedy += f" No fit takes less than {in_gb(_BASE)}, so first raise that limit"
        remedy += ", or start fewer processes on each machine." if _sharers() > 1 else "."
    share = f", as one of {_sharers()} on this machine" if _sharers() > 1 else ""
    return InputError(f"{work} needs about {in_gb(needed)}, but this process may use {in_gb(limit)}{share}. {remedy}")


def in_gb(size: int) -> str:
    return f"{size / 1e9:.{int(size < 1e10)}f} GB"
