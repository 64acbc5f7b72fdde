"""A projector whose volume is split into slabs and whose detector is split into bands of rows.

In parallel and fan beam, a slab is seen by its own band alone. In a cone it reaches nearby bands too, and only
those are exchanged.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from gmp_model import ConeBeam, LinearOperator, Projector

AXIS = "slab"
SLABS, BANDS = PartitionSpec(AXIS), PartitionSpec(None, AXIS)


class SlabProjector(LinearOperator):
    whole: Projector
    _first: Projector
    """From the first slab to the first band."""
    _mesh: Mesh = eqx.field(static=True)
    _reach: tuple[int, ...] = eqx.field(static=True)
    """How many places above its own lie the bands that see some slab."""

    def __init__(self, whole: Projector, mesh: Mesh) -> None:
        self.shape = whole.shape
        self.data_shape = whole.data_shape
        self.whole = whole
        self._mesh = mesh
        depth, height = whole.shape[0] // mesh.size, whole.data_shape[1] // mesh.size
        self._first, self._reach = whole.replace(shape=(depth, *whole.shape[1:])), (0,)
        if isinstance(whole, ConeBeam):
            z_offset = whole.z_offset - (whole.shape[0] - depth) / 2 * whole.voxel_size
            self._first = self._first.replace(num_rows=height, z_offset=z_offset)
            seen = (whole.rows_seeing(slab * depth, (slab + 1) * depth) for slab in range(mesh.size))
            self._reach = tuple(sorted({0} | {row // height - slab for slab, rows in enumerate(seen) for row in rows}))

    def forward(self, volume: ArrayLike) -> Array:
        return self._project("forward", volume)

    def adjoint(self, data: ArrayLike) -> Array:
        return self._back_project("adjoint", data)

    def forward_squared(self, volume: ArrayLike) -> Array:
        return self._project("forward_squared", volume)

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return self._back_project("adjoint_squared", data)

    def _project(self, product: str, volume: ArrayLike) -> Array:
        def part(first: Projector, slab: Array, offset: int) -> Array:
            return self._send(getattr(self._between(first, offset), product)(slab), offset)

        return self._add_up(part, SLABS, BANDS, volume)

    def _back_project(self, product: str, data: ArrayLike) -> Array:
        def part(first: Projector, band: Array, offset: int) -> Array:
            return getattr(self._between(first, offset), product)(self._send(band, -offset))

        return self._add_up(part, BANDS, SLABS, data)

    def _add_up(self, part: Callable[..., Array], given: PartitionSpec, result: PartitionSpec, values: Any) -> Array:
        def on_device(first: Projector, own: Array) -> Array:
            total = part(first, own, self._reach[0])
            for offset in self._reach[1:]:
                # One after another, so that only one part is held at a time.
                total, own = jax.lax.optimization_barrier((total, own))
                total += part(first, own, offset)
            return total

        mapped = jax.shard_map(
            on_device, mesh=self._mesh, in_specs=(PartitionSpec(), given), out_specs=result, check_vma=False
        )
        return mapped(self._first, jnp.asarray(values))

    def _between(self, first: Projector, offset: int) -> Projector:
        """From this device's slab to the band `offset` places above its own."""
        if not isinstance(first, ConeBeam):
            return first
        place = jax.lax.axis_index(AXIS)
        return first.shifted(place * first.shape[0], (place + offset) * first.num_rows)

    def _send(self, band: Array, offset: int) -> Array:
        """To the device `offset` places up. One that is sent nothing gets zeros."""
        places = range(self._mesh.size)
        pairs = [(place, place + offset) for place in places if place + offset in places]
        return jax.lax.ppermute(band, AXIS, pairs) if offset else band
