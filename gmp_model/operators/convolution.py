"""Blur."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse
from scipy.fft import next_fast_len

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators.base import LinearOperator

# A kernel of up to 5 x 5 or 3 x 3 x 3 is applied by shifted sums, and a larger one by Fourier transforms.
_MOST_DIRECT_ENTRIES = 27


class Convolution(LinearOperator):
    """Blur by a point spread function, with zeros beyond the edge, as `scipy.signal.convolve(f, psf, "same")`.

    Args:
        shape: the grid, and so the data's shape.
        psf: the point spread function, with as many axes. It is not normalised. It may be traced.
    """

    psf: Any

    def __init__(self, shape: Sequence[int], psf: ArrayLike) -> None:
        self.shape = self.data_shape = checks.grid_shape(shape)
        self.psf = psf if checks.is_traced(psf) else checks.real_array("psf", psf).astype(float)
        if self.psf.ndim != len(self.shape):
            raise InputError(
                f"psf has shape {self.psf.shape}, but the volume has shape {self.shape}. "
                "Give it as many axes; psf[None] blurs each slice by itself."
            )
        if not checks.is_traced(psf) and not (np.isfinite(self.psf).all() and self.psf.any()):
            raise InputError("psf must be finite and not all zero. Check how it was normalised.")

    @classmethod
    def gaussian(cls, shape: Sequence[int], width: Any, radius: int) -> "Convolution":
        """A Gaussian blur that sums to one.

        Args:
            shape: the grid.
            width: its sd in voxels, or one for each axis. It may be traced.
            radius: it is cut off beyond this many voxels. Three times the largest plausible width is enough.
        """
        shape, radius = checks.grid_shape(shape), checks.whole_number("radius", radius, 1)
        is_traced = checks.is_traced(*jax.tree.leaves(width))
        arrays, widths = (jnp, jnp.asarray(width)) if is_traced else (np, checks.real_array("width", width))
        if widths.shape not in ((), (len(shape),)) or not (is_traced or (np.isfinite(widths) & (widths > 0)).all()):
            raise InputError(f"width must be one number above zero, or {len(shape)} of them, not {width!r}.")
        offsets = np.stack(np.meshgrid(*[np.arange(-radius, radius + 1)] * len(shape), indexing="ij"), axis=-1)
        psf = arrays.exp(-arrays.sum((offsets / widths) ** 2, axis=-1) / 2)
        return cls(shape, psf / psf.sum())

    def forward(self, volume: ArrayLike) -> Array:
        return _blur(self._volume(volume), self.psf, transposed=False)

    def adjoint(self, data: ArrayLike) -> Array:
        return _blur(self._data(data), self.psf, transposed=True)

    def forward_squared(self, volume: ArrayLike) -> Array:
        return self._keep_sign(volume, _blur(self._volume(volume), self.psf**2, transposed=False))

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return self._keep_sign(data, _blur(self._data(data), self.psf**2, transposed=True))

    def arguments(self) -> dict[str, Any]:
        return {"shape": self.shape, "psf": self.psf}

    def count_entries(self) -> int:
        return int(np.count_nonzero(self.psf)) * math.prod(self.shape)

    def to_sparse(self) -> sparse.csc_array:
        psf = np.asarray(self.psf)
        pattern = _pattern(self.shape, psf.shape, (psf != 0).tobytes())
        return sparse.csc_array((psf.ravel()[pattern.data], pattern.indices, pattern.indptr), pattern.shape, copy=True)

    @staticmethod
    def _keep_sign(given: ArrayLike, result: Array) -> Array:
        """The transform's rounding must not turn a variance negative."""
        return jnp.where(jnp.min(given) >= 0, jnp.maximum(result, 0), result)


@lru_cache(maxsize=1)
def _pattern(shape: tuple[int, ...], psf_shape: tuple[int, ...], is_used: bytes) -> sparse.csc_array:
    """The matrix, with flat indices into the psf as entries. A sampler that infers the psf asks for it often."""
    size, last = math.prod(shape), math.prod(psf_shape) - 1
    margins = [(width // 2, (width - 1) // 2) for width in psf_shape]
    sources = np.pad(np.arange(size, dtype=np.int32).reshape(shape), margins, constant_values=-1)
    windows = np.lib.stride_tricks.sliding_window_view(sources, psf_shape).reshape(size, -1)
    rows, taps = np.nonzero((windows >= 0) & np.frombuffer(is_used, bool)[::-1])
    return sparse.csc_array(
        ((last - taps).astype(np.int32), (rows.astype(np.int32), windows[rows, taps])), (size, size)
    )


def _blur(values: Array, psf: ArrayLike, *, transposed: bool) -> Array:
    psf = jnp.asarray(psf, values.dtype)
    psf = jnp.flip(psf) if transposed else psf
    starts = [(width - (not transposed)) // 2 for width in psf.shape]
    if psf.size <= _MOST_DIRECT_ENTRIES:
        padded = jnp.pad(values, [(width - 1 - start, start) for width, start in zip(psf.shape, starts, strict=True)])
        flipped = jnp.flip(psf)
        terms = [flipped[tap] * _window(padded, tap, values.shape) for tap in np.ndindex(psf.shape)]
        return sum(terms[1:], start=terms[0])
    sizes = [next_fast_len(size + width - 1, real=True) for size, width in zip(values.shape, psf.shape, strict=True)]
    return _window(
        _transform(_transform(values, sizes) * _transform(psf, sizes), sizes, back=True), starts, values.shape
    )


def _transform(values: Array, sizes: list[int], *, back: bool = False) -> Array:
    return (jnp.fft.irfftn if back else jnp.fft.rfftn)(values, sizes, range(len(sizes)))


def _window(array: Array, corner: Sequence[int], shape: tuple[int, ...]) -> Array:
    return array[tuple(slice(start, start + size) for start, size in zip(corner, shape, strict=True))]
