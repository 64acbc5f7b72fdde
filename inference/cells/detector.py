"""The usual instrument in NumPy, with its derivatives, a few views at a time.

`gmp_model.instrument` declares the same formulas in JAX, and a test holds the two together. XLA compiles those anew for
each size of scan, which was half of a first fit's compiling, and its gradient is some times slower than this one.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model import instrument
from gmp_model.operators._cpu.filter_kernels import filter_slices
from gmp_model.operators._cpu.native import in_threads, share_out
from inference.cells import aperture
from inference.cells import fields as smooth
from inference.cells.state import Setting, Sizes, named

# So many readings, with their temporaries, stay in a core's own cache.
_BLOCK = 2**15


class Constants(NamedTuple):
    """All that the readings need of the parameters. A part that the model lacks is empty."""

    rates: Any
    """(path, energy): the line integral for a unit of each path."""
    shares: Any
    """Of the photons, by energy."""
    air: Any
    shift: Any
    blur: Any
    """The taps of the axis's shift, and (axis, tap) those of the blur."""
    scatter: Any
    """The share of the light at each width."""


def suits(setting: Setting) -> bool:
    """The rarer parts of the instrument are left to JAX."""
    parts = dict(setting.sizes)
    is_rare = setting.light_floor is not None or smooth.has_motion(setting.fields)
    return not is_rare and ("hardening" not in parts or (setting.transmission and "blur_variance" in parts))


class Detector:
    """The instrument at these `parameters`. The `slopes` of its `constants` have the parameters as their first axis."""

    def __init__(self, setting: Setting, parameters: Any) -> None:
        self.constants, self.slopes = _constants(
            *(tuple(np.ravel(each).tolist()) for each in (parameters, np.asarray(setting.cell_spread))),
            float(setting.unit),
            setting.sizes,
            setting.unit.dtype,
        )
        self.unit = self.constants.rates.dtype.type(setting.unit)
        self.is_light = bool(setting.transmission and self.constants.blur.size)
        self.has_scatter = bool(self.is_light and self.constants.scatter.size)

    def predict(self, paths: Any) -> np.ndarray:
        found = np.empty(paths.shape[1:], self.unit.dtype)
        self.for_each_block(paths, lambda views, block: np.copyto(found[views], block.readings))
        return found

    def for_each_block(self, paths: Any, work: Callable[[slice, "Block"], Any]) -> list[Any]:
        """What `work` returns for each run of views, on every core. The runs do not depend on the number of cores."""
        paths = np.asarray(paths)
        step = max(_BLOCK // paths[0, 0].size, 1)
        runs = [slice(first, first + step) for first in range(0, paths.shape[1], step)]
        found: list[Any] = [None] * len(runs)

        def work_on(share: tuple[int, int]) -> None:
            # A wild proposal may overflow, and is then rejected.
            with np.errstate(all="ignore"):
                for number in range(*share):
                    found[number] = work(runs[number], Block(self, paths[:, runs[number]]))

        in_threads(work_on, share_out(len(runs), 4 * paths[0].size))
        return found

    def spread(self, signal: np.ndarray) -> np.ndarray:
        """As `instrument.spread`."""
        return _filtered(_filtered(signal, self.constants.shift), *self.constants.blur)

    def spread_along(self, axis: int, signal: np.ndarray) -> np.ndarray:
        """Along the last axis of `signal`, as the detector spreads it across its rows (-2) or its columns (-1)."""
        shift, blur = self.constants.shift, self.constants.blur
        return _filtered(_filtered(signal, shift) if axis == -1 else signal, *blur[axis:][:1])


class Block:
    """The `readings` of some views, and what their derivatives need."""

    def __init__(self, detector: Detector, paths: np.ndarray) -> None:
        self.detector, constants = detector, detector.constants
        self._paths, self._shape = paths.reshape(len(paths), -1), paths.shape[1:]
        self._rates, self._shares = constants.rates, constants.shares
        if detector.is_light:
            self._by_energy = np.exp(-constants.rates.T @ self._paths)
            self._shares = constants.shares * np.exp(-constants.air)
            self._light = (self._shares @ self._by_energy).reshape(self._shape) + 1e-30
            self._logs, self._factor = np.log(self._light), np.empty_like(self._light)
            aperture.find_factors(_as_images(self._factor), _as_images(self._logs))
            self._arriving = self._light * self._factor
        else:
            self._arriving = (constants.rates[:, 0] @ self._paths).reshape(self._shape) + constants.air
        self._shifted = _filtered(self._arriving, constants.shift)
        self._detected = _filtered(self._shifted, *constants.blur)
        if detector.is_light:
            least = self._arriving / 4
            self._rings, self._direct = self._detected < least, np.maximum(self._detected, least)
            self._detected, self._kept = self._direct, 1 - constants.scatter.sum()
        if detector.has_scatter:
            self._halos = [_broadly(self._arriving, width) for width in instrument.SCATTER_WIDTHS]
            self._detected = self._kept * self._direct + sum(map(np.multiply, constants.scatter, self._halos))
        self.readings = np.log(self._detected) / -detector.unit if detector.is_light else self._detected / detector.unit

    @property
    def gains(self) -> np.ndarray:
        """How each reading follows its blurred signal."""
        if not self.detector.is_light:
            return np.full_like(self.readings, 1 / self.detector.unit)
        return ~self._rings * self._kept / (-self.detector.unit * self._detected)

    def slopes(self) -> np.ndarray:
        """(path, *readings): how the signal that arrives follows each path."""
        return self._to_paths(self._to_light(np.ones_like(self.readings)), slice(None))

    def deviation_slopes(self) -> np.ndarray:
        """How each reading would follow the last path, without the blur and with the aperture's gain held."""
        if self.detector.has_scatter:
            change, unblurred = self._to_paths(self._factor, -1), self._arriving
            return self._scattered(change) / (-self.detector.unit * self._scattered(unblurred))
        return self._to_paths(-1 / (self.detector.unit * self._light), -1)

    def to_deviation(self, pull: np.ndarray) -> np.ndarray:
        """The gradient of `sum(pull * readings)` for the last path."""
        return self._to_paths(self._to_light(self._to_signal(pull)[-1]), -1)

    def to_parameters(self, pull: np.ndarray) -> np.ndarray:
        """The gradient of `sum(pull * readings)` for the parameters."""
        constants, slopes = self.detector.constants, self.detector.slopes
        on_detected, on_shifted, on_arriving = self._to_signal(pull)
        on_light = self._to_light(on_arriving).ravel()
        if self.detector.is_light:
            on_rates = -self._shares * ((self._paths * on_light) @ self._by_energy.T)
            on_shares = self._by_energy @ on_light * np.exp(-constants.air)
            found = slopes.shares @ on_shares - slopes.air * (on_shares @ constants.shares)
        else:
            on_rates, found = self._paths @ on_light, slopes.air * on_light.sum()
        found = found + slopes.rates.reshape(len(found), -1) @ on_rates.ravel().astype(float)
        for place in np.flatnonzero(slopes.shift.any(axis=1)):
            found[place] += np.vdot(on_shifted, _filtered(self._arriving, slopes.shift[place]))
        for place, axis in np.argwhere(slopes.blur.any(axis=2)):
            taps = [slopes.blur[place, axis] if own == axis else each for own, each in enumerate(constants.blur)]
            found[place] += np.vdot(on_detected, _filtered(self._shifted, *taps))
        if self.detector.has_scatter:
            on_total = pull / (-self.detector.unit * self._detected)
            found += slopes.scatter @ [np.vdot(on_total, halo - self._direct) for halo in self._halos]
        return found

    def _to_signal(self, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Back through the read-out, the blur and the shift, with the gradient after each."""
        shift, on_detected = self.detector.constants.shift, pull * self.gains
        on_shifted = _filtered(on_detected, *self.detector.constants.blur)
        on_arriving = _filtered(on_shifted, shift[::-1].copy())
        if shift.size:
            # The pixel at each end also stands in for its missing neighbour.
            on_arriving[..., 0] += (shift[0] - shift[2]) * on_shifted[..., 0]
            on_arriving[..., -1] -= (shift[0] - shift[2]) * on_shifted[..., -1]
        if self.detector.is_light and self._rings.any():
            on_arriving = on_arriving - self._rings * pull * self._kept / (4 * self.detector.unit * self._detected)
        if self.detector.has_scatter:
            on_total = pull / (-self.detector.unit * self._detected)
            for share, width in zip(self.detector.constants.scatter, instrument.SCATTER_WIDTHS, strict=True):
                on_arriving = on_arriving + share * _broadly(on_total, width, is_adjoint=True)
        return on_detected, on_shifted, on_arriving

    def _scattered(self, light: np.ndarray) -> np.ndarray:
        halos = (_broadly(light, width) for width in instrument.SCATTER_WIDTHS)
        return self._kept * light + sum(map(np.multiply, self.detector.constants.scatter, halos))

    def _to_light(self, on_arriving: np.ndarray) -> np.ndarray:
        """Back through the aperture."""
        if not self.detector.is_light:
            return on_arriving
        on_logs = np.empty_like(self._light)
        aperture.pull_on_logs(*map(_as_images, (on_logs, self._logs, on_arriving * self._light)))
        return on_arriving * self._factor + on_logs / self._light

    def _to_paths(self, on_light: np.ndarray, which: Any) -> np.ndarray:
        rates = self._rates[which]
        slopes = -(rates * self._shares) @ self._by_energy if self.detector.is_light else rates
        return (slopes * on_light.ravel()).reshape(*rates.shape[:-1], *self._shape)


def _as_images(views: np.ndarray) -> np.ndarray:
    return views.reshape(len(views), -1, views.shape[-1])


def _broadly(views: np.ndarray, width: float, is_adjoint: bool = False) -> np.ndarray:
    """As `instrument.broadly_blurred`, for one width."""
    *rows, columns = (each.T if is_adjoint else each for each in instrument.scatter_matrices(views.shape, width))
    found = (views.reshape(-1, len(columns)) @ columns.T).reshape(views.shape)
    return rows[0] @ found if rows else found


def _filtered(values: np.ndarray, *kernels: np.ndarray) -> np.ndarray:
    """Along the last axes, whose ends are mirrors."""
    if all(kernel.size <= 1 for kernel in kernels):
        return values
    volume, unchanged = values.reshape((1, *values.shape)[-3:]), [np.ones(1, values.dtype)] * (3 - len(kernels))
    found = np.empty_like(volume)
    filter_slices(found, volume, *unchanged, *kernels, 0, len(volume))
    return found.reshape(values.shape)


@lru_cache(maxsize=16)
def _constants(parameters: tuple, cell_spread: tuple, unit: float, sizes: Sizes, dtype: Any) -> tuple[Constants, ...]:
    """A chain comes back to the same parameters many times."""
    found = _declared(*(np.array(each, dtype) for each in (parameters, cell_spread, unit)), sizes)
    return tuple(Constants._make(map(np.array, each)) for each in found)


@partial(jax.jit, static_argnames="sizes")
def _declared(parameters: Array, cell_spread: Array, unit: Array, sizes: Sizes) -> tuple[Constants, Constants]:
    """By the declared formulas, and their slopes. One program serves scans of every size."""

    def at(parameters: Array) -> Constants:
        response = instrument.beyond_cells(named(sizes, parameters), cell_spread)
        means, rates, shares = response["means"], jnp.ones((1, 1)), jnp.ones(1)
        shift, blur = jnp.zeros(0), jnp.zeros((0, 0))
        if "hardening" in response:
            rates, shares = instrument.by_energy(response, means)
        if "axis_shift" in response:
            shift = instrument.shift_taps(response["axis_shift"])
        if "blur_variance" in response:
            blur = instrument.blur_taps(response["blur_variance"], response.get("fringes"))
        air = jnp.asarray(response.get("air_level", 0), float)
        scatter = response.get("scatter", jnp.zeros(0))
        return Constants(unit * jnp.append(means, 1)[:, None] * rates, shares, air, shift, blur, scatter)

    along = jax.vmap(lambda change: jax.jvp(at, [parameters], [change]), out_axes=(None, 0))
    return along(jnp.eye(parameters.size))
