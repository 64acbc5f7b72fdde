"""The part's envelope: all that a ball cannot reach from the air around it. It is a closing with its holes filled."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gmp_model.checks import real_number
from gmp_model.lazy import slabs
from inference.results.grid import voxel_spacing
from inference.results.measuring.draws import air_of, mean_share
from inference.results.measuring.geometry import edge_points, with_halo
from inference.results.result import Result

# The ball rolls on a grid that is merged until it has no more voxels than this.
_MOST_VOXELS = 2**21
# The ball's diameter over the grid's width, unless the user gives it.
_USUAL_MOUTH = 0.1
# A stack of so few slices has no top and bottom of its own.
_FEW_SLICES = 4


class Envelope(NamedTuple):
    shape: tuple[int, ...]
    bits: np.ndarray
    """Whether each voxel is outside, packed plane by plane."""
    surface: np.ndarray
    """Points on it, as rows of indices."""
    mouth: float

    def is_outside(self, planes: slice) -> np.ndarray:
        bits = np.unpackbits(self.bits[planes], axis=1, count=math.prod(self.shape[1:]))
        return bits.view(bool).reshape(-1, *self.shape[1:])


def long_axes(shape: tuple[int, ...]) -> list[int]:
    """Those whose ends are faces of the sample."""
    return [axis for axis, size in enumerate(shape) if size > _FEW_SLICES]


def find_envelope(result: Result, mouth: float | None) -> Envelope:
    """`mouth` is the ball's diameter."""
    shape, spacing, air = result.shape, np.array(voxel_spacing(result)[0], float), [air_of(result)]
    if mouth is None:
        mouth = _USUAL_MOUTH * float(np.max((spacing * shape)[-2:]))
    elif mouth != 0:
        mouth = real_number("mouth", mouth, above=0)
    factor = math.ceil((math.prod(shape) / _MOST_VOXELS) ** (1 / len(shape)))
    is_air, lined = _merged_air(result, factor)
    reached = _reached(is_air, _outer_faces(shape, lined), mouth / 2, factor * spacing)

    # Merged voxels stop short of the surface, and the ball leaves the grid's own roughness.
    steps, bits, points = max(len(shape) * (factor - 1), 1), [], []
    for planes in slabs(shape, 4 * steps):
        seen, own = with_halo(planes, steps + 1, shape[0])
        share = mean_share(result, air, (seen,))
        is_outside = reached[np.ix_(np.arange(shape[0])[seen] // factor, *(np.arange(n) // factor for n in shape[1:]))]
        is_outside = ndimage.binary_dilation(is_outside, iterations=steps, mask=share > 0.5)
        bits.append(np.packbits(is_outside[own].reshape(planes.stop - planes.start, -1), axis=1))
        points.append(edge_points(is_outside, share, own) + seen.start * np.eye(len(shape))[0])
    return Envelope(shape, np.concatenate(bits), np.concatenate(points), mouth)


def _merged_air(result: Result, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """Which blocks of voxels are all air, and the share of each face that air lines, as (axis, end)."""
    shape, parts, lined = result.shape, [], np.zeros((len(result.shape), 2))
    for blocks in slabs((-(-shape[0] // factor), factor, *shape[1:])):
        is_air = mean_share(result, [air_of(result)], (slice(factor * blocks.start, factor * blocks.stop),)) > 0.5
        lined[0] = is_air[0].sum() if blocks.start == 0 else lined[0, 0], is_air[-1].sum()
        for axis in range(1, len(shape)):
            lined[axis] += is_air.take(0, axis).sum(), is_air.take(-1, axis).sum()
        for axis, size in enumerate(is_air.shape if factor > 1 else ()):
            is_air = np.logical_and.reduceat(is_air, np.arange(0, size, factor), axis)
        parts.append(is_air)
    return np.concatenate(parts), lined * np.array(shape)[:, None] / math.prod(shape)


def _outer_faces(shape: tuple[int, ...], lined: np.ndarray) -> np.ndarray:
    """Air lies around the part beyond a face that it all but covers, and beyond all sides if it lines most of them."""
    is_outer = (lined > 0.9) & np.isin(range(len(shape)), long_axes(shape))[:, None] & (len(shape) > 1)
    is_outer[-2:] |= np.average(lined[-2:].mean(axis=1), weights=1 / np.array(shape[-2:])) > 2 / 3
    return is_outer


def _reached(is_air: np.ndarray, is_outer: np.ndarray, radius: float, spacing: np.ndarray) -> np.ndarray:
    if not is_outer.any() or is_air.all():
        return is_air & is_outer.any()
    # Room for the ball beyond each outer face.
    margins = is_outer * np.minimum(np.ceil(radius / spacing).astype(int) + 1, is_air.shape)[:, None]
    inner = tuple(slice(before, before + size) for (before, _), size in zip(margins, is_air.shape, strict=True))
    numbers = ndimage.label(
        ndimage.distance_transform_edt(np.pad(is_air, margins, constant_values=True), spacing) > radius
    )[0]
    beyond = numbers.copy()
    beyond[inner] = 0
    is_centre = np.isin(numbers, np.unique(beyond[beyond > 0]))
    if not is_centre.any():
        return np.zeros_like(is_air)
    return (ndimage.distance_transform_edt(~is_centre, spacing)[inner] <= radius) & is_air
