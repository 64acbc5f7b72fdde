"""Arrays in a file that are read and written in parts, and working through them as through those in memory."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.lazy import slabs

# Values at a time: 16 MB in single precision, of which the corrections make some ten copies.
_PART_SIZE = 2**22
# No estimate of the beam or of the geometry is made from fewer rows or views.
_LEAST_SAMPLE = 16


@dataclass(frozen=True)
class DiskArray:
    """A C-ordered array at `offset` bytes into a file. Several processes may write parts that do not overlap.

    Unlike a memory map it holds nothing, and a full disk is an error that can be caught.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: Any = np.float32
    offset: int = 0

    @classmethod
    def create(cls, path: Path, shape: tuple[int, ...]) -> "DiskArray":
        with path.open("wb") as file:
            file.truncate(4 * math.prod(shape))
        return cls(path, shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        """Each of the first two axes takes a number, a slice or a list."""
        first, second = self._indices(key)
        part = np.empty((first.size, second.size, *self.shape[2:]), self.dtype)
        with self.path.open("rb") as file:
            for place, run in self._runs(first, second, part):
                file.seek(place)
                if file.readinto(run) != run.nbytes:  # type: ignore[arg-type]
                    raise OSError(0, "it is cut short", str(self.path))
        return part.reshape(*first.shape, *second.shape, *self.shape[2:])

    def __setitem__(self, key: Any, values: Any) -> None:
        first, second = self._indices(key)
        part = np.broadcast_to(np.asarray(values, self.dtype), (*first.shape, *second.shape, *self.shape[2:]))
        part = np.ascontiguousarray(part).reshape(first.size, second.size, *self.shape[2:])
        with self.path.open("rb+") as file:
            for place, run in self._runs(first, second, part):
                file.seek(place)
                file.write(run.data)

    def _indices(self, key: Any) -> tuple[np.ndarray, np.ndarray]:
        first, second = key if isinstance(key, tuple) else (key, slice(None))
        return np.asarray(np.arange(self.shape[0])[first]), np.asarray(np.arange(self.shape[1])[second])

    def _runs(self, first: np.ndarray, second: np.ndarray, part: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The pieces of `part` that lie together in the file, and where."""
        second, stride = second.ravel(), part.itemsize * math.prod(self.shape[2:])
        ends = [0, *(np.flatnonzero(np.diff(second) != 1) + 1), second.size] if second.size else []
        for index, plane in zip(first.ravel(), part, strict=True):
            for start, stop in itertools.pairwise(ends):
                yield self.offset + stride * int(index * self.shape[1] + second[start]), plane[start:stop]


def parts(array: Any, axis: int) -> list[slice]:
    """Runs of views or rows that cover `array`: just one if it is in memory."""
    return slabs(array.shape, axis=axis, most=_PART_SIZE if isinstance(array, DiskArray) else array.size)


def spread_over(array: Any, axis: int) -> slice:
    """Evenly spaced views or rows of `array`: all if it is in memory."""
    return slice(None, None, max(min(len(parts(array, axis)), array.shape[axis] // _LEAST_SAMPLE), 1))


def some_views(array: Any) -> np.ndarray:
    return array[spread_over(array, 0)]


def some_rows(array: Any) -> np.ndarray:
    return array[:, spread_over(array, 1)]


def band_means(array: Any, count: int) -> Iterator[tuple[float, np.ndarray]]:
    """The middle row and the mean sinogram of up to `count` bands. On disk, of as many rows of each as suit."""
    most = parts(array, 1)[0].stop
    for band in np.array_split(np.arange(array.shape[1]), min(array.shape[1], count)):
        rows = band[:: -(-len(band) // most)]
        yield float(rows.mean()), np.nanmean(array[:, rows], axis=1)
