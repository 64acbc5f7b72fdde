"""What the command sets for its own process, which a library must leave to its caller."""

import atexit
import contextlib
import gc
import os
import platform
import sys
from pathlib import Path

_HUGE_PAGES = "glibc.malloc.hugetlb"
_FITTING_COMMANDS = ("demo", "reconstruct", "run", "validate")


def cache_compiled_code() -> None:
    """JAX reads these when it is imported. Without a folder to write to, it compiles afresh each time."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gauss-markov-potts" / "jax"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        # Some releases of XLA log a page of false alarms for each program that they load from the cache.
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


def prepare_to_fit() -> None:
    """Only where this process is the command itself, and is about to fit something."""
    words = sys.argv[1:]
    is_command = sys.orig_argv[1:] == ["-m", "gmp_cli", *words] or (
        sys.orig_argv[1:] == sys.argv and Path(sys.argv[0]).name == "gmp"
    )
    if is_command and words and words[0] in _FITTING_COMMANDS and "--help" not in words:
        _restart_with_huge_pages()
        _import_for_good()
        _size_thread_pool()


def _restart_with_huge_pages() -> None:
    """XLA takes fresh memory for every call. In pages of 4 kB, touching it can take as long as the work.

    glibc 2.35 and later will ask Linux for huge pages, as NumPy does, but read that wish only as a process starts.
    """
    tunables = os.environ.get("GLIBC_TUNABLES", "")
    if sys.platform != "linux" or _HUGE_PAGES in tunables:
        return
    with contextlib.suppress(OSError, ValueError):
        name, version = platform.libc_ver()
        on_request = "[madvise]" in Path("/sys/kernel/mm/transparent_hugepage/enabled").read_text()
        if on_request and name == "glibc" and tuple(map(int, version.split(".")[:2])) >= (2, 35):
            wished = ":".join(filter(None, (tunables, f"{_HUGE_PAGES}=1")))
            os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {"GLIBC_TUNABLES": wished})


def _size_thread_pool() -> None:
    """XLA would start a thread for every core, whatever the quota. It reads this when it first computes."""
    from gmp_model.machine import usable_cores

    if "NPROC" not in os.environ:
        os.environ.setdefault("PJRT_NPROC", str(usable_cores()))


def _import_for_good() -> None:
    """The libraries' objects last as long as the process, so searching them for garbage only takes time."""
    gc.disable()
    try:
        import inference  # noqa: F401
    finally:
        gc.freeze()
        gc.enable()
    # Nor is the rest searched when the process ends.
    atexit.register(gc.freeze)
