import os
from pathlib import Path

import pytest

# The tests' problems are so small that optimising their code takes longer than running it.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


@pytest.fixture(scope="session")
def measured_data():
    """The folder of public scans, which is not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GMP_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no measured data at {folder}: set GMP_DATA to its folder")
    return folder
