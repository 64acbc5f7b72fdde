"""MRC tilt series, with their `.tlt`. The tilt axis must be upright in the images, as it is in an aligned series."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.scans.stack import Stack
from gmp_model.scans.text import read_angles

# IMOD marks its files in the 39th word of the header. The lowest bit of the next then says that bytes are signed.
_IMOD_WORD, _IMOD_STAMP = 38, 1146047817
_MODE_WORD, _EXTENSION_WORD = 3, 23
_MRC2014 = 20140


def read(path: Path, dataset: str | None) -> dict[str, Any]:
    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        with _opened(path) as file:
            images = np.array(file.data[window])
        return images.view(np.uint8) if is_unsigned else images

    with _opened(path) as file, np.errstate(all="ignore"):
        is_unsigned = file.data.dtype == np.int8 and _has_unsigned_bytes(file.header, file.data)
        notes = ["The file's bytes are read as unsigned, from 0 to 255."] if is_unsigned else []
        found: dict[str, Any] = {"readings": Stack.of(path, file.data.shape, fetch), "notes": notes}
        width, height = float(file.voxel_size.x), float(file.voxel_size.y)
    # In angstroms. Programs write one where they do not know.
    if 0 < width < np.inf and width != 1:
        found |= {"pixel_size": width / 10, "pixel_height": height / 10 if 0 < height < np.inf else None, "unit": "nm"}
    beside = {file.name.lower(): file for file in path.parent.iterdir()}
    # IMOD's refined angles come before its raw ones.
    for suffix in (".tlt", ".rawtlt"):
        if listing := beside.get(path.stem.lower() + suffix):
            notes.append(f"Took the angles from {listing.name}.")
            return found | {"angles": read_angles(listing, len(found["readings"])).in_degrees}
    return found


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Older programs write no stamps. Such a file is known by a header that accounts for its length."""
    import mrcfile

    # mrcfile would set aside gigabytes for the extended header of any other kind of file.
    size, words = path.stat().st_size, np.fromfile(path, "<u4", _EXTENSION_WORD + 1)
    if size < 1024 or not any(each[_MODE_WORD] < 256 and each[-1] < size for each in (words, words.byteswap())):
        raise ValueError("it has no MRC header")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        file = mrcfile.mmap(path, permissive=True)
    with file:
        if file.data is None or not file.data.size:
            raise ValueError("it lacks the images that an MRC header would describe")
        spare = size - file.header.nbytes - int(file.header.nsymbt) - file.data.nbytes
        if not bytes(file.header.map).startswith(b"MAP") and spare >= max(file.data[0].nbytes, 1024):
            raise ValueError("it has no MAP stamp, and is longer than its header says")
        yield file


def _has_unsigned_bytes(header: Any, images: np.ndarray) -> bool:
    """The standard of 2014 has mode 0 signed, but much software before and since has not."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype)[_IMOD_WORD : _IMOD_WORD + 2]
    if stamp == _IMOD_STAMP:
        return not flags & 1
    if header.dmax > 127:
        return True
    # Read with the wrong sign, an image leaps across the whole range wherever it passes the middle.
    sample = np.array(images[:: -(-len(images) // 3)])
    signed, unsigned = (
        np.count_nonzero(np.abs(np.diff(sample.view(kind).astype(np.int16))) > 192) for kind in (np.int8, np.uint8)
    )
    if max(signed, unsigned) > 4 * min(signed, unsigned) + 8:
        return bool(unsigned < signed)
    return bool(header.dmin >= 0 and header.nversion < _MRC2014)
