"""Stopped runs, full disks and too little memory."""

import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from inference import load
from inference.refinement import algorithm as refinement
from inference.runtime.store import Store
from inference.scan_fit import Solver
from inference.start.annealing import Smoother
from inference.vba import driver as vba
from tests import discs
from validation.faults import faulty_scan

COMMAND = ("reconstruct", "scan.npz", "--classes", 3, "-o", "r.nc", "--quick")


@pytest.fixture
def scan_file(gmp):
    scan = faulty_scan("sound").scan
    np.savez("scan.npz", counts=scan.readings, flats=scan.flats, angles_deg=scan.angles_deg)


@contextmanager
def counting(module, name, ctrl_c_in=None):
    """Yields a list that grows with each call."""
    calls, function = [], getattr(module, name)

    def counted(*arguments):
        calls.append(None)
        if len(calls) == ctrl_c_in:
            signal.raise_signal(signal.SIGINT)
        return function(*arguments)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, name, counted)
        try:
            yield calls
        finally:
            signal.signal(signal.SIGINT, previous)


def assert_same(path, other):
    one, two = load(path), load(other)
    for name in ("label_probabilities", "conditional_means", "conditional_stds", "residuals", "free_energy"):
        np.testing.assert_array_equal(getattr(one, name), getattr(two, name))
    assert one.groups["posterior"].equals(two.groups["posterior"])
    assert all(getattr(one, name) == getattr(two, name) for name in ("attrs", "stop_reason", "settings", "warnings"))


def left_by(name):
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file() and name in str(path)}


@pytest.mark.slow
def test_a_fresh_run_keeps_a_checkpoint_and_resume_repeats_no_stage(gmp, scan_file, monkeypatch):
    with counting(refinement, "step", ctrl_c_in=3):
        assert "--resume" in gmp(*COMMAND, "--refine", fails=True)
    assert not load("r.nc").converged and "interrupted while refining" in load("r.nc").stop_reason
    before = left_by("checkpoint")
    with counting(refinement, "step") as rounds:
        assert before and "will be kept" in gmp(*COMMAND, "--refine") and left_by("checkpoint") == before
    Path("r.nc").rename("unbroken.nc")
    assert "bin was 1 and is 2" in gmp(*COMMAND, "--resume", "--bin", 2, fails=True)

    for done in ("reading.corrected", "in_memory.find_start", "Solver.run"):
        monkeypatch.setattr(f"inference.scan_fit.{done}", lambda *_: pytest.fail("A finished stage was run again."))
    # Once more among the rounds that are averaged.
    with counting(refinement, "step", ctrl_c_in=len(rounds) - 5):
        gmp(*COMMAND, "--refine", "--resume", fails=True)
    with counting(refinement, "step") as last:
        gmp(*COMMAND, "--refine", "--resume")
    assert_same("r.nc", "unbroken.nc")
    assert len(last) == 2 and not left_by("checkpoint")


@pytest.mark.slow
def test_a_resumed_run_follows_a_new_limit_on_the_sweeps_or_refuses_it(gmp, scan_file):
    gmp(*COMMAND, "--refine", "--max-sweeps", 5)
    Path("r.nc").rename("unbroken.nc")
    with counting(vba, "step", ctrl_c_in=2):
        gmp(*COMMAND, fails=True)
    assert "--max-sweeps of at least 2" in gmp(*COMMAND, "--resume", "--max-sweeps", 1, fails=True)
    with counting(refinement, "step", ctrl_c_in=2):
        gmp(*COMMAND, "--resume", "--refine", "--max-sweeps", 3, fails=True)
    with counting(vba, "step") as sweeps:
        gmp(*COMMAND, "--resume", "--refine", "--max-sweeps", 5)
    assert_same("r.nc", "unbroken.nc")
    assert len(sweeps) == 3


@pytest.mark.slow
def test_the_restarts_of_few_views_go_on_from_the_last_that_finished(gmp, monkeypatch):
    angles = np.arange(8) * 22.5
    noise = 0.003 * np.random.default_rng(0).standard_normal((8, 48))
    np.savez("scan.npz", line_integrals=discs.sinogram(discs.THREE_MATERIALS, angles, 48) + noise, angles_deg=angles)
    command = (*COMMAND[:-1], "--draws", 20, "--center", 23.5)
    with counting(Smoother, "copy") as every:
        gmp(*command)
    Path("r.nc").rename("unbroken.nc")
    with counting(Smoother, "copy", ctrl_c_in=3):
        assert "--resume" in gmp(*command, fails=True)
    assert "interrupted while exploring" in load("r.nc").stop_reason
    monkeypatch.setattr(Solver, "run", None)
    with counting(Smoother, "copy") as rest:
        gmp(*command, "--resume")
    assert_same("r.nc", "unbroken.nc")
    # The first pair had finished.
    assert len(rest) == len(every) - 2


def test_stages_that_did_not_record_their_solver_go_on(tmp_path):
    stages, key = Store(tmp_path / "r.checkpoint"), {"format_version": 1, "options": {"bin": 1}}
    stages.write("key", key)
    stages.write("start", {"labels": np.arange(3)})
    stages.begin(key | {"solver": {"engine": "vba", "refine": True}}, resume=True)
    assert stages.read("start")["labels"].tolist() == [0, 1, 2]


def test_a_full_disk_is_found_before_the_fit(gmp, scan_file, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr("inference.scan_fit.reading.corrected", None)
    assert "Make room" in gmp(*COMMAND, fails=True) and not left_by("r.nc")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--max-memory", "300MB"], "may use 0.3 GB"),
        (["--max-memory", "2"], "such as 2GB"),
        (["--processes", "2"], "--coordinator HOST:PORT"),
        (["--coordinator", "nowhere", "--processes", "2", "--process-id", "0"], "no address with a port"),
        (["--beam-hardening=0,1,-9"], "does not rise"),
    ],
)
def test_a_refusal_leaves_nothing_behind(gmp, scan_file, flags, message):
    assert message in gmp(*COMMAND, *flags, fails=True) and not list(Path().glob("r.nc*"))
