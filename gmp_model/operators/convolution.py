"""Blur."""

import math
from collections.abc import Sequence
from typing import Any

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
        psf: the point spread function, with as many axes. It is not normalised.
    """

    psf: np.ndarray

    def __init__(self, shape: Sequence[int], psf: ArrayLike) -> None:
        self.shape = self.data_shape = checks.grid_shape(shape)
        self.psf = checks.real_array("psf", psf).astype(float)
        if self.psf.ndim != len(self.shape):
            raise InputError(
                f"psf has shape {self.psf.shape}, but the volume has shape {self.shape}. "
                "Give it as many axes; psf[None] blurs each slice by itself."
            )
        if not (np.isfinite(self.psf).all() and self.psf.any()):
            raise InputError("psf must be finite and not all zero. Check how it was normalised.")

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
        size = math.prod(self.shape)
        margins = [(width // 2, (width - 1) // 2) for width in self.psf.shape]
        sources = np.pad(np.arange(size).reshape(self.shape), margins, constant_values=-1)
        windows = np.lib.stride_tricks.sliding_window_view(sources, self.psf.shape).reshape(size, -1)
        flipped = self.psf.ravel()[::-1]
        rows, taps = np.nonzero((windows >= 0) & (flipped != 0))
        return sparse.csc_array((flipped[taps], (rows, windows[rows, taps])), (size, size))

    @staticmethod
    def _keep_sign(given: ArrayLike, result: Array) -> Array:
        """The transform's rounding must not turn a variance negative."""
        return jnp.where(jnp.min(given) >= 0, jnp.maximum(result, 0), result)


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
