"""One reader for each kind of file. Each gives what it finds, under the names of `Scan`'s fields."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from gmp_model.errors import InputError
from gmp_model.scans.formats import folders, hdf5, images, matlab, mrc, numpy_files, sidecars, zeiss
from gmp_model.scans.stack import Stack, reading
from gmp_model.scans.text import read_table


def _read_text(path: Path, dataset: str | None) -> dict[str, Any]:
    return {"readings": Stack.holding(path, read_table(path)[1])}


def _read_folder(path: Path, dataset: str | None) -> dict[str, Any]:
    sidecar = sidecars.in_folder(path, dataset)
    return folders.read(path, dataset) if sidecar is None else sidecars.read(sidecar, dataset)


_READERS = {
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), hdf5.read),
    **dict.fromkeys(images.SUFFIXES, images.read),
    **dict.fromkeys((".npy", ".npz"), numpy_files.read),
    ".mat": matlab.read,
    **dict.fromkeys(sidecars.READERS, sidecars.read),
    ".txrm": zeiss.read,
    **dict.fromkeys((".mrc", ".mrcs", ".st", ".ali"), mrc.read),
    **dict.fromkeys((".csv", ".tsv", ".txt"), _read_text),
}


def read_file(path: str | Path, dataset: str | None = None) -> dict[str, Any]:
    """At least "readings", as a `Stack` with the axes as stored. `dataset` names it in a file of several."""
    path = Path(path)
    with reading(path):
        if not path.exists():
            raise InputError(f"There is no file or folder {path}. Check its name.")
        reader = _read_folder if path.is_dir() else _READERS.get(path.suffix.lower())
        if reader is None:
            raise InputError(
                f"Cannot tell the format of {path} from its name. "
                f"Give a folder of images or a file ending in {', '.join(_READERS)}."
            )
        return reader(path, dataset)


def readings_of(path: str | Path, found: dict[str, Any]) -> Stack:
    if found["readings"] is None:
        raise InputError(
            f"No frame of {path} is marked as a projection, by an image key of 0. "
            "If it holds a scan's flats or darks, give it with --flats or --darks."
        )
    return found["readings"]


def read_array(path: str | Path, dataset: str | None = None) -> np.ndarray:
    """The main array of any file that `read_file` knows."""
    return np.asarray(readings_of(path, read_file(path, dataset)))


def read_matrix(path: Path) -> Any:
    """As `read_array`, or a sparse matrix from Matrix Market or `scipy.sparse.save_npz`."""
    from scipy.io import mmread

    with reading(path):
        if path.is_file() and path.suffix.lower() == ".mtx":
            return mmread(path)
        if path.is_file() and path.suffix.lower() == ".npz":
            with np.load(path) as archive:
                if "format" in archive:
                    return sparse.load_npz(path)
    return read_array(path)
