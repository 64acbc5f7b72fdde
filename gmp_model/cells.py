"""The cells on which a model with physics puts its labels: a grid finer than the voxels, so that edges can cut them."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model.operators import ConeBeam, LinearOperator, Projector, VectorBeam
from gmp_model.operators.window import Window

USUAL_CELLS = 2
"""The cells along each side of a voxel, unless the user or the fit chooses another number."""
# A stack of so few slices, each with its own detector row, says nothing of what lies within a slice's thickness.
_FEW_SLICES = 4


@dataclass(frozen=True)
class Cells:
    """The voxels of `grid`, each split into `factors` cells along its axes."""

    grid: tuple[int, ...]
    factors: tuple[int, ...]

    @classmethod
    def of(cls, operator: LinearOperator, side: int) -> "Cells":
        shape = operator.shape
        if isinstance(operator, Window):
            return cls(shape, cls.of(operator.whole, side).factors)
        if not isinstance(operator, Projector | VectorBeam):
            return cls(shape, tuple(side if size > 1 else 1 for size in shape))
        is_thin = len(shape) == 3 and shape[0] <= _FEW_SLICES and not isinstance(operator, ConeBeam | VectorBeam)
        return cls(shape, (1, side, side) if is_thin else (side,) * len(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size * factor for size, factor in zip(self.grid, self.factors, strict=True))

    @property
    def count(self) -> int:
        """How many cells a voxel has."""
        return math.prod(self.factors)

    def repeated(self, values: Any) -> Any:
        """Each voxel's value for all its cells. Further axes may follow the grid's."""
        for axis, factor in enumerate(self.factors):
            values = values.repeat(factor, axis)
        return values

    def sums(self, values: Any) -> Any:
        """The sum over each voxel's cells, for NumPy or JAX. Further axes may follow the grid's."""
        for axis, factor in enumerate(self.factors):
            parts = [values[(slice(None),) * axis + (slice(first, None, factor),)] for first in range(factor)]
            values = sum(parts[1:], start=parts[0])
        return values

    def shares(self, labels: np.ndarray, num_classes: int) -> np.ndarray:
        """The partial-volume fractions of these labels of the cells, with the class axis last."""
        counts = [self.sums((labels == k).astype(np.int16)) for k in range(num_classes)]
        return np.stack(counts, axis=-1) / np.float32(self.count)

    def project(self, operator: LinearOperator, values: Any) -> Array:
        """The data of `values` on the cells. In CT each cell casts its own shadow; other operators see voxel means."""
        values = values.astype(jnp.result_type(float))
        if not isinstance(operator, Projector | VectorBeam) or self.count == 1:
            return operator.forward(self.sums(values) / self.count)
        if len(self.grid) == 3 and not isinstance(operator, ConeBeam | VectorBeam):
            values = Cells(self.grid, (self.factors[0], 1, 1)).sums(values) / self.factors[0]
        return operator.replace(shape=values.shape, voxel_size=operator.voxel_size / self.factors[-1]).forward(values)
