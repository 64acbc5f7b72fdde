"""Poisson counts, as the Gaussian likelihood that has the same slope and curvature.

A problem's data are then log(photons / n) and its weights n, for n = count + 1/2. For a residual r of those data
whose variance under q is s, the expected count is n exp(r + s / 2), and

    <log p(count)> = count r - n (exp(r + s / 2) - 1) + a constant.

That takes Hf to be Gaussian under q. It is a sum over the many voxels of a ray, each of which attenuates little.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln

from gmp_model.model import HALF_COUNT

# The log ratio of an expected count to the observed one is clipped to this, as a poor start could overflow float32.
_MOST_LOG_RATIO = 20.0


class Counts(NamedTuple):
    observed: Array
    """Zero where masked."""
    used: Array
    unit: Array
    """The line integral that one of the problem's units of data is."""

    def excess(self, residual: Array, spread: Array | float) -> Array:
        """The expected count over n, by which the problem's weights turn into the curvature."""
        return jnp.exp(self._log_excess(residual, spread))

    def working_residual(self, excess: Array) -> Array:
        """What the Gaussian likelihood's residual must be for its slope to be Poisson's."""
        return (1 - self.observed / (self.observed + HALF_COUNT) / excess) / self.unit

    def log_likelihood(self, residual: Array, spread: Array) -> Array:
        """Without the `constant`."""
        gained = (self.observed + HALF_COUNT) * jnp.expm1(self._log_excess(residual, spread))
        return jnp.sum(self.observed * self.unit * residual - gained, where=self.used)

    def _log_excess(self, residual: Array, spread: Array | float) -> Array:
        log_ratio = self.unit * (residual + self.unit * spread / 2)
        return jnp.where(self.used, jnp.clip(log_ratio, -_MOST_LOG_RATIO, _MOST_LOG_RATIO), 0)


def constant(counts: np.ndarray) -> float:
    counts = counts.astype(float)
    return float(np.sum(counts * np.log(counts + HALF_COUNT) - counts - HALF_COUNT - gammaln(counts + 1)))
