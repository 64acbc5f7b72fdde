"""Arrays split over a line of devices. JAX's partitioner divides all the work that is not spelt out here."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gmp_model import LinearOperator
from gmp_model.potts import Lattice
from inference.core.sharding import VOLUME_AXIS, Sharding
from inference.slabs.projector import AXIS, SLABS, SlabProjector


@dataclass(frozen=True, kw_only=True)
class HaloLattice(Lattice):
    """Each slab borrows the nearest slice of the slabs above and below it."""

    mesh: Mesh

    def neighbour_sum(self, field: Array) -> Array:
        def on_slab(slab: Array) -> Array:
            upwards = [(device, device + 1) for device in range(self.mesh.size - 1)]
            below = jax.lax.ppermute(slab[-1:], AXIS, upwards)
            above = jax.lax.ppermute(slab[:1], AXIS, [pair[::-1] for pair in upwards])
            return self._add_shifted(jnp.pad(jnp.concatenate([below, slab, above]), [(0, 0), (1, 1), (1, 1)]))

        return jax.shard_map(on_slab, mesh=self.mesh, in_specs=SLABS, out_specs=SLABS, check_vma=False)(field)


@dataclass(frozen=True)
class Slabs(Sharding):
    mesh: Mesh

    @classmethod
    def over_all_devices(cls) -> "Slabs":
        return cls(Mesh(sorted(jax.devices(), key=lambda device: device.process_index), (AXIS,)))

    def suits(self, operator: LinearOperator) -> bool:
        return operator.shape[0] % self.mesh.size == 0 and operator.data_shape[1] % self.mesh.size == 0

    def operator(self, operator: Any) -> LinearOperator:
        return SlabProjector(operator, self.mesh)

    def whole(self, operator: Any) -> LinearOperator:
        return operator.whole

    def lattice(self, lattice: Lattice) -> Lattice:
        return HaloLattice(lattice.shape, lattice.neighbourhood, lattice.axis_weights, mesh=self.mesh)

    def own_range(self, size: int) -> slice:
        own = [place for place, device in enumerate(self.mesh.devices) if device.process_index == jax.process_index()]
        return slice(own[0] * size // self.mesh.size, (own[-1] + 1) * size // self.mesh.size)

    def own_part(self, array: Any, axis: int) -> Any:
        return array[(slice(None),) * (3 + axis) + (self.own_range(array.shape[axis]),)]

    def place(self, part: Any, axis: int) -> Array:
        return jax.make_array_from_process_local_data(self._sharding(axis), np.asarray(part, jnp.result_type(float)))

    def fetch(self, array: Array, axis: int) -> np.ndarray:
        split = jax.jit(_same, out_shardings=self._sharding(axis, array.ndim))(array)
        shards = sorted(split.addressable_shards, key=lambda shard: shard.index[axis].start or 0)
        return np.concatenate([shard.data for shard in shards], axis) if len(shards) > 1 else np.asarray(shards[0].data)

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return jnp.zeros(shape, device=self._sharding(VOLUME_AXIS))

    def by_slabs(self, function: Callable[..., tuple[Any, Any]], *volumes: Any) -> tuple[Any, Any]:
        def on_slab(slabs: Any) -> tuple[Any, Any]:
            maps, sums = function(*slabs)
            return maps, jax.lax.psum(sums, AXIS)

        results = SLABS, PartitionSpec()
        return jax.shard_map(on_slab, mesh=self.mesh, in_specs=SLABS, out_specs=results, check_vma=False)(volumes)

    def own_path(self, path: Path) -> Path:
        return path.with_name(f"{path.name}.{jax.process_index()}-of-{jax.process_count()}")

    def total(self, value: Any) -> np.ndarray:
        # Sent as bytes, since JAX would round doubles to singles.
        doubles = np.array(value, float)
        gathered = multihost_utils.process_allgather(doubles.reshape(-1).view(np.uint8))
        return np.asarray(gathered).view(float).reshape(-1, *doubles.shape).sum(axis=0)

    def _sharding(self, axis: int, ndim: int = 3) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(*[None] * (ndim + axis), AXIS))


def _same(array: Array) -> Array:
    return array
