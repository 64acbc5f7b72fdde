"""The default fit under JAX's distributed runtime, with two local processes in place of machines."""

import shutil
import sys

import numpy as np
import pytest

from inference import load
from tests.inference.test_large_scans import VOLUME, scan_of
from tests.two_processes import run_isolated, run_twice

pytestmark = pytest.mark.study
# Process 1 dies as it begins a slab.
KILLED = """
import os, signal, sys
from gmp_cli.main import main
from inference.scan_fit import runner
if sys.argv[-1] == "1":
    runner.fit_slab = lambda task: os.kill(os.getpid(), signal.SIGKILL)
main(sys.argv[1:])
"""
# What srun tells each task of a step on one node.
UNDER_SLURM = """
import os, sys
from gmp_cli.main import main
task = sys.argv.pop()
os.environ.update(SLURM_JOB_ID="77", SLURM_STEP_NODELIST="localhost", SLURM_NTASKS="2", SLURM_STEP_NUM_NODES="1")
os.environ.update(SLURM_PROCID=task, SLURM_LOCALID=task, SLURM_NODEID="0", SLURM_STEP_TASKS_PER_NODE="2")
main(sys.argv[1:])
"""


@pytest.fixture
def command(tmp_path):
    scan = scan_of("parallel")
    np.savez(tmp_path / "scan.npz", counts=scan.readings, flats=scan.flats, angles_deg=scan.angles_deg)
    return ["reconstruct", tmp_path / "scan.npz", "-k", 3, "-o", tmp_path / "r.nc"]


def shared_result(folder):
    fit = load(folder / "r.nc")
    assert fit.attrs["plan"]["processes"]["choice"] == "2" and np.sqrt(np.mean((fit.mean - VOLUME) ** 2)) < 0.004
    return fit


def test_the_default_goes_on_after_a_process_is_killed(command, tmp_path):
    command += ["--draws", 8, "--coordinator", "127.0.0.1:7700", "--processes", 2]
    stopped = run_twice("-c", KILLED, *command, "--process-id")
    finished = len(list(tmp_path.glob("r.nc.checkpoint.stages/slab-*.npz")))
    assert stopped.returncode and not (tmp_path / "r.nc").exists() and finished in (1, 2), stopped.stderr[-4000:]
    resumed = run_twice("-m", "gmp_cli", *command, "--resume", "--process-id")
    assert resumed.returncode == 0 and resumed.stdout.count("Fitting slices") == 3 - finished, resumed.stderr[-4000:]
    fit = shared_result(tmp_path)
    assert fit.engine == "Gibbs on cells" and np.abs(fit.measure(np.copy).mean(axis=0) - fit.shares).max() < 1e-5


def test_the_tasks_of_a_slurm_step_find_each_other(command, tmp_path):
    run = run_twice("-c", UNDER_SLURM, *command, "--quick", "--distributed")
    assert run.returncode == 0, run.stderr[-4000:]
    shared_result(tmp_path)


@pytest.mark.skipif(not shutil.which("orterun"), reason="Open MPI 4 is not installed")
def test_the_ranks_of_open_mpi_find_each_other(command, tmp_path):
    launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", 2, sys.executable, "-m", "gmp_cli"]
    run = run_isolated(*launcher, *command, "--quick", "--distributed")
    assert run.returncode == 0, run.stderr[-4000:]
    shared_result(tmp_path)
