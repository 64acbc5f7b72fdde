"""Lays the linearised readings out for the sweep by columns, and reads back what it did."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gmp_model.instrument import BLUR_REACH
from gmp_model.operators._cpu.native import helped, in_threads, share_out
from gmp_model.operators._cpu.tiles import LANES, round_up
from gmp_model.operators.footprints import SHIFTED_VIEW
from inference.cells.kernel import columns, crew, tables
from inference.cells.kernel.bands import Bands
from inference.cells.kernel.blur import FAINT_TAP, autocorrelation, cut, reach_of, taps_of
from inference.cells.kernel.indexing import read_only
from inference.cells.kernel.prior import Field
from inference.cells.kernel.scratch import floats, new_scratch, sizes_of
from inference.cells.kernel.shadows import CONE, Geometry
from inference.cells.kernel.tile import HALO, ROWS, SLOPES, WIDEST_WINDOW, Table
from inference.cells.traced import Linearised

# Each reach of the blur needs its own compiled kernel, so any blur but a wide one is given this reach.
_USUAL_REACH = 2
# With fewer columns of voxels times views, a band is swept in some milliseconds, and gets no helpers.
_WORTH_HELPING = 2**18


class ByColumns:
    """For some sweeps under one linearisation. `paths` are the labels' own, and `finish` brings them up to date."""

    def __init__(
        self, geometry: Geometry, bands: Bands, field: Field, linear: Linearised, weights: np.ndarray, lengths: Any,
        paths: np.ndarray, memory: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        """The `memory` of an earlier one saves touching fresh memory, which takes longer than filling the table."""
        self.phases, self._geometry, self._bands, self._field = bands.phases, geometry, bands, field
        (views, rows, width), classes, self._paths = geometry.detector, field.log_weights.size, paths
        self._taps = row_taps, column_taps = _taps(linear, rows, width)
        reach, lengths = row_taps.shape[1] // 2, np.broadcast_to(lengths, geometry.detector)
        slopes, lengths = np.moveaxis(np.asarray(linear.slopes), -1, 0), lengths if lengths.strides[0] else lengths[0]
        readings = weights, linear.gains, linear.residual, slopes, lengths
        self._readings = tables.Readings._make(read_only(each, np.float32) for each in readings)
        self._sizes = sizes_of(geometry, bands, classes, 2 * reach + 1)
        self._deviations = read_only(() if linear.deviations is None else linear.deviations, np.float32)

        margin, guard = bands.span + 2 * reach, HALO * (geometry.kind == CONE)
        height = round_up(max(rows + 2 * guard, ROWS), LANES if guard else ROWS) + 2 * HALO
        shape = views, width + 2 * margin, SLOPES + 2 * classes + bool(field.chances.size), height
        size = math.prod(shape)
        self.memory = pixels = memory if memory is not None and memory.size == size else floats(size)
        self._variances, step = pixels.reshape(shape)[:, :, SLOPES + 2 * classes :], shape[2] * height
        # Only in a scan with no blur may the detector's order of rows or columns differ from the beam's.
        up, back = geometry.reversed
        first = (margin + back * (width - 1)) * step + guard + up * (rows - 1)
        steps = shape[1] * step, -1 if up else 1, -step if back else step
        self._places = tables.Places(geometry.detector, int(first), steps, height)
        self._for_views(partial(tables.lay_out, pixels, self._places, self._readings, *map(_squares, self._taps)))
        by_row = floats(2 * (2 * reach + 1) * height).reshape(2, -1, height)
        for tap, shares in enumerate(row_taps.T):
            by_row[0, tap, guard:][:rows] = by_row[1, 2 * reach - tap, guard + HALO + tap - reach :][:rows] = shares
        by_lag = autocorrelation(column_taps, 2 * WIDEST_WINDOW)
        self._table = Table(
            pixels,
            geometry.detector,
            margin,
            height,
            step,
            np.pad(column_taps, [(margin, margin), (0, 0)]).ravel(),
            by_row.ravel(),
            np.concatenate([by_lag[WIDEST_WINDOW:0:-1], by_lag]),
            geometry.beam,
            geometry.views,
            np.arange(views),
            geometry.grid,
        )

    def begin_sweep(self) -> None:
        self._variances[...] = 0

    def sweeper(self, threads: int = 1) -> Any:
        """A function of a band, a direction, a seed, the hints and the class means, which may use so many `threads`."""
        return partial(self._sweep, threads)

    def finish(self) -> Any:
        """Returns the variance of the blurred signal, under a mean field."""
        variances = np.empty(self._geometry.detector if self._field.chances.size else (0, 0, 0), np.float32)
        given = self._table.pixels, self._places, self._readings, *(_squares(each, True) for each in self._taps)
        self._for_views(partial(tables.read_back, *given, self._paths, self._geometry.margin, variances))
        return variances if variances.size else 0

    def _for_views(self, work: Callable[[int, int], None]) -> None:
        detector = self._geometry.detector
        in_threads(lambda share: work(*share), share_out(detector[0], math.prod(detector)))

    def _sweep(self, threads: int, band: tuple[int, int], *rest: Any) -> tuple[float, float, int]:
        seen = self._bands.views[band]
        views = self._geometry.views.reshape(SHIFTED_VIEW, -1)[:, np.pad(seen, (0, -seen.size % LANES), "edge")]
        table, is_cone = self._table._replace(views=views.ravel(), seen=seen), self._geometry.kind == CONE
        cone, scratch = new_scratch(self._sizes, self._bands, table, self._field, self._taps[0], is_cone)
        run = partial(columns.sweep, self._sizes, table, cone, self._deviations, self._field, scratch, band, *rest)
        parts = scratch.shared.gains.size
        threads = min(threads, parts) if math.prod(table.grid[1:]) * seen.size >= _WORTH_HELPING else 1
        with helped(run, itertools.pairwise(thread * parts // threads for thread in range(1, threads + 1))):
            try:
                return run((0, 0))
            finally:
                crew.dismiss(scratch.shared.board)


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


def _squares(taps: np.ndarray, is_spread: bool = False) -> np.ndarray:
    """(tap, pixel): the squared shares that a pixel gives its neighbours; or if `is_spread`, that they give it."""
    reach, squares = taps.shape[1] // 2, np.square(taps.T, dtype=np.float32, order="C")
    return np.array([np.roll(each, reach - tap) for tap, each in enumerate(squares[::-1])]) if is_spread else squares
