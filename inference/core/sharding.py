"""How a problem's arrays are sharded. This base class keeps them whole, and `inference.slabs` spreads them out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model import ConeBeam, FanBeam, LinearOperator, ParallelBeam
from gmp_model.operators.ct.fixed import FixedProjector
from gmp_model.potts import Lattice
from inference.core.neighbours import VolumeLattice

# A volume is split along z and data along their rows: third from last and second from last.
VOLUME_AXIS, DATA_AXIS = -3, -2
# Up to here XLA's own neighbour sums are quick, and spare a call into Numba.
_SMALL_VOLUME = 2**16


@dataclass(frozen=True)
class Sharding:
    def suits(self, operator: LinearOperator) -> bool:
        return True

    def operator(self, operator: LinearOperator) -> LinearOperator:
        """The operator that acts on arrays held this way."""
        return FixedProjector(operator) if type(operator) in (ParallelBeam, FanBeam, ConeBeam) else operator  # type: ignore[arg-type]

    def whole(self, operator: LinearOperator) -> LinearOperator:
        """The reverse of `operator`."""
        return operator.source if isinstance(operator, FixedProjector) else operator

    def lattice(self, lattice: Lattice) -> Lattice:
        is_volume = len(lattice.shape) == 3 and math.prod(lattice.shape) > _SMALL_VOLUME
        return VolumeLattice(lattice.shape, lattice.neighbourhood, lattice.axis_weights) if is_volume else lattice

    def own_part(self, array: Any, axis: int) -> Any:
        """What this process needs of a whole array, which may be in a file."""
        return array

    def place(self, part: Any, axis: int) -> Array:
        """The whole array, given each process's part."""
        return jnp.asarray(part, float)

    def fetch(self, array: Array, axis: int) -> np.ndarray:
        """This process's part."""
        return np.asarray(array)

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return jnp.zeros(shape)

    def by_slabs(self, function: Callable[..., tuple[Any, Any]], *volumes: Any) -> tuple[Any, Any]:
        """Run a function that treats slices apart. It returns volumes, and sums over their voxels."""
        return function(*volumes)

    def own_path(self, path: Path) -> Path:
        """The name under which this process keeps its part of a file."""
        return path

    def total(self, value: Any) -> np.ndarray:
        """The sum over the processes."""
        return np.asarray(value)
