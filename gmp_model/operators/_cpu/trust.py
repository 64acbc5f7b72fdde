"""Whether the kernels still work: they rest on details of XLA and of LLVM that a new release could change."""

import contextlib
import hashlib
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from gmp_model.errors import ResultWarning
from gmp_model.operators import footprints, trapezoids
from gmp_model.operators._cpu import foreign

Trial = Callable[[], tuple[Any, Any]]
"""Gives a kernel's results on a small problem, and those of plain JAX."""


@cache
def is_sound(name: str, kernel: Any, trial: Trial) -> bool:
    """Whether to use `kernel`, with a warning if not.

    Each process checks the version of XLA's interface and tries one call through it. The `trial` is run once for each
    set of library versions, and its success is recorded in a file beside Numba's cache of the kernel.
    """
    if not _can_call_out():
        return False
    record = _record(name, kernel)
    if record and record.exists():
        return True
    if not _passes(f"The fast {name}", trial):
        return False
    with contextlib.suppress(OSError):
        if record:
            record.touch()
    return True


@cache
def _can_call_out() -> bool:
    if cause := foreign.unknown_version():
        _warn("The fast kernels", cause)
        return False

    def trial() -> tuple[Any, Any]:
        given, factors = np.arange(6, dtype=np.float32).reshape(2, 3), np.array([2, 3], np.int32)
        return jax.jit(lambda given: foreign.call(_scaled_transpose, (3, 2), given, factors))(given), given.T * factors

    return _passes("The fast kernels", trial)


def _scaled_transpose(result: np.ndarray, given: np.ndarray, factors: np.ndarray) -> None:
    result[:] = given.T * factors


def _passes(subject: str, trial: Trial) -> bool:
    def run() -> None:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            found, expected = (jax.tree.leaves(each) for each in trial())
        for own, other in zip(found, expected, strict=True):
            if not np.allclose(own, np.asarray(other), rtol=0, atol=1e-4 * np.abs(np.asarray(other)).max()):
                raise ArithmeticError("the results differ from those of plain JAX")

    # The caller is in the middle of tracing a program, which another thread knows nothing of.
    with ThreadPoolExecutor(1) as pool:
        error = pool.submit(run).exception()
    if error is not None:
        _warn(subject, str(error).partition("\n")[0] or type(error).__name__)
    return error is None


def _warn(subject: str, cause: str) -> None:
    warnings.warn(
        f"{subject} failed a check under JAX {jax.__version__} ({cause}). Plain JAX is used instead, which gives "
        "the same results far more slowly. Update this package, or go back to an earlier JAX.",
        ResultWarning,
        stacklevel=3,
    )


def _record(name: str, kernel: Any) -> Path | None:
    import numba

    if not (folder := getattr(kernel, "stats", None) and kernel.stats.cache_path):
        return None
    sources = sorted([Path(footprints.__file__), Path(trapezoids.__file__), *Path(__file__).parent.glob("*.py")])
    processor = kernel.targetctx.codegen().magic_tuple()
    key = jax.__version__, jaxlib.__version__, numba.__version__, processor, [each.stat().st_mtime for each in sources]
    return Path(folder) / f"{name.replace(' ', '-')}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.checked"
