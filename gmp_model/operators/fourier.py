"""Samples of a volume's Fourier transform, as in MRI and interferometry."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators.base import LinearOperator

# In cycles a voxel. Beyond it, the density of `Fourier.random` falls as one over the frequency squared.
_KNEE = 0.02


class Fourier(LinearOperator):
    """The complex values `numpy.fft.fftn(volume, norm="ortho")[mask]` of a real volume.

    `adjoint` is the real part of the conjugate transpose, and the squared products square each entry's modulus.
    A model's `noise_std` is that of the real part of a measurement, and of its imaginary part.

    Args:
        shape: the grid.
        mask: True at each frequency that is measured. It has the grid's shape and `numpy.fft`'s order, with the zero
            frequency first. Apply `numpy.fft.ifftshift` to a mask that has it in the middle.
    """

    is_complex: ClassVar[bool] = True
    _frequencies: np.ndarray
    """The flat indices of the mask."""

    def __init__(self, shape: Sequence[int], mask: ArrayLike) -> None:
        self.shape = checks.grid_shape(shape)
        values = checks.real_array("mask", mask)
        checks.same_shape("mask", values.shape, self.shape, "the grid has shape")
        if not (np.isin(values, (0, 1)).all() and values.any()):
            raise InputError("mask must hold True or False for each frequency, and at least one True.")
        self._frequencies = np.flatnonzero(values)
        self.data_shape = self._frequencies.shape

    @classmethod
    def random(cls, shape: Sequence[int], fraction: float, seed: int = 0) -> "Fourier":
        """A random choice of frequencies that is densest at the low ones, and includes zero.

        Args:
            shape: the grid.
            fraction: the share of all frequencies that is measured.
            seed: the same seed gives the same mask.
        """
        shape = checks.grid_shape(shape)
        count = math.ceil(checks.real_number("fraction", fraction, above=0, most=1) * math.prod(shape))
        squares = np.ravel(sum(axis**2 for axis in np.ix_(*map(np.fft.fftfreq, shape))))
        rng = np.random.default_rng(checks.whole_number("seed", seed, 0))
        waits = rng.exponential(size=squares.size) * (squares + _KNEE**2) * (squares > 0)
        return cls(shape, np.isin(np.arange(squares.size), np.argsort(waits)[:count]).reshape(shape))

    @property
    def mask(self) -> np.ndarray:
        return np.isin(np.arange(math.prod(self.shape)), self._frequencies).reshape(self.shape)

    @property
    def parts(self) -> "FourierParts":
        return FourierParts(self)

    def forward(self, volume: ArrayLike) -> Array:
        return jnp.fft.fftn(self._volume(volume), norm="ortho").ravel()[self._frequencies]

    def adjoint(self, data: ArrayLike) -> Array:
        real, imaginary = self._data(jnp.real(data)), self._data(jnp.imag(data))
        return jnp.fft.ifftn(_scatter(real + 1j * imaginary, self._frequencies, self.shape), norm="ortho").real

    def forward_squared(self, volume: ArrayLike) -> Array:
        return jnp.full(self.data_shape, self._volume(volume).mean())

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return jnp.full(self.shape, self._data(data).sum() / math.prod(self.shape))

    def arguments(self) -> dict[str, Any]:
        return {"shape": self.shape, "mask": self.mask.astype(np.uint8)}


class FourierParts(LinearOperator):
    """The real operator that engines work with. Its data are the real parts, and then the imaginary parts.

    Its entries are cosines and sines. Their squares are (1 +- cos 2 x) / 2, and so a transform at twice the frequency.
    """

    whole: Fourier

    def __init__(self, whole: Fourier) -> None:
        self.whole, self.shape, self.data_shape = whole, whole.shape, (2, *whole.data_shape)

    def forward(self, volume: ArrayLike) -> Array:
        values = self.whole.forward(volume)
        return jnp.stack([values.real, values.imag])

    def adjoint(self, data: ArrayLike) -> Array:
        real, imaginary = self._data(data)
        return self.whole.adjoint(real + 1j * imaginary)

    def forward_squared(self, volume: ArrayLike) -> Array:
        cosines = jnp.fft.fftn(self._volume(volume), norm="forward").real.ravel()
        return (cosines[0] + jnp.stack([cosines[self._doubled], -cosines[self._doubled]])) / 2

    def adjoint_squared(self, data: ArrayLike) -> Array:
        real, imaginary = self._data(data)
        cosines = jnp.fft.ifftn(_scatter(real - imaginary, self._doubled, self.shape)).real
        return (self.whole.adjoint_squared(real + imaginary) + cosines) / 2

    @property
    def _doubled(self) -> Array:
        indices = jnp.unravel_index(self.whole._frequencies, self.shape)
        return jnp.ravel_multi_index([2 * index for index in indices], self.shape, mode="wrap")


def _scatter(values: Array, places: ArrayLike, shape: tuple[int, ...]) -> Array:
    return jnp.zeros(math.prod(shape), values.dtype).at[places].add(values).reshape(shape)
