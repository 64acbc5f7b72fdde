"""How much memory a fit takes, so that one that cannot fit is refused at once."""

import math
from typing import Any

from gmp_model import InputError, LinearOperator

# What "auto" reaches on the usual object of three materials.
_CLASSES_TRIED = 5


def estimate_bytes(
    operator: LinearOperator, num_classes: Any, num_processes: int = 1, refining: bool = False, physics: bool = False
) -> int:
    """The peak of a default fit in float32: a bound on the peaks that `python -m benchmarks growth` measures."""
    num_classes = _CLASSES_TRIED if num_classes == "auto" else num_classes
    voxels, readings = math.prod(operator.shape), math.prod(operator.data_shape)
    if physics:
        return (220 + 50 * num_classes) * voxels + (200 + 30 * num_classes) * readings + 2**30
    return ((64 + 16 * num_classes) * voxels + 32 * readings) * (3 if refining else 1) // num_processes + 2**30


def check_fits(
    operator: LinearOperator, num_classes: Any, num_processes: int = 1, refining: bool = False, physics: bool = False
) -> None:
    require(
        estimate_bytes(operator, num_classes, num_processes, refining, physics),
        f"Fitting {num_classes} classes on a grid of {operator.shape}",
        "Use a coarser grid, fewer slices or fewer classes.",
    )


def available_bytes() -> int:
    import psutil

    return int(psutil.virtual_memory().total)


def require(needed: int, work: str, remedy: str) -> None:
    if needed > (total := available_bytes()):
        raise InputError(
            f"{work} needs about {needed / 1e9:.0f} GB, but this machine has {total / 1e9:.0f} GB. {remedy}"
        )
