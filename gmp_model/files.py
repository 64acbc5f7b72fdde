"""Writing files so that a reader never sees half of one."""

import glob
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gmp_model.errors import InputError

SOFTWARE = "gauss-markov-potts"
"""How a file names its writer."""


def check_writable(path: str | Path) -> Path:
    """Make the folder of `path` and prove that a file can be written there, before long work starts."""
    path = Path(path)
    # A link stays, and the file that it names is written.
    path = Path(os.path.realpath(path)) if path.is_symlink() else path
    try:
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise _unwritable(path, error) from error
    _remove_abandoned(path)
    return path


@contextmanager
def atomic_write(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` only if the block succeeds."""
    path = check_writable(path)
    scratch = scratch_beside(path, str(os.getpid()))
    try:
        yield scratch
        put_in_place(scratch, path)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        scratch.unlink(missing_ok=True)


def put_in_place(scratch: Path, path: Path) -> None:
    """Rename a finished file, so that a power cut leaves the old one or the new."""
    sync(scratch)
    scratch.replace(path)
    # Not every system can sync a folder.
    with suppress(OSError):
        sync(path.parent)


def sync(path: Path) -> None:
    handle = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def check_room(path: str | Path, needed: int) -> None:
    """Refuse work whose files would not fit on the disk that holds `path`."""
    folder = check_writable(path).parent
    if (free := shutil.disk_usage(folder).free) < needed:
        raise InputError(
            f"Writing {path} takes about {needed / 1e6:,.0f} MB, but its disk has {free / 1e6:,.0f} MB free. "
            "Make room, choose an output on another disk, or shrink the scan with --bin or --rows."
        )


def _remove_abandoned(path: Path) -> None:
    """Delete the scratch files of `path` that killed processes left."""
    import psutil

    prefix, _, suffix = scratch_beside(path, "\n").name.rpartition("\n")
    with suppress(OSError):
        for file in path.parent.glob(f"{glob.escape(prefix)}*{glob.escape(suffix)}"):
            owner = file.name.removeprefix(prefix).removesuffix(suffix)
            if owner.isdecimal() and len(owner) < 10 and not psutil.pid_exists(int(owner)):
                file.unlink()


def scratch_beside(path: Path, owner: str) -> Path:
    return path.with_name(f".{path.stem[:100]}.{owner}.partial{path.suffix}")


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. "
        "Choose an output in a folder that you can write to and that has room."
    )
