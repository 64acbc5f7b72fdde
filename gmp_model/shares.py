"""The Potts prior, carried over from labels to the shares of a voxel.

Two materials a and b cost tension * sum_j (s_a <s_b> + s_b <s_a> - s_a s_b), where <s> is a mean over the voxel and
its neighbours. The last term makes a flat edge cost the same wherever in its voxel it lies, so none snaps to the grid.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model.operators.separable import mirror_filtered
from gmp_model.potts import Lattice

# At the default granularity: twice the nats that one voxel's face of edge costs. Tuned on lab scans of seeds 0 to 3.
TENSION = 84.0
# In a volume, a speck of noise has more faces to pay for, and a pore is curved both ways, so less tension tells them
# apart. Tuned on the first slices of the Ketton rock and on lab cones. A grid of up to so many slices counts as flat.
_IN_A_VOLUME, _FEW_SLICES = 0.35, 4


def nearby(share: Array, lattice: Lattice) -> Array:
    """The mean under weights 1, 2, 1 along each axis. The grid's faces are mirrors, so they cost nothing."""
    weights = lattice.axis_weights or (1.0,) * share.ndim
    sides = [weight / (max(weights) or 1) / 4 for weight in weights]
    return mirror_filtered(share, [np.array([side, 1 - 2 * side, side]) for side in sides])


def edge_cost(shares: list[Array], lattice: Lattice) -> Array:
    """At a tension of one between all materials."""
    return sum((jnp.sum(share * (0.5 + share / 2 - nearby(share, lattice))) for share in shares), start=jnp.zeros(()))


def tension(granularity: Array | float, lattice: Lattice) -> Array | float:
    return TENSION * share_of_flat_tension(lattice) * granularity / (lattice.default_granularity or 1)


def share_of_flat_tension(lattice: Lattice) -> float:
    return _IN_A_VOLUME if is_a_volume(lattice) else 1.0


def is_a_volume(lattice: Lattice) -> bool:
    weights = lattice.axis_weights or (1.0,) * len(lattice.shape)
    return sum(size > _FEW_SLICES and weight > 0 for size, weight in zip(lattice.shape, weights, strict=True)) > 2
