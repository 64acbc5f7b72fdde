"""Poisson counts, as the Gaussian likelihood that has the same slope and curvature.

A problem's data are then log(photons / n) and its weights n, for n = count + 1/2. For a residual r of those data
whose variance under q is s, the expected count is n exp(r + s / 2), and

    <log p(count)> = count r - n (exp(r + s / 2) - 1) + a constant.

That takes Hf to be Gaussian under q. It is a sum over the many voxels of a ray, each of which attenuates little.
`Emission` takes the same expectation by quadrature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln

from gmp_model import GaussMarkovPotts, emission
from gmp_model.model import HALF_COUNT
from inference.core.arrays import as_array

# The log ratio of an expected count to the observed one is clipped to this, as a poor start could overflow float32.
_MOST_LOG_RATIO = 20.0
# Gauss and Hermite's rule of three points, in sds, and their weights.
_NODES = ((-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6))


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


class Emission(NamedTuple):
    """Counts whose mean is Hf + b. A problem's data and weights are then the model's `linearised` ones."""

    observed: Array
    used: Array
    unit: Array
    """The count that one of the problem's units of data is."""

    def mean(self, residual: Array) -> Array:
        """Hf + b."""
        return self.observed - self.unit * residual

    def excess(self, residual: Array, spread: Array | float) -> Array:
        """Fisher's information, one over the mean, in units of the problem's weights."""
        return (jnp.mean(self.observed, where=self.used) + 1) / (
            jnp.maximum(self.mean(residual), 0) + emission.SOFTNESS
        )

    def log_likelihood(self, residual: Array, spread: Array) -> Array:
        """With the model's factor "positivity", and without the `constant`."""
        # The floor keeps the root's derivative finite for a ray that meets no voxel.
        mean, std = self.mean(residual), self.unit * jnp.sqrt(jnp.maximum(spread, 1e-20))
        return jnp.array([weight * self._log_density(mean + node * std) for node, weight in _NODES]).sum()

    def _log_density(self, mean: Array) -> Array:
        rate, near = emission.rate(mean), self.observed + HALF_COUNT
        terms = self.observed * jnp.log(rate / near) - (rate - near) + emission.log_positivity(mean)
        return jnp.sum(terms, where=self.used)


def of_model(model: GaussMarkovPotts, data: np.ndarray, unit: float) -> Counts | Emission | None:
    if not model.has_counts:
        return None
    kind = Emission if model.is_emission else Counts
    return kind(as_array(np.nan_to_num(data)), jax.device_put(~np.isnan(data)), as_array(unit))


def constant(counts: np.ndarray) -> float:
    counts = counts.astype(float)
    return float(np.sum(counts * np.log(counts + HALF_COUNT) - counts - HALF_COUNT - gammaln(counts + 1)))
