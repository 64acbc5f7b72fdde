"""Images that stay in their file until they are asked for."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.errors import InputError
from gmp_model.lazy import slabs

# Readings at a time: 32 MB in single precision.
_BLOCK_SIZE = 2**23
# Several times what the largest detectors and the longest scans have. A header may declare anything.
MOST_PIXELS, MOST_FRAMES = 2**29, 10**7


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one message."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: permission denied. Make the file readable.") from error
    except Exception as error:
        raise InputError(
            f"Cannot read {path}: it is truncated, damaged or another kind of file ({error}). Copy or export it again."
        ) from error


def check_count(path: Path, count: int, things: str) -> None:
    """Before anything is made for each of so many frames or angles."""
    if count > MOST_FRAMES:
        raise InputError(
            f"{path} declares {count:,} {things}, which is more than any scan has. "
            "If its header is damaged, copy or export it again."
        )


@dataclass(frozen=True)
class Stack:
    """A read-only array in a file. Slicing gives another `Stack`; `np.asarray` reads just that part."""

    path: Path
    fetch: Callable[[tuple[slice, ...]], Any]
    """Reads rising slices, one for each axis as stored."""
    ranges: tuple[range, ...]
    axes: tuple[int | None, ...]
    """The stored axis behind each axis. None is an added axis of length one."""

    @classmethod
    def of(cls, path: Path, shape: tuple[int, ...], fetch: Callable[[tuple[slice, ...]], Any]) -> "Stack":
        return cls(path, fetch, tuple(map(range, shape)), tuple(range(len(shape))))

    @classmethod
    def holding(cls, path: Path, array: np.ndarray) -> "Stack":
        return cls.of(path, array.shape, array.__getitem__)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(1 if axis is None else len(self.ranges[axis]) for axis in self.axes)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def arranged(self, *order: int | None) -> "Stack":
        """Transposed, with a new axis for each None."""
        return replace(self, axes=tuple(None if axis is None else self.axes[axis] for axis in order))

    def flipped(self, *flips: bool) -> "Stack":
        """Reversed along each axis that is marked."""

        def fetch(window: tuple[slice, ...]) -> np.ndarray:
            wanted = [
                range(size)[:: -1 if flip else 1][part]
                for size, flip, part in zip(self.shape, flips, window, strict=True)
            ]
            rising = (part[::-1] if flip else part for part, flip in zip(wanted, flips, strict=True))
            return np.flip(
                np.asarray(self[tuple(slice(part.start, part.stop, part.step) for part in rising)]),
                tuple(np.flatnonzero(flips)),
            )

        return Stack.of(self.path, self.shape, fetch)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, window: slice | tuple[slice, ...]) -> "Stack":
        ranges = list(self.ranges)
        for axis, part in zip(self.axes, window if isinstance(window, tuple) else (window,), strict=False):
            if axis is not None:
                ranges[axis] = ranges[axis][part]
        return replace(self, ranges=tuple(ranges))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self.size > MOST_PIXELS:
            self._check_memory()
        with reading(self.path):
            array = np.asarray(self.fetch(tuple(slice(part.start, part.stop, part.step) for part in self.ranges)))
        if array.dtype.kind not in "biuf":
            raise InputError(f"{self.path} holds {array.dtype} values. Save the readings as real numbers.")
        stored = [axis for axis in self.axes if axis is not None]
        return np.asarray(array.transpose(stored).reshape(self.shape), dtype)

    def _check_memory(self) -> None:
        import psutil

        # Most readings take two bytes or more.
        if 2 * self.size > psutil.virtual_memory().available:
            raise InputError(
                f"{' x '.join(map(str, self.shape))} values of {self.path} are more than the memory holds. "
                "Read a part with --rows, --columns or --views."
            )


def blocks(images: Any) -> Iterator[np.ndarray]:
    """A stack or an array, a few images at a time."""
    return (np.asarray(images[some]) for some in slabs(images.shape, most=_BLOCK_SIZE))
