import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest

# The tests' problems are so small that optimising their code takes longer than running it.
QUICK_COMPILING = "--xla_backend_optimization_level=0"
# XLA aborts on a flag that it does not know, and later releases lack this one.
if version("jaxlib").startswith("0.10."):
    QUICK_COMPILING += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING + " --xla_cpu_parallel_codegen_split_count=1")
# Each worker has a core, on which another's idle threads of linear algebra would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure():
    """Before any worker starts, as two that import ArviZ for the first time in a day may collide."""
    from inference.runtime.arviz_import import import_arviz

    import_arviz()


def pytest_collection_finish():
    """JAX's caches hold millions of objects, and searching them for garbage would take a tenth of the run."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.fixture(scope="session")
def measured_data():
    """The folder of public scans, which is not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GMP_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no measured data at {folder}: set GMP_DATA to its folder")
    return folder
