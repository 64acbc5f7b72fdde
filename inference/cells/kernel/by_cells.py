"""Lays the linearised readings out for the sweep that weighs each cell exactly."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model.instrument import BLUR_REACH
from gmp_model.operators._cpu.tiles import LANES, aligned_zeros, round_up
from inference.cells.kernel import sweeps
from inference.cells.kernel.blur import FAINT_TAP, cut, reach_of, taps_of
from inference.cells.kernel.changes import Patch, Readings
from inference.cells.kernel.layout import Layout
from inference.cells.kernel.prior import Field, Visit
from inference.cells.kernel.shadows import POSES, Shadows
from inference.cells.traced import Linearised


class ByCells:
    """For some sweeps under one linearisation, which change the labels' `paths` in place.

    With `is_whole`, no tap of the blur is left out.
    """

    def __init__(
        self, layout: Layout, field: Field, linear: Linearised, weights: np.ndarray, paths: np.ndarray, is_whole: bool
    ) -> None:
        self.phases, self._geometry, self._field = layout.phases, layout.geometry, field
        geometry, lengths = layout.geometry, np.asarray(layout.lengths, np.float32)[..., None]
        (row_span, span), detector = geometry.spans, geometry.detector
        gradients, curvatures, slopes = (
            np.array(each, np.float32).ravel()
            for each in _for_kernel(linear, weights, lengths, detector, geometry.margin, geometry.width)
        )
        whole = taps_of(np.asarray(linear.row_spread), detector[1], BLUR_REACH)
        rows = cut(whole, reach_of(whole, 0 if is_whole else FAINT_TAP))
        rows = rows * (whole.sum(axis=1) / rows.sum(axis=1))[:, None]
        reach = layout.column_reach
        columns = np.zeros((geometry.width, span + LANES * layout.vectors), np.float32)
        if geometry.margin:
            taps = taps_of(np.asarray(linear.column_spread), detector[2], reach)
            columns[geometry.margin : geometry.margin + detector[2], span : span + 2 * reach + 1] = taps
        self._readings = Readings(
            slopes,
            gradients,
            curvatures,
            np.zeros(gradients.size * bool(field.chances.size), np.float32),
            paths.ravel(),
            np.pad(rows, row_span).ravel(),
            columns.ravel(),
            (rows.shape[1] // 2, reach),
            layout.vectors,
            np.array(() if linear.deviations is None else linear.deviations, np.float32).ravel(),
            field.log_weights.size,
        )

    def begin_sweep(self) -> None:
        self._readings.variances[:] = 0

    def sweeper(self, threads: int = 1) -> Any:
        """A function of a band, a direction, a seed, the hints and the class means. It uses only one of the threads."""
        (views, *_), (row_span, span), readings = self._geometry.detector, self._geometry.spans, self._readings
        padded, vectors = round_up(views, LANES), views * readings.vectors * (row_span + 2 * readings.reaches[0])
        floats = partial(aligned_zeros, dtype=np.float32)
        scratch = sweeps.Scratch(
            Shadows(np.zeros(3 * padded, np.int32), floats(2 * row_span * span * padded)),
            Patch(floats(vectors * LANES), np.zeros(vectors, int), floats((row_span + 2) * LANES)),
            Visit(np.zeros(self._field.length, np.uint8), *(np.zeros(readings.num_classes + 1) for _ in range(2))),
        )
        return partial(
            sweeps.sweep, self._geometry, self._geometry.kind == POSES or None, readings, self._field, scratch
        )

    def finish(self) -> Any:
        """Returns the variance of the blurred signal, under a mean field."""
        geometry = self._geometry
        return self._readings.variances.reshape(-1, geometry.width)[:, geometry.margin :][:, : geometry.detector[2]]


@partial(jax.jit, static_argnames=("detector", "margin", "width"))
def _for_kernel(
    linear: Linearised, weights: Array, lengths: Array, detector: tuple[int, int, int], margin: int, width: int
) -> tuple[Array, Array, Array]:
    sides, held = [(0, 0), (0, 0), (margin, width - margin - detector[2])], weights * linear.gains
    gradients, curvatures = (
        jnp.pad((held * each).reshape(detector), sides) for each in (linear.residual, linear.gains)
    )
    return gradients, curvatures, jnp.pad(linear.slopes.reshape(*detector, -1) * lengths, [*sides, (0, 0)])
