"""Lays the linearised readings out for the sweep by columns, and reads back what it did."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gmp_model.instrument import BLUR_REACH
from gmp_model.operators._cpu.native import in_threads, share_out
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
# The table is filled and read in blocks of views with about so many readings, which stay in the second cache.
_BLOCK = 2**15


class ByColumns:
    """For some sweeps under one linearisation. `paths` are the labels' own, and `finish` brings them up to date."""

    def __init__(
        self, geometry: Geometry, bands: Bands, field: Field, linear: Linearised, weights: np.ndarray, lengths: Any,
        paths: np.ndarray,
    ) -> None:  # fmt: skip
        self.phases, self._geometry, self._bands, self._field = bands.phases, geometry, bands, field
        (views, rows, width), classes, self._paths = geometry.detector, field.log_weights.size, paths
        self._taps = row_taps, column_taps = _taps(linear, rows, width)
        self._linear, reach = linear, row_taps.shape[1] // 2
        self._lengths = np.broadcast_to(lengths, geometry.detector)
        self._sizes = sizes_of(geometry, bands, classes, 2 * reach + 1)
        deviations = () if linear.deviations is None else linear.deviations
        self._deviations = np.asarray(deviations, np.float32).ravel()
        self._deviations.flags.writeable = False

        margin, guard = bands.span + 2 * reach, HALO * (geometry.kind == CONE)
        height = round_up(max(rows + 2 * guard, ROWS), LANES if guard else ROWS) + 2 * HALO
        shape = views, width + 2 * margin, SLOPES + 2 * classes + bool(field.chances.size), height
        pixels = floats(math.prod(shape))
        self._planes = pixels.reshape(shape)[:, margin : margin + width, :, guard:].transpose(2, 0, 3, 1)
        self._for_blocks(partial(self._lay_out, weights))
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
        variances = np.empty(self._geometry.detector, np.float32) if self._field.chances.size else None
        self._for_blocks(partial(self._read_back, variances))
        return 0 if variances is None else variances

    def _for_blocks(self, work: Callable[[slice], None]) -> None:
        views, rows, width = self._geometry.detector
        count = max(_BLOCK // (rows * width), 1)
        blocks = [slice(first, first + count) for first in range(0, views, count)]

        def work_on(share: tuple[int, int]) -> None:
            for block in blocks[slice(*share)]:
                work(block)

        in_threads(work_on, share_out(len(blocks), views * rows * width))

    def _lay_out(self, weights: np.ndarray, views: slice) -> None:
        linear, rows = self._linear, self._geometry.detector[1]
        gains, slopes = self._of(linear.gains, views), self._of(linear.slopes, views, -1)
        held, last = self._of(weights, views) * gains, slopes[..., -1]
        curvatures, slope = held * gains, last * self._lengths[views]
        # Where no light arrives, all the slopes vanish together.
        common = np.where(last == 0, 1, last)
        planes = [
            held * self._of(linear.residual, views),
            curvatures,
            slope**2 * _by_squares(curvatures, self._taps),
            slope,
        ]
        planes += [(slopes[..., k] - slopes[..., 0]) / common for k in range(1, slopes.shape[-1] - 1)]
        for plane, values in enumerate(planes):
            first = HALO if plane <= CURVATURES else 0
            self._planes[plane, views, first : first + rows] = self._oriented(values)

    def _read_back(self, variances: np.ndarray | None, views: slice) -> None:
        classes, (_, rows, width), margin = len(self._sizes.classes), self._geometry.detector, self._geometry.margin
        changes = np.ascontiguousarray(self._oriented(self._planes[SLOPES + classes :, views, :rows]))
        paths = self._paths[views, :, margin : margin + width]
        paths[..., classes] += changes[0]
        for k in range(1, classes):
            paths[..., k] += changes[k]
            paths[..., 0] -= changes[k]
        if variances is not None:
            slope = self._of(self._linear.slopes, views, -1)[..., -1] * self._lengths[views]
            # Rounding can leave a variance just below zero.
            variances[views] = _by_squares(slope**2 * np.maximum(changes[classes], 0), self._taps, True)

    def _of(self, readings: Any, views: slice, *further: int) -> np.ndarray:
        return np.asarray(readings).reshape(*self._geometry.detector, *further)[views]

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


def _by_squares(values: np.ndarray, taps: tuple[np.ndarray, np.ndarray], is_spread: bool = False) -> np.ndarray:
    """For each pixel, the sum over those that it is blurred into, by the squares of their shares.

    If the variances are to be spread, this is its transpose.
    """
    for axis, shares in zip((1, 2), taps, strict=True):
        size, reach, along = len(shares), shares.shape[1] // 2, np.moveaxis(values, axis, -1)
        summed = along * shares[:, reach] ** 2
        for step in range(1, min(reach + 1, size)):
            lower, upper = slice(None, -step), slice(step, None)
            for sources, targets, tap in ((lower, upper, reach + step), (upper, lower, reach - step)):
                taker, giver = (targets, sources) if is_spread else (sources, targets)
                summed[..., taker] += along[..., giver] * shares[sources, tap] ** 2
        values = np.moveaxis(summed, -1, axis)
    return values
