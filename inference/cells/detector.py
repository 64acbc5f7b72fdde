"""The usual instrument with its derivatives, by the kernel in `kernel/readings.py`.

`gmp_model.instrument` declares the same formulas in JAX, and a test holds the two together. XLA compiles those anew for
each size of scan, which was half of a first fit's compiling, and its gradient is many times slower than this one.
"""

import math
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebvander
from scipy import ndimage

from gmp_model import instrument
from gmp_model.operators._cpu.native import in_threads, share_out
from gmp_model.operators._cpu.tiles import aligned_zeros
from inference.cells import fields as smooth
from inference.cells.kernel.indexing import read_only
from inference.cells.kernel.planes import TAPS, Broad, frame_of
from inference.cells.kernel.readings import Constants, Found, Given, planes_for, read_views
from inference.cells.state import Point, Setting, Sizes, named

# So many readings, with their temporaries, stay in a core's own cache.
_BLOCK = 2**13
# Along a row, a polynomial of this degree follows any halo of scattered light to within 1e-7.
_HALO_DEGREE = math.ceil(3 / min(instrument.SCATTER_WIDTHS))
_NO_SHIFT, _NO_BLUR = np.eye(3)[1], np.eye(TAPS)[[instrument.BLUR_REACH] * 2]


def suits(setting: Setting) -> bool:
    """The rarer parts of the instrument are left to JAX."""
    parts = dict(setting.sizes)
    is_rare = setting.light_floor is not None or smooth.has_motion(setting.fields)
    return not is_rare and ("hardening" not in parts or (setting.transmission and "blur_variance" in parts))


class Detector:
    """The instrument at these `parameters`. If it is not to be `spread`, it has no shift and no blur."""

    def __init__(self, setting: Setting, parameters: Any, is_spread: bool = True) -> None:
        self._setting, self._dtype, parts = setting, setting.unit.dtype, dict(setting.sizes)
        self._constants, self._slopes = _constants(
            *(tuple(np.ravel(each).tolist()) for each in (parameters, np.asarray(setting.cell_spread))),
            float(setting.unit),
            setting.sizes,
            self._dtype,
        )
        self._is_light = setting.transmission and "blur_variance" in parts
        self.is_spread = is_spread and ("axis_shift" in parts or "blur_variance" in parts)
        if not is_spread:
            self._constants = self._constants._replace(
                shift=_NO_SHIFT.astype(self._dtype), blur=_NO_BLUR.astype(self._dtype)
            )
        if not self._is_light:
            self._constants = self._constants._replace(scatter=np.zeros(0, self._dtype))

    def read(
        self, paths: Any, point: Point | None = None, *wanted: str, weights: Any = None, deviation: Any = None
    ) -> Found:
        """`left`, and the other parts of `Found` that are `wanted`, in the shape of the readings.

        With a `point`, whose offsets and air count, `left` has the residuals. A `deviation` replaces the last path.
        """
        paths, flat = np.asarray(paths), partial(read_only, dtype=self._dtype)
        shape, has_scatter = paths.shape[1:], bool(self._constants.scatter.size)
        views, rows, columns = shape[0], math.prod(shape[1:-1]), math.prod(shape[1:][-1:])
        blocks = math.ceil(views / max(_BLOCK // (rows * (columns + TAPS)), 1))
        frame = frame_of(math.ceil(views / blocks), rows, columns)
        blocks = math.ceil(views / frame.views)
        # The kernel checks no index.
        whole = partial(np.broadcast_to, shape=shape)
        measured = ((), (), ()) if point is None else self._measured(point, shape)
        last = whole(paths[-1] if deviation is None else deviation)
        inputs = map(flat, (paths, last, *measured, () if weights is None else whole(weights)))
        scatter = _scatter(rows, columns, frame.pitch * has_scatter, self._dtype)
        given = Given._make([*inputs, scatter, float(self._setting.unit), self._is_light])
        shapes = {"left": shape, "gains": shape, "slopes": paths.shape, "on_deviation": shape}
        arrays = [np.empty(own if name in ("left", *wanted) else 0, self._dtype) for name, own in shapes.items()]
        by_block = np.zeros((blocks, len(self._slopes.rates) * ("on_parameters" in wanted)))
        found, (own, size) = Found._make([*map(np.ravel, arrays), by_block]), planes_for(frame, self._constants)

        def work(share: tuple[int, int]) -> None:
            planes = aligned_zeros(size, self._dtype)
            read_views(frame, own, planes, self._constants, self._slopes, given, found, *share)

        # The blocks do not depend on the number of cores, and so neither do the sums.
        in_threads(work, share_out(blocks, 4 * paths[0].size))
        return Found._make([*arrays, by_block.sum(axis=0)])

    def spread(self, signal: np.ndarray) -> np.ndarray:
        """As `instrument.spread`."""
        signal = self.spread_along(-1, signal)
        return self.spread_along(-2, signal.swapaxes(-2, -1)).swapaxes(-2, -1) if signal.ndim > 2 else signal

    def spread_along(self, axis: int, signal: np.ndarray) -> np.ndarray:
        """Along the last axis of `signal`, as the detector spreads it across its rows (-2) or its columns (-1)."""
        shifted = ndimage.correlate1d(signal, self._constants.shift) if axis == -1 else signal
        return ndimage.correlate1d(shifted, self._constants.blur[axis])

    def _measured(self, point: Point, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        """The data, the detector's offsets and each view's air."""
        fields, data = self._setting.fields, np.asarray(self._setting.problem.data)
        scaled = point.scaled(fields, np)
        offsets, air = (smooth.total(fields, scaled, site, np) for site in ("offsets", "air"))
        return np.broadcast_to(data, shape), np.broadcast_to(offsets, shape[1:]), np.broadcast_to(air, shape[0])


@lru_cache(maxsize=4)
def _scatter(rows: int, columns: int, pitch: int, dtype: Any) -> Broad:
    """As `Given` holds it, for rows of this `pitch`. With zero it is empty."""
    if not pitch:
        return Broad._make(np.zeros((3, 0, 0, 0), dtype))
    margins = [(instrument.BLUR_REACH, pitch - columns - instrument.BLUR_REACH), (0, 0)]
    basis = np.linalg.qr(chebvander(np.linspace(-1, 1, columns), _HALO_DEGREE))[0]
    there = []
    for width in instrument.SCATTER_WIDTHS:
        down, across = instrument.scatter_matrices((1, rows, columns), width)
        there.append((down, np.pad(across.T @ basis, margins), np.pad(basis, margins).T))
    back = [(down.T, widening.T, narrowing.T) for down, narrowing, widening in there]
    return Broad._make(np.array(each, dtype, order="C") for each in zip(*there, *back, strict=True))


@lru_cache(maxsize=16)
def _constants(parameters: tuple, cell_spread: tuple, unit: float, sizes: Sizes, dtype: Any) -> tuple[Constants, ...]:
    """A chain comes back to the same parameters many times."""
    found = _declared(*(np.array(each, dtype) for each in (parameters, cell_spread, unit)), sizes)
    return tuple(Constants._make(np.array(part, dtype, order="C") for part in each) for each in found)


@partial(jax.jit, static_argnames="sizes")
def _declared(parameters: Array, cell_spread: Array, unit: Array, sizes: Sizes) -> tuple[Constants, Constants]:
    """By the declared formulas, and their slopes. One program serves scans of every size."""

    def at(parameters: Array) -> Constants:
        response = instrument.beyond_cells(named(sizes, parameters), cell_spread)
        means, rates, shares = response["means"], jnp.ones((1, 1)), jnp.ones(1)
        shift, blur = jnp.asarray(_NO_SHIFT), jnp.asarray(_NO_BLUR)
        if "hardening" in response:
            rates, shares = instrument.by_energy(response, means)
        if "axis_shift" in response:
            shift = instrument.shift_taps(response["axis_shift"])
        if "blur_variance" in response:
            taps = instrument.blur_taps(response["blur_variance"], response.get("fringes"))
            blur = blur.at[2 - len(taps) :].set(taps)
        rates = jnp.vstack(
            [unit * jnp.append(means, 1)[:, None] * rates, response.get("air_level", 0) - jnp.log(shares)]
        )
        return Constants(rates, shift, blur, response.get("scatter", jnp.zeros(0)))

    along = jax.vmap(lambda change: jax.jvp(at, [parameters], [change]), out_axes=(None, 0))
    return along(jnp.eye(parameters.size))
