"""The one store from which a stopped run resumes.

All that it holds are records: .npz files of arrays with a JSON header, each written whole or not at all. An engine
keeps its sweeps in one record, the checkpoint. The stages of a scan's fit keep theirs in a folder beside it.
"""

import glob
import itertools
import json
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model import InputError
from gmp_model.files import atomic_write
from gmp_model.storage import to_json

FORMAT_VERSION = 1
AFRESH = "Delete it, or run without resuming, to start afresh."

Found = dict[str, Any]
"""What a record holds: arrays, and values that JSON can hold."""


def write_record(path: Path, found: Found, before_renaming: Callable[[], object] = lambda: None) -> None:
    arrays: Any = {name: value for name, value in found.items() if isinstance(value, np.ndarray)}
    header = to_json("checkpoint", {name: value for name, value in found.items() if name not in arrays})
    with atomic_write(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, header=header, **arrays)
        before_renaming()


def read_record(path: Path, with_arrays: bool = True) -> Found | None:
    """None if there is no such file."""
    try:
        with np.load(path) as file:
            found = json.loads(file["header"].item())
            found |= {name: file[name] for name in file if with_arrays and name != "header"}
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or is not a checkpoint ({error}). {AFRESH}") from error
    if found.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError(
            f"The checkpoint {path} has format version {found['format_version']}, but this release reads up to "
            f"{FORMAT_VERSION}. Upgrade gauss-markov-potts."
        )
    return found


class Store:
    """A run's checkpoint and the folder of its stages. With None for the checkpoint, nothing is kept."""

    def __init__(self, checkpoint: str | Path | None) -> None:
        self.checkpoint = None if checkpoint is None else Path(checkpoint)
        self.folder = None if checkpoint is None else Path(f"{checkpoint}.stages")

    @classmethod
    def beside(cls, output: Path, resume: bool, tell: Callable[[str], object]) -> "Store":
        """With `resume`, the latest that a stopped run left beside `output`. Otherwise one that overwrites none."""
        usual = output.with_name(f"{output.name}.checkpoint")
        by_age = sorted(output.parent.glob(f"{glob.escape(usual.name)}*"), key=lambda path: path.stat().st_mtime)
        left = [
            path for path in by_age if not path.name[len(usual.name) :].removesuffix(".stages").strip("-0123456789")
        ]
        taken = [Path(str(path).removesuffix(".stages")) for path in left]
        if resume and taken:
            return cls(taken[-1])
        if resume:
            tell(f"There is no {usual}: starting afresh.")
        elif left:
            tell(f"Starting afresh. A stopped run's {' and '.join(map(str, sorted(left)))} will be kept, for --resume.")
        names = (usual if number == 1 else Path(f"{usual}-{number}") for number in itertools.count(1))
        return cls(next(name for name in names if name not in taken))

    def begin(self, key: Found, resume: bool, may_change: Mapping[str, tuple[str, ...]] | None = None) -> None:
        """Go on with the run that `key` describes, or start it.

        `may_change` lists the settings that may differ from the stopped run's, each with the records that it outdates.
        """
        key = {"format_version": FORMAT_VERSION} | key
        if resume and (stored := self.read("key")):
            now, may_change = json.loads(to_json("checkpoint", key)), may_change or {}
            # Earlier releases did not record the solver.
            changes = dict(_changes({"solver": now["solver"]} | stored, now))
            if refused := [text for name, text in changes.items() if name not in may_change]:
                raise InputError(
                    f"The checkpoint {self.folder} is of other data or other settings: {'; '.join(refused[:3])}. "
                    "Repeat those of the stopped run, or run without resuming to start afresh."
                )
            for name in changes:
                self.forget(*may_change[name])
        else:
            self.clear()
        self.write("key", key)

    def once(self, name: str, work: Callable[[], Found]) -> Found:
        """The record of this name. If there is none yet, `work` makes it."""
        if (found := self.read(name)) is None:
            self.write(name, found := work())
        return found

    def path(self, name: str) -> Path | None:
        return None if self.folder is None else self.folder / name

    def has(self, name: str) -> bool:
        return self.folder is not None and (self.folder / f"{name}.npz").exists()

    def read(self, name: str) -> Found | None:
        return None if self.folder is None else read_record(self.folder / f"{name}.npz")

    def write(self, name: str, found: Found) -> None:
        if self.folder is not None:
            write_record(self.folder / f"{name}.npz", found)

    def claim(self, name: str) -> bool:
        """True for just one of the processes that ask, until the records "claim-*" are forgotten."""
        try:
            if self.folder is not None:
                (self.folder / f"claim-{name}.empty").touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def forget(self, *patterns: str) -> None:
        for pattern in patterns:
            for path in self._files(f"{pattern}.*"):
                path.unlink()

    def clear(self) -> None:
        """Delete the stages. The checkpoint stays, as it may be a file that the user named."""
        if self.folder is not None:
            shutil.rmtree(self.folder, ignore_errors=True)

    @property
    def num_bytes(self) -> int:
        return sum(path.stat().st_size for path in (self.checkpoint, *self._files("*")) if path and path.is_file())

    def _files(self, pattern: str) -> list[Path]:
        return [] if self.folder is None else list(self.folder.glob(pattern))


def _changes(before: Found, now: Found) -> Iterator[tuple[str, str]]:
    """The name of each setting that differs, and the difference in words."""
    for name in before | now:
        old, new = before.get(name), now.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _changes(old, new)
        elif name == "arrays" and old != new:
            yield name, "the readings differ"
        elif old != new:
            told = f"{name} was {'not set' if old is None else old} and is {'not set' if new is None else new}"
            yield name, told if len(told) < 80 else f"{name} has changed"
