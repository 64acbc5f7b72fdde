"""The cores that a quota, or the other processes of a node, leave."""

import os

import pytest

from gmp_model import machine
from gmp_model.operators._cpu import native


@pytest.mark.parametrize(
    ("groups", "files", "processes", "cores"),
    [
        ("0::/pod/box", {"pod/box/cpu.max": "max 100000", "pod/cpu.max": "250000 100000\n"}, 1, 3),
        ("0::/", {"cpu.max": "50000 100000"}, 1, 1),
        ("0::/", {"cpu.max": "800000 100000"}, 4, 2),
        (
            "2:cpu,cpuacct:/host",
            {"cpu,cpuacct/cpu.cfs_quota_us": "4000", "cpu,cpuacct/cpu.cfs_period_us": "1000"},
            1,
            4,
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 1, 32),
        ("", {}, 8, 8),
    ],
)
def test_the_cores_heed_quotas_and_neighbours(tmp_path, monkeypatch, groups, files, processes, cores):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(32), raising=False)
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", str(processes))
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{name}": files[name] for name in files}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.usable_cores(tmp_path) == cores


def test_the_projectors_keep_to_those_cores(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr(native, "_cores", lambda process: 1)
    assert native.share_out(100, 10**9) == [(0, 100)]
