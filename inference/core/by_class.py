"""One array a class, with arithmetic that runs class by class.

XLA compiles this to single passes over the voxels, several times faster than it does with a class axis.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def _classwise(function: Callable[[Any, Any], Array]) -> Callable[["ByClass", Any], "ByClass"]:
    def apply(self: "ByClass", other: Any) -> "ByClass":
        others = other.parts if isinstance(other, ByClass) else [other] * len(self.parts)
        return ByClass(map(function, self.parts, others))

    return apply


@jax.tree_util.register_pytree_node_class
class ByClass:
    """`ByClass(array)` splits the first axis. In arithmetic, a plain array is the same for every class."""

    def __init__(self, parts: Iterable[Any]) -> None:
        self.parts = tuple(parts)

    __add__ = __radd__ = _classwise(operator.add)
    __mul__ = __rmul__ = _classwise(operator.mul)
    __sub__, __rsub__ = _classwise(operator.sub), _classwise(lambda own, other: other - own)
    __truediv__ = _classwise(operator.truediv)
    __rtruediv__ = _classwise(lambda own, other: other / own)
    __pow__ = _classwise(operator.pow)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.parts)

    def map(self, function: Callable[..., Array], *others: "ByClass") -> "ByClass":
        return ByClass(map(function, self, *others))

    def over_classes(self) -> Array:
        """The sum for each voxel."""
        return sum(self.parts[1:], start=self.parts[0])

    def over_voxels(self) -> Array:
        """The sum for each class."""
        return jnp.stack([jnp.sum(part) for part in self])

    def total(self) -> Array:
        return jnp.sum(self.over_classes())

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return self.parts, None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Iterable[Any]) -> "ByClass":
        return cls(parts)
