"""The factors of the approximate posterior q(f|z) q(z) q(noise precisions) q(class means) q(class precisions).

Arrays over classes and voxels are (class, *grid).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln

# Above this shape, series replace differences of large terms that float32 cannot hold.
_LARGE_SHAPE = 30.0


class Normal(NamedTuple):
    """A known value has variance zero."""

    mean: Array
    variance: Array


class Gamma(NamedTuple):
    """Held by shape and mean, so that a known value is one of infinite shape."""

    shape: Array
    mean: Array

    @classmethod
    def from_rate(cls, shape: Array, rate: Array) -> "Gamma":
        return cls(shape, shape / rate)

    @classmethod
    def known(cls, value: Array) -> "Gamma":
        return cls(jnp.full_like(value, jnp.inf), value)

    @property
    def mean_log(self) -> Array:
        """E[log x]."""
        return jnp.log(self.mean) + self.log_gap

    @property
    def log_gap(self) -> Array:
        """E[log x] - log E[x]."""
        small, inverse = self._regimes()
        series = -inverse / 2 - inverse**2 / 12 + inverse**4 / 120
        return jnp.where(self.shape > _LARGE_SHAPE, series, digamma(small) - jnp.log(small))

    @property
    def unit_entropy(self) -> Array:
        """The entropy of x / E[x]."""
        small, inverse = self._regimes()
        direct = small - jnp.log(small) + gammaln(small) + (1 - small) * digamma(small)
        series = jnp.log(2 * math.pi * math.e * inverse) / 2
        series += -inverse / 3 - inverse**2 / 12 - inverse**3 / 90 + inverse**4 / 120
        return jnp.where(self.shape > _LARGE_SHAPE, series, direct)

    def _regimes(self) -> tuple[Array, Array]:
        large = self.shape > _LARGE_SHAPE
        return jnp.where(large, 1.0, self.shape), 1 / jnp.where(large, self.shape, 1.0)


class Classes(NamedTuple):
    """q(m_k) and q(rho_k)."""

    means: Normal
    precisions: Gamma


class Noise(NamedTuple):
    """q(rho_zeta), of each measurement or shared, and the factor of its prior's rate."""

    precisions: Gamma
    rate: Gamma


class Voxels(NamedTuple):
    """q(z_j = k), and q(f_j | z_j = k) = Normal(m_jk, v_jk)."""

    probabilities: Array
    means: Array
    variances: Array

    @property
    def mean(self) -> Array:
        """The paper's m_j."""
        return over_classes(self.probabilities * self.means)

    @property
    def variance(self) -> Array:
        """The paper's v_j^(2), over the whole mixture."""
        return over_classes(self.probabilities * (self.variances + (self.means - self.mean) ** 2))


def over_classes(values: Array) -> Array:
    """Sum over the class axis. Written out, it fuses with its neighbours where a reduction would not."""
    return sum(values[1:], start=values[0])


def over_voxels(values: Array) -> Array:
    """Sum over the grid, leaving one value a class."""
    return jnp.sum(values, axis=tuple(range(1, values.ndim)))
