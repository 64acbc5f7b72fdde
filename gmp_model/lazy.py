"""Arrays that stay on disk until they are sliced, and going through any array a slab at a time."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# Values at a time: 4 MB in single precision, or one plane if that is more.
SLAB_SIZE = 2**20


class LazyArray(NDArrayOperatorsMixin):
    """A read-only array. Whole numbers and slices read just that part, and any other use reads it all."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, fetch: Callable[[tuple[slice, ...]], np.ndarray]) -> None:
        """`fetch` takes one rising slice for each axis."""
        self.shape, self.dtype, self._fetch = shape, np.dtype(dtype), fetch
        self.ndim, self.size = len(shape), math.prod(shape)
        self.nbytes = self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        parts = list(key) if isinstance(key, tuple) else [key]
        if not all(map(_is_basic, parts)):
            return np.asarray(self)[key]
        at = parts.index(...) if ... in parts else len(parts)
        parts[at : at + 1] = [slice(None)] * (self.ndim - len(parts) + (... in parts))
        if len(parts) > self.ndim:
            raise IndexError(f"too many indices for an array of shape {self.shape}")
        window, picks = [], list[Any]()
        for size, part in zip(self.shape, parts, strict=True):
            chosen = range(size)[part]
            picks.append(0 if isinstance(chosen, int) else slice(None, None, np.sign(chosen.step)))
            rising = range(chosen, chosen + 1) if isinstance(chosen, int) else chosen[picks[-1]]
            window.append(slice(rising[0], rising[-1] + 1, rising.step) if rising else slice(0, 0, 1))
        return self._fetch(tuple(window))[tuple(picks)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        whole = np.empty(self.shape, dtype or self.dtype)
        for slab in slabs(self.shape):
            whole[slab] = self[slab]
        return whole

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, LazyArray) for each in options.get("out", ())):
            return NotImplemented
        arrays = (np.asarray(each) if isinstance(each, LazyArray) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (np.asarray(self),)

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"


def _is_basic(part: Any) -> bool:
    return part is ... or (isinstance(part, slice | numbers.Integral) and not isinstance(part, bool))


def pointwise(function: Callable[..., np.ndarray], shape: tuple[int, ...], *arrays: Any) -> Any:
    """`function(*arrays)`, left undone if any array is lazy. Each is one number, or has `shape` as its first axes."""
    if not any(isinstance(array, LazyArray) for array in arrays):
        return function(*arrays)

    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        return function(*(array[window] if np.ndim(array) else array for array in arrays))

    return LazyArray(shape, fetch((slice(0, 1),) * len(shape)).dtype, fetch)


def slabs(shape: tuple[int, ...], least: int = 1, *, axis: int = 0, most: int | None = None) -> list[slice]:
    """Runs of `least` planes or more that cover `axis`, with up to `most` values in each: by default `SLAB_SIZE`."""
    plane = math.prod(size for other, size in enumerate(shape) if other != axis)
    step = max(least, (most or SLAB_SIZE) // max(plane, 1))
    return [slice(start, min(start + step, shape[axis])) for start in range(0, shape[axis], step)]


def spread_planes(shape: tuple[int, ...], most: int) -> slice:
    """Evenly spaced planes along the first axis, which hold about `most` values or fewer."""
    step = min(-(-math.prod(shape) // most), shape[0])
    return slice((shape[0] - 1) % step // 2, None, step)


def count_and_rms(array: Any) -> tuple[int, float]:
    """Of the values that are not NaN."""
    count, total = 0, 0.0
    for slab in slabs(array.shape):
        squares = np.square(array[slab], dtype=float)
        count, total = count + int(np.sum(~np.isnan(squares))), total + np.nansum(squares)
    return count, math.sqrt(total / count)
