"""The arrays of a run on disk, from which it goes on exactly as if it had never stopped."""

import hashlib
import json
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmp_model import InputError
from gmp_model.files import atomic_write, check_writable
from gmp_model.operators.storage import describe
from gmp_model.storage import describe_model, to_json
from inference.core.holding import DATA_AXIS
from inference.core.problem import Posed

FORMAT_VERSION = 1
# Writing is kept to a twentieth of the run.
_WORK_PER_WRITE = 20
AFRESH = "Delete it, or run without resuming, to start afresh."
DAMAGE = (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile)
"""What reading a damaged .npz file raises."""


class Checkpoint:
    """One .npz file a process, tied to the data, model and schedule that it was made with."""

    def __init__(self, path: str | Path, posed: Posed, schedule: str) -> None:
        self._holding = posed.problem.holding
        self.path = check_writable(self._holding.own_path(Path(path)))
        self._fingerprint, self._due = _fingerprint(posed, schedule), 0.0

    def is_due(self) -> bool:
        return bool(self._holding.total(time.monotonic() >= self._due))

    def save(self, arrays: dict[str, np.ndarray], energies: tuple[float, ...]) -> None:
        """`arrays` are this process's parts."""
        began = time.monotonic()
        header = {
            "format_version": FORMAT_VERSION,
            "fingerprint": self._fingerprint,
            "free_energy": energies,
        }
        with atomic_write(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, header=json.dumps(header), **arrays)
            # Processes swap their files in only once all have written theirs.
            self._holding.total(0)
        self._due = time.monotonic() + _WORK_PER_WRITE * (time.monotonic() - began)

    def load(self) -> tuple[dict[str, np.ndarray], tuple[float, ...]] | None:
        """None unless every process finds a checkpoint of the same sweep."""
        header, arrays = self._read() if self.path.exists() else ({"free_energy": None}, {})
        energies = header["free_energy"]
        sweeps = -1 if energies is None else len(energies)
        count, first, second = self._holding.total([1, sweeps, sweeps**2])
        if sweeps < 0 or first**2 != count * second:
            return None
        return arrays, tuple(energies)

    def load_of_another_fit(self) -> dict[str, np.ndarray]:
        """The arrays of an earlier release's fit of these data, whose model and schedule differ from today's."""
        return self._read(ignored=("model", "schedule"))[1]

    def _read(self, ignored: tuple[str, ...] = ()) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            with np.load(self.path) as file:
                header = json.loads(file["header"].item())
                if header["format_version"] > FORMAT_VERSION:
                    raise InputError(
                        f"The checkpoint {self.path} has format version {header['format_version']}, but this "
                        f"release reads up to {FORMAT_VERSION}. Upgrade gauss-markov-potts."
                    )
                blank = dict.fromkeys(ignored)
                if not _same(header["fingerprint"] | blank, self._fingerprint | blank):
                    raise InputError(f"The checkpoint {self.path} is of other data or other settings. {AFRESH}")
                return header, {name: file[name] for name in file if name != "header"}
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(f"{self.path} is damaged or is not a checkpoint ({error}). {AFRESH}") from error


def named_leaves(tree: Any) -> dict[str, np.ndarray]:
    return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def with_leaves(like: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The reverse of `named_leaves`, for a tree that is built as `like` is."""
    return jax.tree.map_with_path(lambda path, _: jnp.asarray(arrays[_name(path)]), like)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _fingerprint(posed: Posed, schedule: str) -> dict[str, Any]:
    """Arrays enter by a few random sums, not by a hash, as their last digits differ between machines."""
    model = posed.model
    settings, arrays = describe(model.operator)
    model_settings, model_arrays = describe_model(model)
    arrays |= model_arrays | {
        "data": posed.data,
        "weights": posed.problem.holding.own_part(model.relative_precisions, DATA_AXIS),
    }
    sketches = {name: _sketch(array) for name, array in arrays.items()}
    used = hashlib.sha256(np.packbits(np.isnan(posed.data)).tobytes()).hexdigest()
    described = {"model": model_settings, "operator": settings, "arrays": sketches}
    return json.loads(to_json("checkpoint", described | {"schedule": schedule, "mask": used}))


def _sketch(array: np.ndarray) -> list[float]:
    rng, signed, size = np.random.default_rng(0), 0.0, 0.0
    for part in np.atleast_2d(array):
        values = np.nan_to_num(part.astype(float))
        signed += np.vdot(values, rng.standard_normal(values.shape))
        size += np.vdot(values, values)
    # The offset keeps a signed sum that happens to be near zero from being compared too strictly.
    return [size**0.5, 10 * size**0.5 + signed]


def _same(stored: Any, current: Any) -> bool:
    if isinstance(stored, dict) and isinstance(current, dict):
        return stored.keys() == current.keys() and all(_same(value, current[name]) for name, value in stored.items())
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(_same, stored, current))
    if isinstance(stored, float) and isinstance(current, float):
        return abs(stored - current) <= 1e-4 * max(abs(stored), abs(current))
    return bool(stored == current)


def stored_run(path: str | Path) -> tuple[str | None, int]:
    """The schedule of the run that left this checkpoint, and its sweeps. None and 0 if it cannot be read."""
    try:
        with np.load(path) as file:
            header = json.loads(file["header"].item())
        return header["fingerprint"]["schedule"], len(header["free_energy"])
    except DAMAGE:
        return None, 0
