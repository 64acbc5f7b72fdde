"""A projector whose geometry is worked out once, for the many programs of a fit."""

from jax import Array
from jax.typing import ArrayLike
from scipy.sparse import csc_array

from gmp_model.operators.base import LinearOperator
from gmp_model.operators.ct.projector import Projector


class FixedProjector(LinearOperator):
    """It compiles faster than a `Projector`, which computes its geometry in each program so as to have gradients."""

    source: Projector
    """What it was made from. The products no longer follow its fields."""
    _geometry: tuple[Array, Array, Array]

    def __init__(self, source: Projector) -> None:
        self.shape, self.data_shape, self.source = source.shape, source.data_shape, source
        self._geometry = source._for_kernels(source._beam)

    def forward(self, volume: ArrayLike) -> Array:
        return self.source._forward(volume, 1, self._geometry)

    def adjoint(self, data: ArrayLike) -> Array:
        return self.source._adjoint(data, 1, self._geometry)

    def forward_squared(self, volume: ArrayLike) -> Array:
        return self.source._forward(volume, 2, self._geometry)

    def adjoint_squared(self, data: ArrayLike) -> Array:
        return self.source._adjoint(data, 2, self._geometry)

    def to_sparse(self) -> csc_array:
        return self.source.to_sparse()
