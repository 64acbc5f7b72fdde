"""The names of the axes, as xarray and ArviZ see them."""

from gmp_model import LinearOperator
from gmp_model.operators import Channels, Projector
from gmp_model.operators.window import unwrapped

# Not "label", which ArviZ keeps for itself, nor "class", which Python does.
CLASS_DIM = "material"
CHANNEL_DIM = "channel"


def volume_dims(ndim: int) -> tuple[str, ...]:
    return ("z", "y", "x")[-ndim:] if ndim <= 3 else tuple(f"axis_{axis}" for axis in range(ndim))


def data_dims(operator: LinearOperator) -> tuple[str, ...]:
    ndim = len(operator.data_shape)
    if isinstance(operator, Channels) and ndim > 1:
        return (CHANNEL_DIM, *data_dims(operator.operators[0]))
    if isinstance(unwrapped(operator)[0], Projector):
        return ("view", "column") if ndim == 2 else ("view", "row", "column")
    return ("measurement",) if ndim == 1 else tuple(f"data_{name}" for name in volume_dims(ndim))
