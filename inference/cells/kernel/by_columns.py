"""Lays the linearised readings out for the sweep by columns, and reads back what it did."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model.instrument import BLUR_REACH
from gmp_model.operators._cpu.tiles import LANES, aligned_zeros, round_up
from gmp_model.operators.footprints import SHIFTED_VIEW
from inference.cells.kernel import columns, strips
from inference.cells.kernel.bands import Bands
from inference.cells.kernel.blur import FAINT_TAP, cut, reach_of, taps_of
from inference.cells.kernel.prior import Field, Visit
from inference.cells.kernel.shadows import CONE, Geometry
from inference.cells.kernel.strips import BLURRED_ROWS, HALO, ROWS, SLOPES
from inference.cells.traced import Linearised

# Each reach of the blur needs its own compiled kernel, so any blur but a wide one is given this reach.
_USUAL_REACH = 2
# In a cone, the overlap of cells along z is estimated from at least this many views.
_SAMPLED_VIEWS = 16
_floats = partial(aligned_zeros, dtype=np.float32)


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
        touched = (math.ceil(bands.heights[1] / parts) + 1 for parts in (geometry.factors[2], 1))
        counts = geometry.factors[2], classes, bands.span, 2 * reach + 1, *touched
        self._sizes = strips.Sizes(*((0,) * count for count in counts))
        deviations = () if linear.deviations is None else linear.deviations
        self._deviations = np.asarray(deviations, np.float32).ravel()
        self._deviations.flags.writeable = False

        margin, height = bands.span + reach, round_up(rows, ROWS) + 2 * HALO
        shape = views, width + 2 * margin, SLOPES + 2 * classes + bool(field.chances.size), height
        pixels = _floats(math.prod(shape))
        self._planes = pixels.reshape(shape)[:, margin : margin + width].transpose(2, 0, 3, 1)
        for plane, values in enumerate(_planes(linear, weights, lengths, self._taps, geometry.detector)):
            first = HALO if plane <= strips.CURVATURES else 0
            self._planes[plane, :, first : first + rows] = self._oriented(np.asarray(values))
        by_row = _floats(2 * (2 * reach + 1) * height).reshape(2, -1, height)
        for tap, shares in enumerate(row_taps.T):
            by_row[0, tap, :rows] = by_row[1, tap, HALO + tap - reach :][:rows] = shares
        self._table = strips.Table(
            pixels,
            geometry.detector,
            margin,
            height,
            shape[2] * height,
            np.pad(column_taps, [(margin, margin), (0, 0)]).ravel(),
            by_row.ravel(),
            _autocorrelation(column_taps, bands.span),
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
        table, (cone, scratch) = self._table._replace(views=views.ravel(), seen=seen), self._scratch(seen.size)
        return columns.sweep(self._sizes, table, cone, self._deviations, self._field, scratch, band, *rest)

    def _oriented(self, images: np.ndarray) -> np.ndarray:
        """From the detector's order of rows and columns to the beam's, or back. Only a scan with no blur differs."""
        return np.flip(images, tuple(np.flatnonzero(self._geometry.reversed) - 2))

    def _scratch(self, num_views: int) -> tuple[strips.Cone | None, columns.Scratch]:
        (side, classes, span, *_), bands, views = map(len, self._sizes), self._bands, round_up(num_views, LANES)
        lines, count, is_cone = side * side, (side * side + 2) * classes, self._geometry.kind == CONE
        by_lag = _autocorrelation(self._taps[0], HALO + 1)
        # Beyond this, what the ringing of a narrow blur adds is too faint to count.
        lags = int(np.flatnonzero(np.abs(by_lag) > FAINT_TAP / 10)[-1]) + 1
        levels, cone = ROWS, None
        along = _floats(lags * levels)
        along[:] = by_lag[:lags].repeat(levels)
        if is_cone:
            levels, lags = round_up(bands.depth * side, ROWS), math.ceil(lags * side / bands.heights[0]) + 1
            along, overlaps = _floats((lags + 1) * levels), _floats(2 * strips.LAGS).reshape(2, -1)
            overlaps[0, : 2 * HALO + 1] = np.concatenate([by_lag[:0:-1], by_lag])
            overlaps[1] = np.cumsum(overlaps[0]) - overlaps[0]
            cone = strips.Cone(
                overlaps.ravel(),
                bands.depth * side,
                max(num_views // _SAMPLED_VIEWS, 1),
                _floats((lines + 2) * strips.EDGES * views),
                _floats(LANES * count * ROWS),
                np.zeros(LANES + 2 * count * levels + 2, np.int32),
            )
        column = strips.Column(
            levels=levels,
            lags=lags,
            found=_floats(count * levels),
            moved=_floats(count * levels),
            across=_floats(lines * lines * levels),
            along=along,
            windows=aligned_zeros(2 * views, np.int32),
            weights=_floats((lines + 2) * span * views),
            overlaps=_floats((lines * lines + 1) * views),
            precisions=_floats(LANES * levels),
            gathered=_floats(LANES * span * BLURRED_ROWS),
            scattered=_floats((LANES * span + 1) * BLURRED_ROWS),
            work=_floats(max(2 * classes * span * ROWS, (lines + 2) * strips.EDGES * LANES)),
        )
        visit = Visit(np.zeros(bands.depth * side, np.uint8), np.zeros(classes + 1), np.zeros(classes + 1))
        return cone, columns.Scratch(column, self._nearby(), visit, _floats(levels), _floats(levels * lines))

    def _nearby(self) -> columns.Nearby:
        field, side, classes = self._field, len(self._sizes.side), len(self._sizes.classes)
        length, padded = round_up(self._bands.depth * side + 2, ROWS), np.multiply(self._geometry.grid, side) + 2
        z, y, x = np.array(np.unravel_index(field.steps + np.ravel_multi_index((1, 1, 1), padded), padded)) - 1
        steps = (x * (side + 2) + y) * length + z
        return columns.Nearby(
            length,
            steps,
            field.weights.astype(np.float32),
            float(field.weights[steps == 1].sum()),
            _floats(((classes + 2) * (side + 2) ** 2 + 1) * length),
            _floats((classes + 1) * length),
        )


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


def _autocorrelation(taps: np.ndarray, count: int) -> np.ndarray:
    """The blur's autocorrelation in the middle of the detector, scaled to one at lag zero."""
    own = taps[len(taps) // 2]
    return np.pad(np.correlate(own, own, "full")[own.size - 1 :] / (own @ own), (0, count))[:count]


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
    return spread(squares * of_paths)[0].reshape(slopes.shape[:-1])


def _by_squares(values: Any, taps: Any) -> Any:
    """For each pixel, the sum over those that it is blurred into, by the squares of their shares."""
    (_, rows, width), (row_taps, column_taps), count = values.shape, taps, taps[0].shape[1]
    padded = jnp.pad(values, [(0, 0), (count // 2,) * 2, (0, 0)])
    values = sum(row_taps[:, tap, None] ** 2 * padded[:, tap : tap + rows] for tap in range(count))
    padded = jnp.pad(jax.lax.optimization_barrier(values), [(0, 0), (0, 0), (count // 2,) * 2])
    return sum(column_taps[:, tap] ** 2 * padded[..., tap : tap + width] for tap in range(count))
