"""What a scan's data say about the cells of a small patch inside the part: the precision that they give them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft, ndimage

from gmp_model import Projector
from gmp_model.complex_data import in_real_terms
from gmp_model.instrument import cell_spread, pixels_a_voxel
from gmp_model.lazy import spread_planes
from gmp_model.operators.window import unwrapped
from gmp_model.physics import SHADING_LENGTHS
from inference.results.grid import middle
from inference.results.measuring.draws import mean_share
from inference.results.result import Result

_PLACES, _MOST_VIEWS = 8, 180


def places_in(result: Result, host: int) -> np.ndarray:
    """As rows of indices, a few voxels that are spread evenly over the host's volume, from its axis outwards."""
    planes = spread_planes(result.shape, 2**20)
    places = np.argwhere(mean_share(result, [host], (planes,)) > 0.5)
    places[:, 0] = np.arange(result.shape[0])[planes][places[:, 0]]
    order = np.linalg.norm((places - middle(result))[:, -2:], axis=1).argsort(kind="stable")
    return places[order[((np.arange(_PLACES) + 0.5) * len(order) / _PLACES).astype(int)]] if len(order) else places


def precision_spectra(result: Result, host: int, places: np.ndarray, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """At each place, the Fourier transform of H'WH on a periodic patch of cells, in the scan's attenuation.

    The voxels' own deviations, the shading and a texture can explain some of a pore away, and are integrated out.
    """
    factors = result.model.cells.factors
    offsets = np.meshgrid(
        *(fft.fftfreq(size, factor / size) for size, factor in zip(shape, factors, strict=True)), indexing="ij"
    )
    squares = sum(
        np.meshgrid(
            *((2 * np.pi * fft.fftfreq(size, 1 / by)) ** 2 for size, by in zip(shape, factors, strict=True)),
            indexing="ij",
            sparse=True,
        )
    )
    physics, nuisance = result.model.physics, np.zeros(shape)
    if physics:
        nuisance += result.class_stds[host] ** 2 * np.exp(-squares / 12)
        stds = result.groups["sites"].get(f"shading_{host}_stds", ()) if "sites" in result.groups else ()
        for std, length in zip(np.ravel(stds), SHADING_LENGTHS, strict=False):
            nuisance += std**2 * (4 * np.pi * length**2) ** (len(shape) / 2) * np.exp(-squares * length**2)
    elif result.model.has_texture:
        rho, waves = result.correlation[host], np.ix_(*(2 * np.pi * fft.fftfreq(size) for size in shape))
        along = ((1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(wave)) for wave in waves if wave.size > 1)
        nuisance += result.class_stds[host] ** 2 * math.prod(along)
    kernel = _of_rays if isinstance(unwrapped(result.model.operator)[0], Projector) else _of_any_operator
    for place in places:
        spectrum = np.maximum(fft.fftn(kernel(result, place, offsets)).real, 0) / math.prod(factors) ** 2
        yield spectrum / (1 + math.prod(factors) * nuisance * spectrum)


def _weights(result: Result, index: Any) -> np.ndarray:
    """The precision of these readings as line integrals."""
    model, data = result.model, np.asarray(result.data[index])
    if model.photons is not None:
        return np.nan_to_num(data)
    if model.is_emission:
        return np.nan_to_num(result.noise_precisions[index])
    precisions = result.noise_precisions[index] if np.ndim(result.noise_precisions) else result.noise_precisions
    return np.where(np.isnan(data), 0, precisions * model.relative_precisions[index])


def _of_rays(result: Result, place: np.ndarray, offsets: Any) -> np.ndarray:
    """Between two voxels' worth of matter `offsets` apart: the overlap of their shadows, summed over the views.

    The rays near one place are taken as parallel, and a shadow as a Gaussian.
    """
    operator, start = unwrapped(result.model.operator)
    place = place + start
    physics, scale = result.attrs.get("physics", {}), float(pixels_a_voxel(operator))
    *height, row, column = scale * (place - (np.array(operator.shape) - 1) / 2)
    is_cone, index = hasattr(operator, "center_row"), tuple(place[:-2])
    if is_cone:
        at = operator.center_row + height[0] + scale * operator.z_offset / operator.voxel_size
        index = (int(np.clip(round(float(at)), 0, operator.data_shape[1] - 1)),)
    angles = np.deg2rad(np.asarray(operator.angles_deg, float))
    columns = np.rint(float(operator.center) + column * np.cos(angles) - row * np.sin(angles)).astype(int)
    rays = np.arange(len(angles)), columns.clip(0, operator.num_columns - 1)
    weights = _weights(result, (slice(None), *index))[rays] * (rays[1] == columns)
    if "hardening" in physics:
        # Where the attenuations over the spectrum are Gamma, this is the slope of a reading in its line integral.
        readings = np.nan_to_num(result.data[:, *index][rays]).clip(0)
        weights = weights * np.exp(-(max(physics["hardening"]) ** 2) * readings) ** 2

    # In squared pixels. The blur that the fit found includes what its cells add.
    blur = max(
        physics.get("blur_std", 0) ** 2 - (float(cell_spread(result.model)[-1]) if "blur_std" in physics else 0), 0
    )
    variance = 2 * (blur + 1 / 12 + (scale / result.model.cells.factors[-1]) ** 2 / 12)

    def overlap(pixels: np.ndarray, variance: float = variance) -> np.ndarray:
        return np.exp(-(pixels**2) / variance / 2) / math.sqrt(2 * np.pi * variance)

    down, across = (each[(0,) * len(height)] * scale for each in offsets[-2:])
    groups = np.array_split(np.arange(len(angles)), min(len(angles), _MOST_VIEWS))
    kernel = sum(
        weights[each].sum() * overlap(across * np.cos(angles[each[0]]) - down * np.sin(angles[each[0]]))
        for each in groups
    )
    kernel = kernel * (operator.voxel_size * scale) ** 2
    if not height:
        return kernel
    if is_cone:
        return kernel * scale**2 * overlap(offsets[0] * scale)
    # Outside a cone, a slice has one detector row to itself.
    return kernel * overlap(offsets[0], 2 * (physics.get("blur_std", 0) ** 2 + 1 / 12))


def _of_any_operator(result: Result, place: np.ndarray, offsets: Any) -> np.ndarray:
    operator, unit = in_real_terms(result.model)[0].operator, np.zeros(result.shape, np.float32)
    unit[*place] = 1
    response = np.asarray(operator.adjoint(_weights(result, ...) * np.asarray(operator.forward(unit))), float)
    return ndimage.map_coordinates(
        response, [at + each for at, each in zip(place, offsets, strict=True)], order=1, mode="nearest"
    )
