"""The broad class, "none of these materials": voxels that may take any attenuation, at a price."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from gmp_model import handlers, sites
from gmp_model.potts import Lattice

WEIGHT = 0.05
"""The class's prior share, before its faces are paid for."""
FACE_COST = 6.0
"""In nats, for each face to an ordinary voxel. Cells pay about as much for such an edge, so they keep what they can."""
STEP = 1 / 20
"""The sd of the step in excess between neighbours, over that of the excess. By default that is 0.15 contrasts.

It holds across a thing's outline too. Otherwise a faint, wide thing would shrink to a spike, to spare its faces.
"""


def excess_std(model: Any) -> float:
    """As wide as the prior of a class mean."""
    return float(np.max(model.priors.mean_std))


def excess(model: Any) -> Array:
    """What each voxel's value has beyond that of its cells: nothing, unless it is undeclared."""
    shape, std = model.operator.shape, excess_std(model)
    is_undeclared = jnp.asarray(sites.sample_each("undeclared", dist.Bernoulli(WEIGHT), "voxel", shape), bool)
    values = is_undeclared * jnp.asarray(sites.sample_each("excess", dist.Normal(0, std), "voxel", shape))
    handlers.prior_factor("undeclared_neighbours", of_neighbours(is_undeclared, values / std))
    return values


def of_neighbours(is_undeclared: Any, scores: Any) -> Any:
    """The log factor that makes undeclared things compact and even, for NumPy or JAX. `scores` are in prior sds."""
    total = 0.0
    for first, second, _ in Lattice(is_undeclared.shape, "faces").pair_windows():
        total += bond(is_undeclared.shape) * (is_undeclared[first] & is_undeclared[second]).sum()
        total -= (((scores[first] - scores[second]) / STEP) ** 2).sum() / 2
        total -= FACE_COST * (is_undeclared[first] != is_undeclared[second]).sum()
    return total


def bond(shape: tuple[int, ...]) -> float:
    """What a pair of undeclared neighbours gains. The pairs of a voxel together make up for its narrower prior."""
    return -math.log(STEP) / max(sum(size > 1 for size in shape), 1)
