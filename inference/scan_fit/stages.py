"""What each stage of a scan's fit has found, in a folder beside the checkpoint, so that none is done twice."""

import dataclasses
import hashlib
import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model import GaussMarkovPotts, InputError
from gmp_model.files import atomic_write
from gmp_model.scans import Scan, ScanOptions
from gmp_model.scans.pixels import sample_views
from gmp_model.storage import describe_model, to_json
from inference.results.posterior import Posterior
from inference.results.reading import load
from inference.runtime.checkpoint import AFRESH, DAMAGE
from inference.scan_fit.solver import Solver

FORMAT_VERSION = 1

Found = dict[str, Any]
"""Arrays, and values that JSON can hold."""


def stages_beside(checkpoint: str | Path) -> Path:
    return Path(f"{checkpoint}.stages")


class Stages:
    """With None for the folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder

    def begin(self, key: Found, resume: bool, may_change: Mapping[str, tuple[str, ...]] | None = None) -> None:
        """Go on with the run that `key` describes, or start it. A setting that `may_change` lists what it spoils."""
        if resume and (stored := self.read("key")):
            if stored["format_version"] > FORMAT_VERSION:
                raise InputError(f"The checkpoint {self.folder} is of a later release. Upgrade gauss-markov-potts.")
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
        if (found := self.read(name)) is None:
            self.write(name, found := work())
        return found

    def result(self, name: str) -> Posterior | None:
        path = self.path(f"{name}.nc")
        return load(path, lazy=False) if path and path.exists() else None

    def keep_result(self, name: str, posterior: Posterior) -> None:
        if (path := self.path(f"{name}.nc")) and not path.exists():
            posterior.save(path)

    def path(self, name: str) -> Path | None:
        return None if self.folder is None else self.folder / name

    def has(self, name: str) -> bool:
        return self.folder is not None and (self.folder / f"{name}.npz").exists()

    def read(self, name: str) -> Found | None:
        if self.folder is None:
            return None
        try:
            with np.load(self.folder / f"{name}.npz") as file:
                return json.loads(file["header"].item()) | {each: file[each] for each in file if each != "header"}
        except FileNotFoundError:
            return None
        except DAMAGE as error:
            raise InputError(f"The checkpoint {self.folder} is damaged ({error}). {AFRESH}") from error

    def write(self, name: str, found: Found) -> None:
        if self.folder is None:
            return
        arrays: Any = {key: value for key, value in found.items() if isinstance(value, np.ndarray)}
        header = to_json("checkpoint", {key: value for key, value in found.items() if key not in arrays})
        with atomic_write(self.folder / f"{name}.npz") as scratch:
            np.savez(scratch, header=header, **arrays)

    def forget(self, *patterns: str) -> None:
        for pattern in patterns if self.folder else ():
            for path in Path(self.folder or "").glob(f"{pattern}.*"):
                path.unlink()

    def clear(self) -> None:
        if self.folder is not None:
            shutil.rmtree(self.folder, ignore_errors=True)


def run_key(scan: Scan, options: ScanOptions, model: GaussMarkovPotts, solver: Solver, in_slabs: bool = False) -> Found:
    """The readings enter by a sample of their views, so that a resumed run need not read them all."""
    digest, (settings, arrays) = hashlib.sha256(), describe_model(model)
    frames = [each[:1] for each in (scan.flats, scan.darks) if each is not None]
    views = [sample_views(scan.readings[:, :: -(-scan.readings.shape[1] // 256)])]
    for array in (*views, *frames, *arrays.values(), *([] if scan.vectors is None else [scan.vectors])):
        digest.update(np.ascontiguousarray(array).data)
    unneeded = ("readings", "flats", "darks", "vectors", "name", "notes", "pixel_source", "angles_deg", "doubts")
    described = {field.name: getattr(scan, field.name) for field in dataclasses.fields(scan)}
    # Stages from before these were known have none of them.
    described |= {name: described[name] or None for name in ("axis_is_rough", "is_mirrored", "is_monochromatic")}
    return {
        "format_version": FORMAT_VERSION,
        "in_slabs": in_slabs,
        "arrays": digest.hexdigest(),
        "shape": scan.readings.shape,
        "angles_deg": np.round(scan.angles_deg, 6).tolist(),
        "scan": {name: value for name, value in described.items() if name not in unneeded},
        "options": dataclasses.asdict(options),
        "model": settings,
        "solver": {"engine": solver.name, **solver.settings, "refine": solver.refines},
    }


def _changes(before: Found, now: Found) -> Iterator[tuple[str, str]]:
    """The name of each setting that differs, and that in words."""
    for name in before | now:
        old, new = before.get(name), now.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _changes(old, new)
        elif name == "arrays" and old != new:
            yield name, "the readings differ"
        elif old != new:
            told = f"{name} was {'not set' if old is None else old} and is {'not set' if new is None else new}"
            yield name, told if len(told) < 80 else f"{name} has changed"
