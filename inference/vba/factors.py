"""The factors of the approximate posterior q(f|z) q(z) q(noise precisions) q(class means) q(class precisions)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln

from inference.core.by_class import ByClass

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
    """q(zeta_i), of each measurement or shared, and the factor of its prior's rate."""

    precisions: Gamma
    rate: Gamma


class Voxels(NamedTuple):
    """q(z_j = k), and q(f_j | z_j = k) = Normal(m_jk, v_jk)."""

    probabilities: ByClass
    means: ByClass
    variances: ByClass

    @property
    def mean(self) -> Array:
        """m_j = sum_k q_jk m_jk, equation 26."""
        return (self.probabilities * self.means).over_classes()

    @property
    def variance(self) -> Array:
        """v_j^(2) = sum_k q_jk (v_jk + (m_jk - m_j)^2), equation 26."""
        return (self.probabilities * (self.variances + (self.means - self.mean) ** 2)).over_classes()


class Members(NamedTuple):
    """The sufficient statistics of each class: sums weighted by q(z_j = k), about a `centre` near its mean."""

    centre: Array
    size: Array
    offset: Array
    square: Array
    variance: Array
