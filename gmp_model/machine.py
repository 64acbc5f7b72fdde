"""The share of its machine that a container, a batch system or MPI leaves to this process."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# The variables that hold the number of processes on this machine: in Open MPI, MPICH and Intel MPI, MVAPICH and Cray.
_LOCAL_SIZES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE", "PALS_LOCAL_SIZE")


def control_groups(controller: str, root: Path = Path("/")) -> Iterator[Path]:
    """The folders of this process's control groups and of their parents, in both versions of cgroups."""
    lines: list[str] = []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if controllers and controller not in controllers.split(","):
            continue
        mounts = root / "sys/fs/cgroup"
        mount = mounts / (controllers if (mounts / controllers).is_dir() else controller)
        own = Path(group.lstrip("/"))
        yield from (mount / folder for folder in (own, *own.parents))


def cpu_quotas(root: Path = Path("/")) -> Iterator[float]:
    """Each control group's CPU quota, in cores. A group with no quota states "max" or -1."""
    for folder in control_groups("cpu", root):
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0 and period > 0:
                    yield quota / period


def usable_cores(root: Path = Path("/")) -> int:
    """The number of cores that this process may run on, within its share of the machine and of any quota."""
    total = os.cpu_count() or 1
    bound_to = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else total
    return min(bound_to, math.ceil(min([total, *cpu_quotas(root)]) / processes_on_node()))


def processes_on_node() -> int:
    """How many processes Slurm or MPI started on this machine, this one included."""
    return max(1, _slurm_tasks(), *map(stated_number, _LOCAL_SIZES))


def stated_number(name: str) -> int:
    """The number with which an environment variable begins, or zero."""
    return int(found[0]) if (found := re.match(r"\d+", os.environ.get(name, ""))) else 0


def _slurm_tasks() -> int:
    """Slurm lists the tasks of every node, as in "2(x3),1" for three nodes of two tasks and one of one."""
    node = stated_number("SLURM_NODEID")
    for tasks, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        if (node := node - int(repeats or 1)) < 0:
            return int(tasks)
    return 0
