"""The usual instrument and its derivatives, for a few views at a time, in one call that needs no Python."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from gmp_model.instrument import APERTURE, BLUR_REACH, SCATTER_WIDTHS
from gmp_model.operators._cpu.lanes import count_up, load, multiply_add, store
from gmp_model.operators._cpu.native import compiled
from gmp_model.operators._cpu.tiles import LANES
from gmp_model.operators.footprints import maximum
from inference.cells.kernel.elementary import exp, log, reaches
from inference.cells.kernel.indexing import add, as_int, at, called, put
from inference.cells.kernel.planes import (
    TAPS,
    Broad,
    Frame,
    copy_in,
    copy_out,
    correlate,
    correlate_down,
    dot,
    fold,
    mirror,
    multiply,
    start_of,
)

_SHIFT, _BLUR, _WIDTHS = (0,) * 3, (0,) * TAPS, len(SCATTER_WIDTHS)
_DARK = 1e-30
with_arrays = register_jitable(error_model="numpy", no_cfunc_wrapper=True)


class Constants(NamedTuple):
    """All that the readings need of the parameters."""

    rates: Any
    """(path + 1, energy): the line integral for a unit of each path. Last, the air's less the log of the share."""
    shift: Any
    blur: Any
    """The taps of the axis's shift, and (axis, tap) those of the blur."""
    scatter: Any
    """The share of the light at each width, or empty."""


class Given(NamedTuple):
    """Flat arrays, of which those that are not needed are empty."""

    paths: np.ndarray
    """Of the classes; any further path is passed over."""
    deviation: np.ndarray
    data: np.ndarray
    offsets: np.ndarray
    air: np.ndarray
    """The last two are taken off the data: one for each pixel, and one for each view."""
    weights: np.ndarray
    scatter: Broad
    """For each width, and then their transposes."""
    unit: float
    is_light: bool


class Found(NamedTuple):
    """Only those that are not empty are found."""

    left: np.ndarray
    """The residuals; or without data, the readings."""
    gains: np.ndarray
    slopes: np.ndarray
    """How each reading follows its blurred signal, and by path, how the signal that arrives follows that."""
    on_deviation: np.ndarray
    on_parameters: np.ndarray
    """The gradient of the log likelihood: for the last path, and (block, parameter)."""


class Planes(NamedTuple):
    """Where each starts. Those whose names begin with "on" hold gradients."""

    inside: int
    light: int
    logs: int
    factor: int
    arriving: int
    shifted: int
    half_blurred: int
    direct: int
    detected: int
    left: int
    weights: int
    on_detected: int
    on_light: int
    first_spare: int
    second_spare: int
    halos: int
    """One plane for each width."""
    depths: int
    """One for each energy: how the light follows that energy's line integral."""
    paths: int


def planes_for(frame: Frame, constants: Constants) -> tuple[Planes, int]:
    """Also the length of the array that holds them."""
    (terms, energies), singles = constants.rates.shape, len(Planes._fields) - 3
    starts = frame.stride - frame.size + frame.stride * np.cumsum([0, *[1] * singles, _WIDTHS, energies, terms - 1])
    return Planes(*starts[:-1].tolist()), int(starts[-1])


@compiled(no_cfunc_wrapper=True)
def read_views(
    frame: Frame, own: Planes, planes: np.ndarray, constants: Constants, slopes: Constants, given: Given, found: Found,
    first_block: int, last_block: int,
) -> None:  # fmt: skip
    """`planes` begins as zeros. The `slopes` of the `constants` have the parameters as their first axis."""
    num_paths, size = len(constants.rates) - 1, given.deviation.size
    for line in range(len(frame.around)):
        for column in range(frame.columns):
            put(planes, own.inside + start_of(frame, line) + column, 1)
    for block in range(first_block, last_block):
        first = block * len(frame.around) * frame.columns
        count = min((size - first) // frame.columns, len(frame.around))
        for path in range(num_paths - 1):
            copy_in(frame, planes, own.paths + path * frame.stride, given.paths, path * size + first, count)
        copy_in(frame, planes, own.paths + (num_paths - 1) * frame.stride, given.deviation, first, count)
        _arrive(frame, own, planes, constants.rates, given.is_light)
        _detect(frame, own, planes, constants, given)
        if given.data.size:
            _take_from_data(frame, own, planes, given, block * frame.views, count)
        copy_out(frame, planes, own.left, found.left, first, count)

        if found.gains.size:
            _pull_on_detected(frame, own, planes, constants.scatter, given, own.inside, own.inside)
            copy_out(frame, planes, own.first_spare, found.gains, first, count)
            _through_aperture(frame, own, planes, own.inside, given.is_light)
            for path in range(num_paths):
                _to_path(frame, own, planes, constants.rates, path)
                copy_out(frame, planes, own.first_spare, found.slopes, path * size + first, count)
        if given.weights.size:
            copy_in(frame, planes, own.weights, given.weights, first, count)
            _pull_on_detected(frame, own, planes, constants.scatter, given, own.weights, own.left)
            _pull_on_light(frame, own, planes, constants, slopes, given, found.on_parameters[block])
        if found.on_deviation.size:
            _to_path(frame, own, planes, constants.rates, num_paths - 1)
            copy_out(frame, planes, own.first_spare, found.on_deviation, first, count)
        if found.on_parameters.size:
            _through_rates(frame, own, planes, slopes.rates, found.on_parameters[block])


@called
def _arrive(frame: Frame, own: Planes, planes: np.ndarray, rates: np.ndarray, is_light: bool) -> None:
    """From the paths to the signal that arrives, which is the light or else the line integral."""
    (terms, energies), zero = rates.shape, count_up(planes, LANES) * 0
    for place in range(0, frame.size, LANES):
        light = zero + _DARK
        for energy in range(energies):
            depth = zero + at(rates, (terms - 1) * energies + energy)
            for path in range(terms - 1):
                lengths = load(planes, own.paths + path * frame.stride + place, LANES)
                depth = multiply_add(lengths, at(rates, path * energies + energy), depth)
            part = exp(zero - depth) if is_light else depth
            store(planes, own.depths + energy * frame.stride + place, zero - part if is_light else zero + 1)
            light = light + part
        store(planes, (own.light if is_light else own.arriving) + place, light)
    if not is_light:
        return
    for place in range(0, frame.size, LANES):
        store(planes, own.logs + place, log(load(planes, own.light + place, LANES)))
    mirror(frame, planes, own.logs)
    for line in range(len(frame.around)):
        steps = _steps(frame, line)
        for place in range(line * frame.pitch, (line + 1) * frame.pitch, LANES):
            squares, middle = zero, load(planes, own.logs + place, LANES)
            for step in steps:
                rise = load(planes, own.logs + place + step, LANES) - middle
                squares = multiply_add(rise, rise, squares)
            factor = 1 + APERTURE / 4 * squares
            store(planes, own.factor + place, factor)
            store(planes, own.arriving + place, factor * load(planes, own.light + place, LANES))


@with_arrays
def _detect(frame: Frame, own: Planes, planes: np.ndarray, constants: Constants, given: Given) -> None:
    """From the signal that arrives to the readings, in `left`."""
    mirror(frame, planes, own.arriving)
    correlate(frame, planes, own.shifted, own.arriving, as_int(1), constants.shift, as_int(0), _SHIFT)
    mirror(frame, planes, own.shifted)
    if frame.rows > 1:
        correlate_down(frame, planes, own.half_blurred, own.shifted, constants.blur, as_int(0))
    source = own.half_blurred if frame.rows > 1 else own.shifted
    correlate(frame, planes, own.direct, source, as_int(1), constants.blur, as_int(TAPS), _BLUR)
    for width in range(constants.scatter.size):
        multiply(frame, planes, own.halos + width * frame.stride, own.arriving, own.first_spare, given.scatter, width)
    scale = 1 / given.unit
    for place in range(0, frame.size, LANES):
        direct = load(planes, own.direct + place, LANES)
        if not given.is_light:
            store(planes, own.left + place, direct * scale)
            continue
        detected = direct = maximum(direct, 0.25 * load(planes, own.arriving + place, LANES))
        for width in range(constants.scatter.size):
            halo_light = load(planes, own.halos + width * frame.stride + place, LANES)
            detected = multiply_add(halo_light - direct, at(constants.scatter, width), detected)
        store(planes, own.detected + place, detected)
        store(planes, own.left + place, log(detected) * -scale)


@called
def _take_from_data(frame: Frame, own: Planes, planes: np.ndarray, given: Given, first_view: int, count: int) -> None:
    data, offsets, columns = given.data, given.offsets, frame.columns
    for line in range(count):
        view, row = divmod(line, frame.rows)
        to, start = own.left + start_of(frame, line), (first_view * frame.rows + line) * frame.columns
        air = at(given.air, first_view + view)
        whole = columns // LANES * LANES
        for column in range(0, whole, LANES):
            levels = load(data, start + column, LANES) - load(offsets, row * columns + column, LANES) - air
            store(planes, to + column, levels - load(planes, to + column, LANES))
        for column in range(whole, columns):
            level = at(data, start + column) - at(offsets, row * columns + column) - air
            put(planes, to + column, level - at(planes, to + column))


@called
def _pull_on_detected(
    frame: Frame, own: Planes, planes: np.ndarray, scatter: np.ndarray, given: Given, first: int, second: int
) -> None:
    """Takes the product of two planes back from the readings. That for the blurred signal goes in `first_spare`."""
    kept, scale = _kept(scatter), 1 / given.unit
    for place in range(0, frame.size, LANES):
        pull = load(planes, first + place, LANES) * load(planes, second + place, LANES) * scale
        if given.is_light:
            pull = (0 - pull) / load(planes, own.detected + place, LANES)
            store(planes, own.on_detected + place, pull)
            least = 0.25 * load(planes, own.arriving + place, LANES)
            pull = pull * kept * reaches(load(planes, own.direct + place, LANES), least)
        store(planes, own.first_spare + place, pull)


@with_arrays
def _pull_on_light(
    frame: Frame, own: Planes, planes: np.ndarray, constants: Constants, slopes: Constants, given: Given,
    gradient: np.ndarray,
) -> None:  # fmt: skip
    """From `_pull_on_detected` back to `on_light`. The filters' and the scatter's parts go into any `gradient`."""
    pull, spare, one = own.first_spare, own.second_spare, as_int(1)
    source = own.half_blurred if frame.rows > 1 else own.shifted
    for number in range(gradient.size):
        if _has_any(slopes.blur, (2 * number + 1) * TAPS, as_int(TAPS)):
            correlate(frame, planes, spare, source, one, slopes.blur, (2 * number + 1) * TAPS, _BLUR)
            add(gradient, number, dot(frame, planes, pull, spare))
    correlate(frame, planes, spare, pull, -one, constants.blur, as_int(TAPS), _BLUR)
    pull, spare = spare, pull
    if frame.rows > 1:
        for number in range(gradient.size):
            if _has_any(slopes.blur, 2 * number * TAPS, as_int(TAPS)):
                correlate_down(frame, planes, spare, own.shifted, slopes.blur, 2 * number * TAPS)
                add(gradient, number, dot(frame, planes, pull, spare))
        correlate_down(frame, planes, spare, pull, constants.blur, as_int(0))
        pull, spare = spare, pull
    fold(frame, planes, pull)
    for number in range(gradient.size):
        if _has_any(slopes.shift, number * len(_SHIFT), len(_SHIFT)):
            correlate(frame, planes, spare, own.arriving, one, slopes.shift, number * len(_SHIFT), _SHIFT)
            add(gradient, number, dot(frame, planes, pull, spare))
    correlate(frame, planes, spare, pull, -one, constants.shift, as_int(0), _SHIFT)
    pull, spare = spare, pull
    fold(frame, planes, pull)

    kept = _kept(constants.scatter)
    for place in range(0, frame.size if given.is_light else 0, LANES):
        direct, least = load(planes, own.direct + place, LANES), 0.25 * load(planes, own.arriving + place, LANES)
        of_ringing = load(planes, own.on_detected + place, LANES) * (1 - reaches(direct, least))
        store(planes, pull + place, multiply_add(of_ringing, kept / 4, load(planes, pull + place, LANES)))
        store(planes, spare + place, maximum(direct, least))
    for width in range(constants.scatter.size if gradient.size else 0):
        halo = own.halos + width * frame.stride
        gain = dot(frame, planes, own.on_detected, halo) - dot(frame, planes, own.on_detected, spare)
        for number in range(gradient.size):
            add(gradient, number, gain * at(slopes.scatter, number * _WIDTHS + width))
    for width in range(constants.scatter.size):
        multiply(frame, planes, spare, own.on_detected, own.on_light, given.scatter, _WIDTHS + width)
        for place in range(0, frame.size, LANES):
            of_halo = load(planes, spare + place, LANES) * at(constants.scatter, width)
            store(planes, pull + place, load(planes, pull + place, LANES) + of_halo)
    _through_aperture(frame, own, planes, pull, given.is_light)


@called
def _through_aperture(frame: Frame, own: Planes, planes: np.ndarray, on_arriving: int, is_light: bool) -> None:
    """To `on_light`. The logs are mirrored, so they make no step at a view's edge."""
    for line in range(len(frame.around)):
        steps = _steps(frame, line)
        for place in range(line * frame.pitch, (line + 1) * frame.pitch, LANES):
            pull = load(planes, on_arriving + place, LANES)
            if is_light:
                light, middle = load(planes, own.light + place, LANES), load(planes, own.logs + place, LANES)
                on_logs = pull * 0
                for step in steps:
                    beside = load(planes, on_arriving + place + step, LANES)
                    both = multiply_add(beside, load(planes, own.light + place + step, LANES), pull * light)
                    on_logs = multiply_add(middle - load(planes, own.logs + place + step, LANES), both, on_logs)
                pull = pull * load(planes, own.factor + place, LANES) + APERTURE / 2 * on_logs / light
            store(planes, own.on_light + place, pull)


@called
def _steps(frame: Frame, line: int) -> tuple[int, int, int, int]:
    """To the four neighbours of a pixel in this row."""
    middle, start = line * TAPS + BLUR_REACH, line * frame.pitch
    return at(frame.around, middle - 1) - start, at(frame.around, middle + 1) - start, as_int(-1), as_int(1)


@called
def _to_path(frame: Frame, own: Planes, planes: np.ndarray, rates: np.ndarray, path: int) -> None:
    """From `on_light` to one path, in `first_spare`."""
    energies = rates.shape[1]
    for place in range(0, frame.size, LANES):
        slope = count_up(planes, LANES) * 0
        for energy in range(energies):
            part = load(planes, own.depths + energy * frame.stride + place, LANES)
            slope = multiply_add(part, at(rates, path * energies + energy), slope)
        store(planes, own.first_spare + place, slope * load(planes, own.on_light + place, LANES))


@called
def _through_rates(frame: Frame, own: Planes, planes: np.ndarray, slopes: np.ndarray, gradient: np.ndarray) -> None:
    """From `on_light` to the parameters."""
    _, terms, energies = slopes.shape
    for energy in range(energies):
        for place in range(0, frame.size, LANES):
            part = load(planes, own.depths + energy * frame.stride + place, LANES)
            store(planes, own.first_spare + place, part * load(planes, own.on_light + place, LANES))
        for term in range(terms):
            lengths = own.paths + term * frame.stride if term < terms - 1 else own.inside
            pull = dot(frame, planes, own.first_spare, lengths)
            for number in range(gradient.size):
                add(gradient, number, pull * at(slopes, (number * terms + term) * energies + energy))


@called
def _kept(scatter: np.ndarray) -> float:
    found = 1.0
    for width in range(scatter.size):
        found -= at(scatter, width)
    return found


@called
def _has_any(values: np.ndarray, first: int, count: int) -> bool:
    found = False
    for place in range(first, first + count):
        found |= at(values, place) != 0
    return found
