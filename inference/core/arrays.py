"""Converting NumPy arrays to JAX arrays without compiling anything."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def as_array(values: Any) -> Array:
    """`values` in JAX's present precision. `jnp.asarray` would compile a program for each new shape."""
    return jax.device_put(np.asarray(values, jnp.result_type(float)))
