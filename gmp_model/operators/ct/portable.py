"""The projector in plain JAX, one view at a time, for any device."""

import jax
import jax.numpy as jnp
from jax import Array

from gmp_model.operators.footprints import Beam, Layout, on_detector, overlap, shadow, slant


def view_entries(layout: Layout, beam: Beam, direction: Array) -> tuple[Array, Array]:
    """The pixels that each voxel touches in one view, and its entries there.

    In a cone both are (tap, voxel), with flat indices. Otherwise they are those of one slice and its row.
    """
    (nz, ny, nx), (num_rows, num_columns) = layout.grid, layout.detector

    def upto(count: int, trailing: int) -> Array:
        return jnp.arange(count, dtype=direction.dtype).reshape(-1, *[1] * trailing)

    x, y = upto(nx, 0) - (nx - 1) / 2, (ny - 1) / 2 - upto(ny, 1)
    middle, width, entries, scale = shadow(beam, direction[0], direction[1], x, y)
    left, width, base, step = on_detector(beam, middle, width, scale)
    row = jnp.zeros((), direction.dtype)
    if layout.row_taps:
        low = base + upto(nz, 2) * step
        row = jnp.floor(low) + upto(layout.row_taps, 3)
        entries = entries * overlap(low, low + step, row)
        left = left + slant(beam) * (row + 0.5 - beam.orbit_row)
    column = jnp.floor(left) + upto(layout.column_taps, left.ndim)
    seen = (column >= 0) & (column < num_columns) & (row >= 0) & (row < num_rows)
    entries = jnp.where(seen, entries * overlap(left, left + width, column), 0)
    pixels = jnp.where(seen, row.astype(jnp.int32) * num_columns + column.astype(jnp.int32), 0)
    taps = layout.column_taps * max(layout.row_taps, 1)
    return pixels.reshape(taps, -1), entries.reshape(taps, -1)


def forward(volume: Array, beam: Array, directions: Array, layout: Layout, power: int) -> Array:
    num_rows, num_columns = layout.detector
    values = volume.reshape(-1, 1) if layout.row_taps else volume.reshape(num_rows, -1).T

    def project(direction: Array) -> Array:
        pixels, entries = view_entries(layout, Beam(*beam), direction)
        empty = jnp.zeros((num_rows * num_columns // values.shape[1], values.shape[1]), volume.dtype)
        return empty.at[pixels].add(entries[..., None] ** power * values).T.reshape(layout.detector)

    return jax.lax.map(project, directions)


def adjoint(data: Array, beam: Array, directions: Array, layout: Layout, power: int) -> Array:
    def add_view(total: Array, view: tuple[Array, Array]) -> tuple[Array, None]:
        image, direction = view
        pixels, entries = view_entries(layout, Beam(*beam), direction)
        values = image.reshape(-1, 1) if layout.row_taps else image.T
        return total + sum(entries[..., None] ** power * values[pixels]), None

    nz, ny, nx = layout.grid
    empty = jnp.zeros((nz * ny * nx, 1) if layout.row_taps else (ny * nx, nz), data.dtype)
    return jax.lax.scan(add_view, empty, (data, directions))[0].T.reshape(layout.grid)
