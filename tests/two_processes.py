"""Two real processes, in a network namespace that has nothing but loopback."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def run_twice(*arguments):
    """Python, where each gets its number as one more argument."""
    return run_isolated(sys.executable, *arguments, copies=2)


def run_isolated(*arguments, copies=1):
    isolated = ["unshare", "--map-root-user", "--net"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"], capture_output=True).returncode:
        pytest.skip("this machine cannot make a network namespace")
    launcher = Path(__file__).parent / "inference" / "slab_launcher.py"
    command = [*isolated, sys.executable, launcher, str(copies), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=900)
