"""Several measurements of one object, such as scans at two energies, or the colours of a picture."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators.base import LinearOperator


class Channels(LinearOperator):
    """Operators on one grid, each of which sees a volume of its own. A model gives those volumes one field of labels.

    Its volumes have the shape `(channel, *grid)`. If the channels' data have one shape, they are stacked along a first
    axis. Otherwise they are flattened and put end to end. A model or a fit also takes them as a list.

    Args:
        operators: one for each channel.
    """

    operators: tuple[LinearOperator, ...]

    def __init__(self, operators: Sequence[LinearOperator]) -> None:
        is_listed = isinstance(operators, list | tuple) and len(operators) > 0
        if not is_listed or not all(isinstance(each, LinearOperator) for each in operators):
            raise InputError(f"Channels takes a list of operators, as in Channels([low, high]), not {operators!r:.60}.")
        if any(isinstance(each, Channels) or each.is_complex for each in operators):
            raise InputError("A channel cannot be Channels itself, or have complex data. List real operators.")
        if len(grids := dict.fromkeys(each.shape for each in operators)) > 1:
            listed = " and ".join(map(str, grids))
            raise InputError(f"The channels share their labels, but their grids are {listed}. Give them one shape.")
        sizes = [float(size) for each in operators if (size := getattr(each, "voxel_size", None)) is not None]
        if sizes and not math.isclose(min(sizes), max(sizes), rel_tol=1e-3):
            raise InputError(
                f"The channels share their labels, but their voxels are from {min(sizes):.4g} to {max(sizes):.4g} "
                "wide. Give them one voxel size."
            )
        self.operators, shapes = tuple(operators), [each.data_shape for each in operators]
        self.shape = (len(operators), *operators[0].shape)
        self.data_shape = (len(shapes), *shapes[0]) if len(set(shapes)) == 1 else (sum(map(math.prod, shapes)),)

    def forward(self, volume: ArrayLike) -> Array:
        return self.join([each.forward(part) for each, part in zip(self.operators, self._volume(volume), strict=True)])

    def adjoint(self, data: ArrayLike) -> Array:
        parts = zip(self.operators, self.split(self._data(data)), strict=True)
        return jnp.stack([each.adjoint(part) for each, part in parts])

    def forward_squared(self, volume: ArrayLike) -> Array:
        parts = zip(self.operators, self._volume(volume), strict=True)
        return self.join([each.forward_squared(part) for each, part in parts])

    def adjoint_squared(self, data: ArrayLike) -> Array:
        parts = zip(self.operators, self.split(self._data(data)), strict=True)
        return jnp.stack([each.adjoint_squared(part) for each, part in parts])

    def split(self, data: Any) -> list[Any]:
        """Each channel's part of `data`, in the shape that its own operator gives."""
        flat, shapes = data.reshape(-1), [each.data_shape for each in self.operators]
        ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
        return [flat[start:stop].reshape(shape) for (start, stop), shape in zip(ends, shapes, strict=True)]

    def join(self, parts: Sequence[Any]) -> Any:
        """The reverse of `split`. Each of the `parts` is broadcast to its channel's data, so it may be one number."""
        arrays: Any = jnp if any(isinstance(part, Array) for part in parts) else np
        flat = [
            arrays.broadcast_to(part, each.data_shape).ravel() for each, part in zip(self.operators, parts, strict=True)
        ]
        return arrays.concatenate(flat).reshape(self.data_shape)

    def to_sparse(self) -> sparse.csc_array:
        return sparse.csc_array(sparse.block_diag([each.to_sparse() for each in self.operators]))

    def count_entries(self) -> int:
        return sum(each.count_entries() for each in self.operators)


def unlisted(operator: LinearOperator, name: str, values: Any) -> Any:
    """`values` as one array, if they list an entry for each channel. Entries other than the data may be broadcast."""
    if not isinstance(operator, Channels) or values is None:
        return values
    count = len(operator.operators)
    if not isinstance(values, list | tuple) and (name == "data" or np.shape(values) != (count,)):
        return values
    if len(values) != count:
        raise InputError(f"{name} lists {len(values)} entries, but there are {count} channels. Give one for each.")
    parts = [part if checks.is_traced(part) else checks.real_array(name, part) for part in values]
    for number, (each, part) in enumerate(zip(operator.operators, parts, strict=True)):
        if name == "data":
            checks.same_shape(f"Channel {number}", part.shape, each.data_shape, "its operator gives data of shape")
        else:
            checks.broadcast(f"{name} of channel {number}", np.empty(part.shape, bool), each.data_shape)
    return operator.join(parts)
