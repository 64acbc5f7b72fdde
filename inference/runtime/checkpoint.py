"""An engine's record in the store: its sweeps so far, from which it goes on exactly as if it had never stopped."""

import hashlib
import json
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmp_model import InputError
from gmp_model.files import check_writable
from gmp_model.operators.storage import describe
from gmp_model.storage import describe_model, to_json
from inference.core.problem import Posed
from inference.core.sharding import DATA_AXIS
from inference.runtime.store import AFRESH, FORMAT_VERSION, read_record, write_record

# Writing is kept to a twentieth of the run.
_WORK_PER_WRITE = 20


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
        began, found = time.monotonic(), {name: np.asarray(array) for name, array in arrays.items()}
        header = {"format_version": FORMAT_VERSION, "fingerprint": self._fingerprint, "free_energy": energies}
        # Processes swap their files in only once all have written theirs.
        write_record(self.path, header | found, lambda: self._holding.total(0))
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
        found, blank = read_record(self.path) or {}, dict.fromkeys(ignored)
        if not _same(found.get("fingerprint", {}) | blank, self._fingerprint | blank):
            raise InputError(f"The checkpoint {self.path} is of other data or other settings. {AFRESH}")
        return found, {name: value for name, value in found.items() if isinstance(value, np.ndarray)}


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
        header = read_record(Path(path), with_arrays=False) or {}
        return header["fingerprint"]["schedule"], len(header["free_energy"])
    except (InputError, KeyError):
        return None, 0
