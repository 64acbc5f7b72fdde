"""Synthetic objects of a few materials, in 2D and 3D."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gmp_model import checks
from gmp_model.errors import InputError

# An inclusion is left out if this many attempts find no room for it.
_PLACEMENT_TRIES = 200
# Leaves room in single precision for the sum along a ray.
_LARGEST = 1e30


class Phantom(NamedTuple):
    """A true `volume`, and the `labels` of its voxels."""

    volume: np.ndarray
    labels: np.ndarray

    def coarsened(self, factor: int) -> "Phantom":
        """On a grid `factor` times coarser: each voxel is its block's mean, with its commonest label."""
        if any(size % factor for size in self.volume.shape):
            raise InputError(f"A phantom of shape {self.volume.shape} cannot be coarsened by {factor}. Use a divisor.")
        shares = [block_means(self.labels == k, factor) for k in range(self.labels.max() + 1)]
        return Phantom(block_means(self.volume, factor, None), np.argmax(shares, axis=0).astype(self.labels.dtype))


def block_means(array: np.ndarray, factor: int, dtype: Any = float) -> np.ndarray:
    """Over blocks of `factor` entries each way. A `dtype` of None keeps the array's precision."""
    blocks = [part for size in array.shape for part in (size // factor, factor)]
    return array.reshape(blocks).mean(axis=tuple(range(1, len(blocks), 2)), dtype=dtype)


def ellipses(
    shape: Sequence[int],
    *,
    levels: Sequence[float] = (0.0, 0.5, 1.0),
    class_std: float = 0.02,
    num_inclusions: int = 10,
    seed: int = 0,
) -> Phantom:
    """Separate ellipses, or ellipsoids, inside a large one.

    Args:
        shape: the grid.
        levels: the background has the first and the body the second. The inclusions take turns at the others and at
            the background's.
        class_std: the sd of the white texture within each material.
        num_inclusions: how many to place. One that finds no room is left out.
        seed: one seed gives the same shapes on a grid of any size.
    """
    shape = tuple(checks.whole_number("each size in shape", size, 1) for size in shape)
    if len(levels) < 2:
        raise InputError(f"A phantom needs at least two levels, a background and a body, not {levels!r}.")
    class_std = checks.real_number("class_std", class_std, least=0)
    if not (np.abs([*checks.real_array("levels", levels), class_std]) < _LARGEST).all():
        raise InputError(f"levels and class_std must be finite and below {_LARGEST:g}, not {levels} and {class_std}.")
    rng = np.random.default_rng(checks.whole_number("seed", seed, 0))
    axes = np.ix_(*[((np.arange(size) + 0.5) * 2 / size - 1).astype(np.float32) for size in shape])

    def inside(centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
        rotation, _ = np.linalg.qr(rng.normal(size=(len(shape), len(shape))))
        offsets = [axis - float(at) for axis, at in zip(axes, centre, strict=True)]
        along = (
            sum(float(part) * offset for part, offset in zip(row, offsets, strict=True))
            for row in rotation / radii[:, None]
        )
        return np.asarray(sum(distance**2 for distance in along)) <= 1

    body = rng.uniform(0.72, 0.92, len(shape))
    labels = inside(np.zeros(len(shape)), body).astype(np.int16)
    materials = [*range(2, len(levels)), 0]
    for index, (centre, radii) in enumerate(_place_inclusions(rng, len(shape), num_inclusions, body.min())):
        labels[inside(centre, radii)] = materials[index % len(materials)]

    texture = class_std * rng.standard_normal(shape, dtype=np.float32)
    return Phantom(np.asarray(levels, np.float32)[labels] + texture, labels)


def _place_inclusions(
    rng: np.random.Generator, ndim: int, count: int, room: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Centres and radii, largest first, of up to `count` ellipsoids that lie apart within radius `room`."""
    placed: list[tuple[np.ndarray, np.ndarray]] = []
    for size in np.geomspace(0.24, 0.05, count) * (1.0 if ndim < 3 else 1.3):
        for _ in range(_PLACEMENT_TRIES):
            centre = rng.uniform(-room, room, ndim)
            apart = all(np.linalg.norm(centre - other) > size + radii.max() + 0.02 for other, radii in placed)
            if apart and np.linalg.norm(centre) + size < room - 0.03:
                placed.append((centre, size * np.append(1, rng.uniform(0.45, 1, ndim - 1))))
                break
    return placed
