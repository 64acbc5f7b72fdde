"""The projector in plain JAX, one view at a time, for any device."""

import jax
import jax.numpy as jnp
from jax import Array

from gmp_model.operators.footprints import Beam, Layout, on_detector, overlap, shadow, shifted, slant
from gmp_model.operators.trapezoids import area_below, trapezoids

# In pixels: far above the rounding of a position, and far below anything that a calibration resolves.
_BORDER_WIDTH = 0.01


@jax.custom_jvp
def _overlap(low: Array, high: Array, pixel: Array) -> Array:
    return overlap(low, high, pixel)


@_overlap.defjvp
def _overlap_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """An edge on the border of two pixels counts half in each.

    Whole views have their edges there. Rounding would otherwise put the two sides of one edge in different pixels.
    """
    low, high, pixel = primals

    def inside(edge: Array) -> Array:
        begun, ended = (jnp.clip((edge - pixel - side) / _BORDER_WIDTH + 0.5, 0, 1) for side in (0, 1))
        return begun - ended

    return _overlap(*primals), inside(high) * tangents[1] - inside(low) * tangents[0]


def view_entries(layout: Layout, beam: Beam, direction: Array, for_slopes: bool = False) -> tuple[Array, Array]:
    """The pixels that each voxel touches in one view, and its entries there.

    In a cone both are (tap, voxel), with flat indices. Otherwise they are those of one slice and its row.
    `for_slopes` adds a pixel on each side, which a shadow that ends on its border is about to enter.
    """
    if layout.is_posed:
        return _posed_entries(layout, direction)
    (nz, ny, nx), (num_rows, num_columns) = layout.grid, layout.detector

    spare = int(for_slopes)
    column_taps, row_taps = layout.column_taps + 2 * spare, layout.row_taps and layout.row_taps + 2 * spare

    def upto(count: int, trailing: int) -> Array:
        return jnp.arange(count, dtype=direction.dtype).reshape(-1, *[1] * trailing)

    x, y = upto(nx, 0) - (nx - 1) / 2, (ny - 1) / 2 - upto(ny, 1)
    if len(direction) > 2:
        x, y, beam = x + direction[2], y + direction[3], shifted(beam, *direction[4:])
    middle, width, entries, scale = shadow(beam, direction[0], direction[1], x, y)
    left, width, base, step = on_detector(beam, middle, width, scale)
    row = jnp.zeros((), direction.dtype)
    if layout.row_taps:
        low = base + upto(nz, 2) * step
        row = jnp.floor(low) - spare + upto(row_taps, 3)
        entries = entries * _overlap(low, low + step, row)
        left = left + slant(beam) * (row + 0.5 - beam.orbit_row)
    column = jnp.floor(left) - spare + upto(column_taps, left.ndim)
    seen = (column >= 0) & (column < num_columns) & (row >= 0) & (row < num_rows)
    entries = jnp.where(seen, entries * _overlap(left, left + width, column), 0)
    pixels = jnp.where(seen, row.astype(jnp.int32) * num_columns + column.astype(jnp.int32), 0)
    taps = column_taps * max(row_taps, 1)
    return pixels.reshape(taps, -1), entries.reshape(taps, -1)


def _posed_entries(layout: Layout, pose: Array) -> tuple[Array, Array]:
    indices = jnp.indices(layout.grid, pose.dtype, sparse=True)
    z, y, x = (index - (size - 1) / 2 for index, size in zip(indices, layout.grid, strict=True))
    down, across, weight = trapezoids(pose, x, y, z, 1)

    def spread(trapezoid: tuple, taps: int, size: int) -> tuple[Array, Array]:
        pixels = jnp.floor(trapezoid[0]) + jnp.arange(taps, dtype=pose.dtype).reshape(-1, 1, 1, 1)
        areas = jnp.maximum(area_below(trapezoid, pixels + 1) - area_below(trapezoid, pixels), 0)
        return jnp.clip(pixels, 0, size - 1).astype(jnp.int32), jnp.where((pixels >= 0) & (pixels < size), areas, 0)

    rows, by_row = spread(down, layout.row_taps, layout.detector[0])
    columns, by_column = spread(across, layout.column_taps, layout.detector[1])
    shape = layout.row_taps * layout.column_taps, -1
    return (rows[:, None] * layout.detector[1] + columns).reshape(shape), (
        weight * by_row[:, None] * by_column
    ).reshape(shape)


def forward(
    volume: Array, beam: Array, directions: Array, layout: Layout, power: int, for_slopes: bool = False
) -> Array:
    num_rows, num_columns = layout.detector
    values = volume.reshape(-1, 1) if layout.row_taps else volume.reshape(num_rows, -1).T

    def project(direction: Array) -> Array:
        pixels, entries = view_entries(layout, Beam(*beam), direction, for_slopes)
        empty = jnp.zeros((num_rows * num_columns // values.shape[1], values.shape[1]), volume.dtype)
        return empty.at[pixels].add(entries[..., None] ** power * values).T.reshape(layout.detector)

    return jax.lax.map(jax.checkpoint(project), directions)


def adjoint(data: Array, beam: Array, directions: Array, layout: Layout, power: int, for_slopes: bool = False) -> Array:
    def add_view(total: Array, view: tuple[Array, Array]) -> tuple[Array, None]:
        image, direction = view
        pixels, entries = view_entries(layout, Beam(*beam), direction, for_slopes)
        values = image.reshape(-1, 1) if layout.row_taps else image.T
        return total + sum(entries[..., None] ** power * values[pixels]), None

    nz, ny, nx = layout.grid
    empty = jnp.zeros((nz * ny * nx, 1) if layout.row_taps else (ny * nx, nz), data.dtype)
    return jax.lax.scan(jax.checkpoint(add_view), empty, (data, directions))[0].T.reshape(layout.grid)
