"""What a scanner makes of line integrals, and smooth random fields. NumPyro and the engine share these formulas."""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from gmp_model.operators import ConeBeam
from gmp_model.operators.separable import mirror_filtered

# Four energies, as standard scores of the log attenuation, whose shares of the photons are inferred.
ENERGIES = np.array([-1.5, -0.5, 0.5, 1.5]) / math.sqrt(1.25)
NUM_ENERGIES = len(ENERGIES)
# In pixels: three sds of the widest blur that the prior makes likely.
BLUR_REACH = 5
# In squared pixels, the variance of where light falls within a pixel. That is a twelfth, but the step between two
# pixels understates the slope at a sharp edge. Set on a simulated frame with thin walls, and on lab scans of seed 0.
APERTURE = 1 / 8
# The mean chord in a pixel that a round part just covers, over that in the next.
_JUST_COVERED = 1 / (2**1.5 - 1)
SCATTER_WIDTHS = (1 / 24, 1 / 6)
"""The sds of the Gaussians over which light is scattered, as shares of the detector's width."""


InstrumentParameters = dict[str, Array]
"""How a scanner bends and spreads line integrals, by site. A part that is missing is left out.

`blur_variance` is in squared pixels, for all axes of the detector or for each.
`axis_shift` in columns, and `air_level` is added to every reading.
`hardening` is the sd of the densest class's log attenuation over a flat spectrum, and `hardening_shares` each
other class's share of that. `spectrum` is the log of each energy's share. `fringes` is in squared pixels, and
`scatter` the share of the light at each of the `SCATTER_WIDTHS`. `aperture` and `light_floor` are constants, not sites.
"""


def hardening_by_class(response: InstrumentParameters, class_means: Array) -> Array:
    """A denser material hardens a beam more. A faint layer could otherwise be explained by a thin one beside it."""
    is_densest = jnp.arange(len(class_means)) == jnp.argmax(class_means)
    return response["hardening"] * jnp.where(is_densest, 1, response["hardening_shares"])


def log_attenuation_stds(response: InstrumentParameters, class_means: Array) -> Array:
    """Over the inferred spectrum. The data fix these far better than `hardening` and `spectrum` apart."""
    shares = jax.nn.softmax(response["spectrum"])
    return hardening_by_class(response, class_means) * jnp.sqrt(shares @ ENERGIES**2 - (shares @ ENERGIES) ** 2)


def by_energy(response: InstrumentParameters, class_means: Array) -> tuple[Array, Array]:
    """(class, energy): the attenuation over its mean, with the deviations last; and the energies' shares."""
    shares, by_class = jax.nn.softmax(response["spectrum"]), hardening_by_class(response, class_means)
    # The deviations harden as the average class does.
    rates = jnp.exp(jnp.append(by_class, by_class.mean())[:, None] * ENERGIES)
    return rates / (rates @ shares)[:, None], shares


def readings(
    paths: list[Array],
    response: InstrumentParameters,
    class_means: Array,
    deviation: Any = 0.0,
    transmission: bool = True,
) -> Array:
    """What the detector reads, where `paths` are each material's line integrals for a thin layer.

    `deviation` is the line integral of the volume's departures from the class means.
    """
    arriving = signal(paths, response, class_means, deviation, transmission)
    return read_out(spread(arriving, response), arriving, response, transmission)


def signal(
    paths: list[Array], response: InstrumentParameters, class_means: Array, deviation: Any, transmission: bool
) -> Array:
    """What reaches each pixel. It is light that a detector blurs, so that is the light, or else the line integral."""
    total = sum(paths, start=deviation)
    if "hardening" in response:
        rates, shares = by_energy(response, class_means)
        depths = [sum(rate * path for rate, path in zip(each, [*paths, deviation], strict=True)) for each in rates.T]
        # Relative to the energy that is attenuated least, so that nothing overflows.
        others = (share * jnp.exp(depths[0] - depth) for share, depth in zip(shares[1:], depths[1:], strict=True))
        relative = sum(others, start=shares[0])
        if _is_light(response, transmission):
            return _averaged(relative * jnp.exp(-depths[0] - response.get("air_level", 0)), response)
        total = depths[0] - jnp.log(relative)
    total += response.get("air_level", 0)
    return _averaged(jnp.exp(-total), response) if _is_light(response, transmission) else total


def _averaged(light: Array, response: InstrumentParameters) -> Array:
    """A pixel averages light, and not its log. Where a line integral rises across it, it gets more than its middle."""
    if "aperture" not in response:
        return light
    logs, squares = jnp.log(light + 1e-30), jnp.zeros(())
    if "light_floor" in response:
        return jnp.exp(sum((_past_an_edge(logs, axis) for axis in range(1, light.ndim)), start=logs))
    for axis in range(1, light.ndim):
        steps = jnp.pad(jnp.diff(logs, axis=axis) ** 2, [(int(each == axis),) * 2 for each in range(light.ndim)])
        before, after = (jax.lax.slice_in_dim(steps, at, at + light.shape[axis], axis=axis) for at in (0, 1))
        squares += (before + after) / 2
    return light * (1 + response["aperture"] * squares / 2)


def _past_an_edge(logs: Array, axis: int) -> Array:
    """The log of what a pixel gains, however steep the rise, if a round part's shadow begins within it.

    A chord grows as the root of its distance from the tangent. So the pixel's depth, between those of its neighbours,
    says how much of it is covered. On a straight ramp this gives the variance of `APERTURE` to within a half.
    """
    padded = jnp.pad(logs, [(int(each == axis),) * 2 for each in range(logs.ndim)], "edge")
    before, after = (jax.lax.slice_in_dim(padded, at, at + logs.shape[axis], axis=axis) for at in (0, 2))
    depth = jnp.maximum(jnp.maximum(before, after) - logs, 0)
    covered = jnp.minimum(((depth + 1e-3) / (jnp.abs(after - before) + 1e-3) / _JUST_COVERED) ** 0.8, 1)
    return jnp.logaddexp(jnp.log(jnp.maximum(1 - covered, 1e-30)) + depth, jnp.log(covered) + depth - depth / covered)


def spread(arriving: Array, response: InstrumentParameters) -> Array:
    """The `signal`, moved by the axis's shift and blurred. This is linear."""
    if "axis_shift" in response:
        arriving = _shifted(arriving, response["axis_shift"])
    if "blur_variance" not in response:
        return arriving
    if "light_floor" in response and "fringes" not in response:
        return _blurred_without_ringing(arriving, response["blur_variance"])
    return blurred(arriving, response["blur_variance"], response.get("fringes"))


def read_out(detected: Array, arriving: Array, response: InstrumentParameters, transmission: bool) -> Array:
    """The readings of a signal that has been `spread`."""
    if not _is_light(response, transmission):
        return detected
    # The kernel rings slightly behind metal.
    detected = jnp.maximum(detected, arriving / 4 + 1e-30)
    if (shares := response.get("scatter")) is not None:
        detected = (1 - shares.sum()) * detected + sum(map(jnp.multiply, shares, broadly_blurred(arriving)))
    return -jnp.log(detected + response.get("light_floor", 0))


def broadly_blurred(light: Any) -> list[Any]:
    """Each view under each of the `SCATTER_WIDTHS`, for NumPy or JAX. Beyond the detector, it is as at its edge."""
    found = []
    for width in SCATTER_WIDTHS:
        *rows, columns = scatter_matrices(light.shape, width)
        found.append(rows[0] @ (light @ columns.T) if rows else light @ columns.T)
    return found


def scatter_matrices(shape: tuple[int, ...], width: float) -> list[np.ndarray]:
    """For each axis of the views of this `shape`: the share of each pixel's light that each pixel gets."""
    return [_gaussian_rows(size, width * shape[-1]) for size in shape[1:]]


@cache
def _gaussian_rows(size: int, std: float) -> np.ndarray:
    faces = np.concatenate([[-np.inf], np.arange(size - 1) + 0.5, [np.inf]])
    rows = np.diff(ndtr((faces - np.arange(size)[:, None]) / std), axis=1)
    # Tinier entries would give subnormal numbers, which are slow.
    return np.where(rows < 1e-8, 0, rows).astype(np.float32)


def slopes_along_rows(readings: Array) -> Array:
    """How the readings follow a small shift of their view towards later columns."""
    return -jnp.gradient(readings, axis=-1)  # type: ignore[operator]


def _is_light(response: InstrumentParameters, transmission: bool) -> bool:
    return transmission and "blur_variance" in response


def pixels_a_voxel(projector: Any) -> Any:
    """The width of a voxel's shadow, on the axis."""
    magnification = getattr(projector, "source_detector", 1) / getattr(projector, "source_origin", 1)
    return projector.voxel_size * magnification / projector.pixel_size


def cell_spread(model: Any) -> Any:
    """The variance, along each axis of the detector, by which the model's cells blur an edge already.

    Rounding an edge to cells and spreading each over its width each add a twelfth of that width squared.
    """
    operator, side = model.operator, max(model.cells.factors)
    # With one cell to a voxel, the object is taken to follow the grid, and nothing is rounded.
    if not model.physics.blur or side == 1:
        return jnp.zeros(len(operator.data_shape) - 1)
    # Outside a cone, a slice has one detector row to itself.
    resolved = [isinstance(operator, ConeBeam), True][3 - len(operator.data_shape) :]
    return jnp.minimum(pixels_a_voxel(operator) / side, 1) ** 2 / 6 * jnp.array(resolved)


def beyond_cells(response: InstrumentParameters, own_spread: Any, light_floor: Any = None) -> InstrumentParameters:
    """With the blur that is left to apply after the cells' own, and the constants."""
    if "blur_variance" not in response:
        return response
    constants = {"aperture": jnp.asarray(APERTURE)} | ({} if light_floor is None else {"light_floor": light_floor})
    return response | {"blur_variance": response["blur_variance"] - own_spread} | constants


def blurred(data: Array, variances: Array | float, fringes: Array | None = None) -> Array:
    """Each view, under a Gaussian blur. The detector's edges are mirrors, which makes this its own adjoint.

    `fringes` times the second difference is taken off along each axis, as in the transport-of-intensity equation.
    """
    return mirror_filtered(data, list(blur_taps(jnp.broadcast_to(variances, data.ndim - 1), fringes)))


def blur_taps(variances: Array, fringes: Array | None) -> Array:
    """(axis, tap)."""
    frequencies = (np.arange(32) + 0.5) * np.pi / 32
    waves: Any = np.cos(np.arange(-BLUR_REACH, BLUR_REACH + 1)[:, None] * frequencies)
    if fringes is not None:
        waves = waves * (1 + fringes * (2 - 2 * np.cos(frequencies)))
    kernels = jnp.exp(-variances[:, None] * frequencies**2 / 2) @ waves.T
    return kernels / kernels.sum(axis=1, keepdims=True)


def _blurred_without_ringing(light: Array, variances: Array | float) -> Array:
    """By samples of a Gaussian, with these `variances`.

    The tails of the kernel in `blurred` are a thousandth of its peak. Behind metal, that is more than all the light.
    """
    squares, ratios = np.arange(-BLUR_REACH, BLUR_REACH + 1) ** 2, np.linspace(0, 1, 400)
    table = ratios[:, None] ** squares
    variances = jnp.broadcast_to(variances, light.ndim - 1)[:, None]
    ratio = jnp.interp(variances, table @ squares / table.sum(axis=1), ratios)
    kernels = jnp.exp(jnp.maximum(jnp.log(ratio + 1e-9) * squares, -30))
    # Cells may blur more than the detector does, which a second difference takes back.
    sharpening = jnp.minimum(variances, 0) * ((squares == 1) / 2 - (squares == 0))
    return mirror_filtered(light, list(kernels / kernels.sum(axis=1, keepdims=True) + sharpening))


def _shifted(data: Array, by: Array) -> Array:
    padded, taps = jnp.pad(data, [(0, 0)] * (data.ndim - 1) + [(1, 1)], "edge"), shift_taps(by)
    return taps[0] * padded[..., :-2] + taps[1] * data + taps[2] * padded[..., 2:]


def shift_taps(by: Array) -> Array:
    """These move a row by up to a column, along the parabola through each reading and its two neighbours."""
    return jnp.stack([by * (by + 1) / 2, 1 - by**2, by * (by - 1) / 2])


@cache
def field_shape(shape: tuple[int, ...], length: float) -> tuple[int, ...]:
    """That of the coefficients of a field."""
    return tuple(_basis(size, length).shape[1] for size in shape)


def smooth_field(coefficients: Array, shape: tuple[int, ...], length: float, power: int = 1) -> Array:
    """For standard normal coefficients: white noise, smoothed over `length` and scaled to an sd of one."""
    return smooth_fields({length: coefficients}, shape, power)


def smooth_fields(by_length: dict[float, Any], shape: tuple[int, ...], power: int = 1, arrays: Any = jnp) -> Array:
    """The sum of several `smooth_field`s, by `arrays`, which may be NumPy.

    The first axis comes last, and for all at once. That is the only product of full size, and needs no transposing.
    """
    white, bases, parts = by_length.get(0, 0), [], []
    for length, part in by_length.items():
        if length:
            first, *others = (_raised_basis(size, length, power, part.dtype) for size in shape)
            for axis, basis in reversed(list(enumerate(others, 1))):
                part = (part.swapaxes(axis, -1) @ basis.T).swapaxes(axis, -1)
            bases.append(first)
            parts.append(part.reshape(len(part), -1))
    if not parts:
        return white
    found = (np.hstack(bases) @ arrays.concatenate(parts)).reshape(shape)
    return found + white if 0 in by_length else found


def pulled_through_fields(pull: np.ndarray, lengths: list[float]) -> dict[float, np.ndarray]:
    """The transpose of `smooth_fields`, in NumPy."""
    found = {0.0: pull}
    bases = {
        length: [_raised_basis(size, length, 1, pull.dtype) for size in pull.shape] for length in lengths if length
    }
    rows = np.hstack([each[0] for each in bases.values()]).T @ pull.reshape(len(pull), -1) if bases else pull
    for length, (first, *others) in bases.items():
        part, rows = rows[: first.shape[1]].reshape(-1, *pull.shape[1:]), rows[first.shape[1] :]
        for axis, basis in enumerate(others, 1):
            part = (part.swapaxes(axis, -1) @ basis).swapaxes(axis, -1)
        found[length] = part
    return found


@cache
def _raised_basis(size: int, length: float, power: int, dtype: Any) -> np.ndarray:
    return (_basis(size, length) ** power).astype(dtype)


@cache
def _basis(size: int, length: float) -> np.ndarray:
    """Gaussian bumps, so close together that their sum shows no grid."""
    if not length:
        return np.eye(size)
    count = math.ceil(size / (1.5 * length)) + 1 if size > length else 1
    centres = (size - 1) / 2 + 1.5 * length * (np.arange(count) - (count - 1) / 2)
    bumps = np.exp(-(((np.arange(size)[:, None] - centres) / length) ** 2) / 2)
    # Products of tinier entries would be subnormal numbers, which are slow.
    bumps[bumps < 1e-8] = 0
    return bumps / np.linalg.norm(bumps, axis=1, keepdims=True)
