"""SIGTERM, and a run across processes of which one cannot go on."""

import signal

import numpy as np
import pytest

from inference import load
from inference.vba import driver as vba
from tests.two_processes import run_twice
from validation.faults import faulty_scan


def test_sigterm_ends_a_command_with_its_own_status(gmp, monkeypatch):
    monkeypatch.setattr("gmp_model.scans.read_scan", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    assert gmp("inspect", "scan.h5", fails=True).strip() == "Stopped by SIGTERM."
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.slow
def test_sigterm_saves_the_sweep_even_if_it_comes_twice(gmp, monkeypatch):
    scan = faulty_scan("sound").scan
    np.savez("scan.npz", counts=scan.readings, flats=scan.flats, angles_deg=scan.angles_deg)
    command, step, sweeps = ("reconstruct", "scan.npz", "-k", 3, "--quick", "--max-sweeps", 4), vba.step, []

    def terminated_in_the_second(*arguments):
        sweeps.append(None)
        for _ in range(2 * (len(sweeps) == 2)):
            signal.raise_signal(signal.SIGTERM)
        return step(*arguments)

    monkeypatch.setattr(vba, "step", terminated_in_the_second)
    assert "--resume" in gmp(*command, fails=True)
    gmp(*command, "--resume")
    assert len(sweeps) == 4
    gmp(*command, "-o", "unbroken.nc")
    np.testing.assert_array_equal(load("scan.nc").mean, load("unbroken.nc").mean)


@pytest.mark.slow
def test_a_process_that_lacks_the_scan_stops_the_other_with_its_reason(tmp_path):
    np.savez(tmp_path / "0.npz", sinogram=np.random.default_rng(0).random((9, 16, 16)), angles=20 * np.arange(9))
    script = f"""
import sys
from gmp_cli.main import main
main(["reconstruct", f"{tmp_path}/{{sys.argv[1]}}.npz", "-k", "2", "-o", "{tmp_path}/r.nc",
      "--coordinator", "127.0.0.1:7700", "--processes", "2", "--process-id", sys.argv[1]])
"""
    run = run_twice("-c", script)
    assert run.returncode == 1 and "Traceback" not in run.stderr
    assert "Error: Process 1 stopped" in run.stderr and run.stderr.count("There is no file or folder") == 2
