"""Voxel-by-voxel work in blocks that fit the cache. On a whole volume, XLA keeps dozens of temporaries."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from inference.core.problem import Problem

# 64 kB an array, so that the temporaries of a block stay in a core's own cache.
_BLOCK_VOXELS = 2**14


def blockwise(problem: Problem, function: Callable[..., tuple[Any, Any]], *volumes: Any) -> tuple[Any, Any]:
    """`function(*volumes)`, which treats voxels apart and returns (volumes, sums over voxels). All are pytrees."""

    def on_slab(*slabs: Any) -> tuple[Any, Any]:
        first = jax.tree.leaves(slabs)[0]
        if first.size <= 4 * _BLOCK_VOXELS:
            return function(*slabs)
        # Slices need no reshape, which would slow down whatever XLA fuses it with.
        if not (first.ndim == 3 and _BLOCK_VOXELS // 4 <= first.size // len(first) <= 4 * _BLOCK_VOXELS):
            size = next(size for size in range(_BLOCK_VOXELS, 0, -1) if first.size % size == 0)
            slabs = jax.tree.map(lambda slab: slab.reshape(-1, size), slabs)
        maps, sums = jax.lax.map(lambda block: function(*block), slabs)
        maps = jax.tree.map(lambda blocks: blocks.reshape(first.shape), maps)
        return maps, jax.tree.map(lambda parts: jnp.sum(parts, axis=0), sums)

    return problem.slicewise(on_slab, *volumes)
