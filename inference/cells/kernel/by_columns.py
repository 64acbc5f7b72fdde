"""Lays the linearised readings out for the sweep by columns, and reads back what it did."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model.instrument import BLUR_REACH
from gmp_model.operators._cpu.tiles import LANES, round_up
from gmp_model.operators.footprints import SHIFTED_VIEW
from inference.cells.kernel import columns
from inference.cells.kernel.bands import Bands
from inference.cells.kernel.blur import FAINT_TAP, autocorrelation, cut, reach_of, taps_of
from inference.cells.kernel.prior import Field
from inference.cells.kernel.scratch import floats, new_scratch, sizes_of
from inference.cells.kernel.shadows import CONE, Geometry
from inference.cells.kernel.tile import CURVATURES, HALO, ROWS, SLOPES, WIDEST_WINDOW, Table
from inference.cells.traced import Linearised

# Each reach of the blur needs its own compiled kernel, so any blur but a wide one is given this reach.
_USUAL_REACH = 2


class ByColumns:
    """For some sweeps under one linearisation. `paths` are the labels' own, and `finish` brings them up to date."""

    def __init__(
        self, geometry: Geometry, bands: Bands, field: Field, linear: Linearised, weights: np.ndarray, lengths: Any,
        paths: np.ndarray,
    ) -> None:  # fmt: skip
        self.phases, self._geometry, self._bands, self._field = bands.phases, geometry, bands, field
        (views, rows, width), classes, self._paths = geometry.detector, field.log_weights.size, paths
        self._taps = row_taps, column_taps = _taps(linear, rows, width)
        self._linear, self._lengths, reach = linear, lengths, row_taps.shape[1] // 2
        self._sizes = sizes_of(geometry, bands, classes, 2 * reach + 1)
        deviations = () if linear.deviations is None else linear.deviations
        self._deviations = np.asarray(deviations, np.float32).ravel()
        self._deviations.flags.writeable = False

        margin, guard = bands.span + 2 * reach, HALO * (geometry.kind == CONE)
        height = round_up(max(rows + 2 * guard, ROWS), LANES if guard else ROWS) + 2 * HALO
        shape = views, width + 2 * margin, SLOPES + 2 * classes + bool(field.chances.size), height
        pixels = floats(math.prod(shape))
        self._planes = pixels.reshape(shape)[:, margin : margin + width, :, guard:].transpose(2, 0, 3, 1)
        for plane, values in enumerate(_planes(linear, weights, lengths, self._taps, geometry.detector)):
            first = HALO if plane <= CURVATURES else 0
            self._planes[plane, :, first : first + rows] = self._oriented(np.asarray(values))
        by_row = floats(2 * (2 * reach + 1) * height).reshape(2, -1, height)
        for tap, shares in enumerate(row_taps.T):
            by_row[0, tap, guard:][:rows] = by_row[1, 2 * reach - tap, guard + HALO + tap - reach :][:rows] = shares
        by_lag = autocorrelation(column_taps, 2 * WIDEST_WINDOW)
        self._table = Table(
            pixels,
            geometry.detector,
            margin,
            height,
            shape[2] * height,
            np.pad(column_taps, [(margin, margin), (0, 0)]).ravel(),
            by_row.ravel(),
            np.concatenate([by_lag[WIDEST_WINDOW:0:-1], by_lag]),
            geometry.beam,
            geometry.views,
            np.arange(views),
            geometry.grid,
        )

    def begin_sweep(self) -> None:
        self._planes[SLOPES + 2 * len(self._sizes.classes) :] = 0

    def sweeper(self) -> Any:
        """For one thread: a function of a band, a direction, a seed, the hints and the class means."""
        return self._sweep

    def finish(self) -> Any:
        """Returns the variance of the blurred signal, under a mean field."""
        classes, (_, rows, width), margin = len(self._sizes.classes), self._geometry.detector, self._geometry.margin
        changes = self._oriented(self._planes[SLOPES + classes :, :, :rows])
        paths = self._paths[:, :, margin : margin + width]
        for view, own in enumerate(paths):
            own[..., classes] += changes[0, view]
            for k in range(1, classes):
                own[..., k] += changes[k, view]
                own[..., 0] -= changes[k, view]
        if not self._field.chances.size:
            return 0
        return np.asarray(_variances(self._linear.slopes, self._lengths, self._taps, changes[classes]))

    def _sweep(self, band: tuple[int, int], *rest: Any) -> tuple[float, float, int]:
        seen = self._bands.views[band]
        views = self._geometry.views.reshape(SHIFTED_VIEW, -1)[:, np.pad(seen, (0, -seen.size % LANES), "edge")]
        table, is_cone = self._table._replace(views=views.ravel(), seen=seen), self._geometry.kind == CONE
        cone, scratch = new_scratch(self._sizes, self._bands, table, self._field, self._taps[0], is_cone)
        return columns.sweep(self._sizes, table, cone, self._deviations, self._field, scratch, band, *rest)

    def _oriented(self, images: np.ndarray) -> np.ndarray:
        """From the detector's order of rows and columns to the beam's, or back. Only a scan with no blur differs."""
        return np.flip(images, tuple(np.flatnonzero(self._geometry.reversed) - 2))


def _taps(linear: Linearised, rows: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The blur's taps across the rows and across the columns, cut to the same reach.

    The remaining taps are not scaled up to a sum of one, as that would add some per cent to every curvature.
    """
    row_taps = taps_of(np.asarray(linear.row_spread), rows, BLUR_REACH)
    column_taps = taps_of(np.asarray(linear.column_spread), width, BLUR_REACH)
    is_wide = max(reach_of(row_taps, FAINT_TAP), reach_of(column_taps, FAINT_TAP)) > _USUAL_REACH
    reach = BLUR_REACH if is_wide else _USUAL_REACH
    if linear.row_spread.shape[1] != rows and linear.column_spread.shape[1] != width:
        reach = 0
    return cut(row_taps, reach), cut(column_taps, reach)


@partial(jax.jit, static_argnames="detector")
def _planes(linear: Linearised, weights: Array, lengths: Array, taps: Any, detector: tuple[int, ...]) -> list[Array]:
    held, slopes = weights * linear.gains, linear.slopes.reshape(*detector, -1)
    gradients, curvatures = ((held * each).reshape(detector) for each in (linear.residual, linear.gains))
    # Where no light arrives, all the slopes vanish together.
    common = jnp.where(slopes[..., -1] == 0, 1, slopes[..., -1])
    relative = [(slopes[..., k] - slopes[..., 0]) / common for k in range(1, slopes.shape[-1] - 1)]
    slope = slopes[..., -1] * lengths
    return [gradients, curvatures, slope**2 * _by_squares(curvatures, taps), slope, *relative]


@jax.jit
def _variances(slopes: Array, lengths: Array, taps: Any, of_paths: Array) -> Array:
    squares = (slopes[..., -1].reshape(of_paths.shape) * lengths) ** 2
    spread = jax.linear_transpose(partial(_by_squares, taps=taps), squares)
    return spread(squares * jnp.maximum(of_paths, 0))[0].reshape(slopes.shape[:-1])


def _by_squares(values: Any, taps: Any) -> Any:
    """For each pixel, the sum over those that it is blurred into, by the squares of their shares."""
    (_, rows, width), (row_taps, column_taps), count = values.shape, taps, taps[0].shape[1]
    padded = jnp.pad(values, [(0, 0), (count // 2,) * 2, (0, 0)])
    values = sum(row_taps[:, tap, None] ** 2 * padded[:, tap : tap + rows] for tap in range(count))
    padded = jnp.pad(jax.lax.optimization_barrier(values), [(0, 0), (0, 0), (count // 2,) * 2])
    return sum(column_taps[:, tap] ** 2 * padded[..., tap : tap + width] for tap in range(count))
