"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from gmp_model.scans.formats.variables import recognise
from gmp_model.scans.stack import MOST_FRAMES, Stack


def read(path: Path, dataset: str | None) -> dict[str, Any]:
    if path.suffix.lower() == ".npy":
        return {"readings": Stack.holding(path, np.load(path, mmap_mode="r"))}
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy") and (value := _variable(path, archive, member)) is not None:
                variables[member.removesuffix(".npy")] = value
    return recognise(path, variables, dataset)


def _variable(path: Path, archive: zipfile.ZipFile, member: str) -> Any:
    with archive.open(member) as file:
        shape, fortran_order, dtype = _header(file)
    if dtype.hasobject:
        return None
    if math.prod(shape) * dtype.itemsize > archive.getinfo(member).file_size:
        raise ValueError(f"{member} holds less than the {shape} values that it declares")
    if len(shape) < 2 and math.prod(shape) <= MOST_FRAMES:
        with archive.open(member) as file:
            value = np.lib.format.read_array(file)
        if dtype.kind == "S" and value.size == 1:
            return value.item().decode(errors="replace")
        return str(value.item() if value.size == 1 else value) if dtype.kind in "SU" else value
    stored = shape[::-1] if fortran_order else shape
    size = math.prod(stored[1:]) * dtype.itemsize

    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        """Decompress image by image, keeping only the part asked for."""
        with zipfile.ZipFile(path) as reopened, reopened.open(member) as file:
            _header(file)
            start, images = file.tell(), []
            for index in range(stored[0])[window[0]]:
                file.seek(start + index * size)
                images.append(np.frombuffer(file.read(size), dtype).reshape(stored[1:])[window[1:]].copy())
        return np.stack(images)

    stack = Stack.of(path, stored, fetch)
    return stack.arranged(*reversed(range(len(shape)))) if fortran_order else stack


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)
