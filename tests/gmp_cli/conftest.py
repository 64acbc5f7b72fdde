import os

import pytest

from gmp_cli.main import main
from inference.results.grid import voxel_spacing


@pytest.fixture
def known_detection_limit(monkeypatch):
    """Its trials take seconds for each result, and have their own tests."""
    for module in ("gmp_cli.report_findings", "inference.limits.judging"):
        monkeypatch.setattr(f"{module}.detection_limit", lambda result: 1.5 * voxel_spacing(result)[0][-1])


@pytest.fixture
def gmp(capsys, monkeypatch, tmp_path):
    """Run the command in a scratch folder. Gives its output, or its message if it `fails` as expected."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {**os.environ, "XDG_CACHE_HOME": str(tmp_path / ".cache")})

    def run(*arguments, fails=False):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert bool(ending.value.code) == fails, printed.err
        return printed.err if fails else printed.out

    return run
