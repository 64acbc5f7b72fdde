"""Emission counts, whose mean is Hf + b.

A normal prior lets Hf + b fall below zero, where no Poisson distribution exists. So the rate is a softplus of it, which
differs only within a few hundredths of a count of zero, and a factor of the model holds Hf + b from falling further.
"""

import jax
import jax.numpy as jnp
from jax import Array

SOFTNESS = 0.01
"""In counts."""
# Far below zero the softplus underflows, and a count would then have no finite log density.
LEAST_RATE = 1e-20


def rate(mean: Array) -> Array:
    """The Poisson rate for this Hf + b."""
    return SOFTNESS * jax.nn.softplus(mean / SOFTNESS) + LEAST_RATE


def log_positivity(mean: Array) -> Array:
    """The model's factor for each measurement. It is zero wherever Hf + b is not negative."""
    return -(jnp.minimum(mean, 0) ** 2) / (2 * SOFTNESS)
