"""Neighbour sums of a volume by a Numba kernel. On a CPU, XLA takes several times as long, and a padded copy."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from gmp_model.operators._cpu import foreign
from gmp_model.operators._cpu.native import compiled, in_threads, share_out
from gmp_model.potts import Lattice


@dataclass(frozen=True)
class VolumeLattice(Lattice):
    """A lattice of three axes."""

    def neighbour_sum(self, field: Array) -> Array:
        weights = np.array([self.offsets.get(step, 0) for step in np.ndindex(2, 2, 2)], field.dtype).reshape(2, 2, 2)
        in_jax = super().neighbour_sum

        @jax.custom_jvp
        def add_up(field: Array) -> Array:
            return jax.lax.platform_dependent(
                field, cpu=lambda field: foreign.call(_neighbour_sum, field.shape, field, weights), default=in_jax
            )

        add_up.defjvp(lambda primals, tangents: (add_up(*primals), in_jax(*tangents)))
        return add_up(field)


def _neighbour_sum(result: np.ndarray, field: np.ndarray, weights: np.ndarray) -> None:
    in_threads(lambda share: _add_up(result, field, weights, *share), share_out(len(field), field.size))


@compiled(fastmath={"contract"})
def _add_up(result: np.ndarray, field: np.ndarray, weights: np.ndarray, start: int, stop: int) -> None:
    """`weights` are by how far a neighbour lies off along each axis."""
    nz, ny, nx = field.shape
    # What the nine rows give to the voxels beside each x, with a zero at both ends.
    beside = np.zeros(nx + 2, field.dtype)
    for z in range(start, stop):
        for y in range(ny):
            result[z, y], beside[:] = 0, 0
            for other_z in range(max(z - 1, 0), min(z + 2, nz)):
                for other_y in range(max(y - 1, 0), min(y + 2, ny)):
                    level, aside = weights[abs(other_z - z), abs(other_y - y)]
                    for x in range(nx):
                        value = field[np.uintp(other_z), np.uintp(other_y), x]
                        result[np.uintp(z), np.uintp(y), x] += level * value
                        beside[x + 1] += aside * value
            for x in range(nx):
                result[np.uintp(z), np.uintp(y), x] += beside[x] + beside[x + 2]
