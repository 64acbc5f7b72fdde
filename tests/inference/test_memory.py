"""How much memory the process may use."""

import subprocess
import sys

import psutil
import pytest

from gmp_model import InputError
from inference.runtime import memory


@pytest.mark.parametrize(("text", "size"), [("2GB", 2e9), ("1.5 GiB", 1.5 * 2**30), ("800m", 8e8), (3 * 10**9, 3e9)])
def test_sizes_are_read(text, size):
    with memory.limited(text):
        assert memory.available_bytes() == size
    assert memory.available_bytes() > size


@pytest.mark.parametrize("text", ["2", "lots", "-1GB", "2,5GB", ""])
def test_a_size_without_its_unit_is_refused(text):
    with pytest.raises(InputError, match="such as 2GB"):
        memory.parse_size(text)


def test_the_limits_of_a_control_group_and_its_parents_count(tmp_path):
    files = {
        "proc/self/cgroup": "4:cpu:/other\n3:memory:/old\n0::/job/step",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/memory.max": "3000\n",
        "sys/fs/cgroup/job/step/memory.high": "2000\n",
        "sys/fs/cgroup/other/memory.max": "1",
        "sys/fs/cgroup/memory/old/memory.limit_in_bytes": "5000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(memory.cgroup_limits(tmp_path)) == [2000, 3000, 5000]
    assert not list(memory.cgroup_limits(tmp_path / "nothing"))


def test_a_slurm_task_gets_its_share_of_the_node(monkeypatch):
    for name, value in {"MEM_PER_CPU": "500", "CPUS_ON_NODE": "8", "STEP_TASKS_PER_NODE": "2(x3)"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory.available_bytes() == 2000 * 2**20


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "4", "SLURM_STEP_TASKS_PER_NODE": "1"}, 4),
        ({"MPI_LOCALNRANKS": "3"}, 3),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x2),5,2(x3)", "SLURM_NODEID": "2"}, 5),
    ],
)
def test_the_processes_of_a_node_divide_its_memory(monkeypatch, variables, count):
    monkeypatch.setattr(memory, "cgroup_limits", lambda: [6 * 10**8])
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert memory.available_bytes() == 6 * 10**8 // count
    with memory.shared_by(6), pytest.raises(InputError, match=r"may use 0\.1 GB, as one of 6.*start fewer processes"):
        memory.require(10**9, "It", "")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or psutil.virtual_memory().total < 4e9, reason="needs Linux and 4 GB")
@pytest.mark.parametrize(("limit", "counted"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_what_an_address_limit_is_said_to_leave_can_be_allocated(limit, counted):
    script = f"""
import resource, jax, numpy, psutil
from inference.runtime import memory
jax.numpy.ones(3).sum().block_until_ready()
held = psutil.Process().memory_info()
resource.setrlimit(resource.{limit}, (held.{counted} + 2 * 10**9,) * 2)
print(numpy.empty(memory.available_bytes() - held.rss, "u1").size)
"""
    assert 1e9 < int(subprocess.check_output([sys.executable, "-c", script])) < 2e9
