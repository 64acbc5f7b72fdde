"""Poisson's likelihood for the readings of a scan whose counts are few.

Such readings are minus the log of their light plus a floor, so that a count of zero is a number. Their residual is
Poisson's deviance residual (McCullagh and Nelder, 1989), scaled so that its weighted square is the deviance. A normal
density of it is then Poisson's likelihood, raised to the power of the inferred noise precision (Efron, 1986).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

FLOOR_COUNTS = 2
"""How many counts the floor stands for."""
# In floors. It is added to the count and to its mean, so that a stray count in the dark has a finite cost.
_STRAY = 0.05


def relative_precisions(light: Any, floor: Any) -> Any:
    """Of the readings, in the unit of the `light`. Half a count stands in for the variance of none."""
    return (light + floor) ** 2 / (light + floor / FLOOR_COUNTS / 2)


def residuals(readings: Any, predicted: Array, offsets: Any, floor: Any) -> Array:
    """Where counts are many, this is `readings - predicted - offsets`. The offsets dim the light, and not the floor."""
    light, due = (jnp.maximum(jnp.exp(-each) - floor, 0) for each in (readings, predicted))
    shifted = light + _STRAY * floor
    logs = jnp.log((due * jnp.exp(-offsets) + _STRAY * floor) / shifted)
    # Near zero the quotient is rounding over rounding, and its series is exact to single precision.
    is_small = jnp.abs(logs) < 0.1
    large = jnp.where(is_small, 1, logs)
    series = 1 + logs * (1 / 3 + logs * (1 / 12 + logs / 60))
    ratio = jnp.where(is_small, series, 2 * (jnp.expm1(large) - large) / large**2)
    return logs * jnp.sqrt(ratio * shifted / relative_precisions(light, floor))
