"""The smallest pore that a scan would find, by trials of its own model on a small patch of cells.

Each trial plants a round pore, adds the scan's noise, samples the labels under the scan's blur and prior, and asks
what the table of features would ask. A staircase (Kaernbach, 1991) moves the diameter to where nine in ten succeed.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from gmp_model import InputError
from gmp_model.operators._cpu.native import compiled
from inference.results.grid import voxel_spacing
from inference.results.measuring.draws import air_of, classes_of, count_draws, remembered
from inference.results.measuring.evidence import places_in, precision_spectra
from inference.results.measuring.geometry import ball_diameter
from inference.results.measuring.pieces import fewest_cells
from inference.results.result import Result

_FOUND = 0.9
# After a miss, the staircase goes up by this much in the log of the diameter. Its first trials are left out.
_TRIALS, _DROPPED, _STEP = 300, 60, 0.06
# For each granularity, of which the first half settle.
_SWEEPS = 30
# Around a pore, a patch has so many voxels of solid. It has no more cells than this.
_MARGIN, _MOST_CELLS = 1.0, 2**14


class _Patch(NamedTuple):
    shape: tuple[int, ...]
    spectra: list[np.ndarray]
    """For each place, of the precision of a cell's label, on a periodic patch twice as wide."""
    kernels: list[np.ndarray]
    """The same in space, with the origin in the middle."""


@remembered
def detection_limit(result: Result) -> float:
    """Infinite if even the largest pore that is tried would not be found."""
    if result.model.num_classes == 1:
        raise InputError("A result of one class has no pores. Reconstruct it with a class for air too.")
    host = max(classes_of(result, None), key=lambda k: result.volume_fractions[k])
    if not len(places := places_in(result, host)):
        return math.inf
    contrast, rng = result.class_means[host] - result.class_means[air_of(result)], np.random.default_rng(0)
    factors, grid = np.array(result.model.cells.factors), np.array(result.shape)

    @cache
    def patch_of(shape: tuple[int, ...]) -> _Patch:
        wide = tuple(2 * size if size > 1 else 1 for size in shape)
        spectra = [contrast**2 * each for each in precision_spectra(result, host, places, wide)]
        return _Patch(shape, spectra, [fft.fftshift(fft.ifftn(each).real).astype(np.float32) for each in spectra])

    diameter, tried, has_found = 1.0, list[float](), False
    while len(tried) < _TRIALS:
        sides = np.minimum(2 * np.ceil(factors * (diameter / 2 + _MARGIN)), factors * grid).astype(int)
        if sides.prod() > _MOST_CELLS or diameter > grid.max():
            return math.inf
        is_found = _is_found(result, patch_of(tuple(sides.tolist())), len(tried) % len(places), diameter, rng)
        has_found |= is_found
        tried += [diameter] * has_found
        step = _STEP * (3 if len(tried) < _DROPPED / 2 else 1)
        diameter *= math.exp(step * (1 - is_found / _FOUND))
    spacing = voxel_spacing(result)[0]
    return float(np.exp(np.mean(np.log(tried[_DROPPED:]))) * math.prod(spacing) ** (1 / len(spacing)))


def _is_found(result: Result, patch: _Patch, place: int, diameter: float, rng: np.random.Generator) -> bool:
    """Whether half of the draws hold a pore of this diameter in voxels."""
    model, shape, spectrum = result.model, patch.shape, patch.spectra[place]
    factors, inner = np.array(model.cells.factors), tuple(map(slice, shape))
    centre = (np.array(shape) - 1) / 2 + rng.uniform(-0.5, 0.5, len(shape)) * (np.array(shape) > 1)
    pore = _ball(shape, centre, factors, diameter)
    noise = np.sqrt(spectrum) * fft.fftn(rng.standard_normal(spectrum.shape))
    gradient = fft.ifftn(spectrum * fft.fftn(pore, spectrum.shape) + noise).real[inner]

    # A fit starts from a reconstruction that is smooth over about a voxel, whose threshold has only the larger pores.
    labels = ndimage.gaussian_filter(pore, factors * (np.array(shape) > 1), mode="constant") > 0.5
    gradient -= fft.ifftn(spectrum * fft.fftn(labels, spectrum.shape)).real[inner]
    weights = np.broadcast_to(model.label_weights, model.num_classes)
    gradient += np.log(weights[air_of(result)] / np.delete(weights, air_of(result)).max())

    drawn = result.groups["posterior"].get("granularity", model.granularity)
    legs = np.quantile(drawn, [1 / 8, 3 / 8, 5 / 8, 7 / 8], method="nearest")[:: rng.choice([-1, 1])]
    # Without draws the result is a mode, so only changes for the better are made.
    thresholds = rng.standard_exponential((len(legs) * _SWEEPS, pore.size), np.float32) * bool(count_draws(result))
    neighbours = np.zeros((3,) * len(shape))
    for step, weight in model.lattice.offsets.items():
        neighbours[*np.add(step, 1)] = weight
    agreement = ndimage.correlate(2.0 * labels - 1, neighbours, mode="constant", cval=-1)
    is_near = _ball(shape, centre, factors, max(diameter, ball_diameter(2.0, len(shape)))) > 0.3
    volumes = (
        np.reshape(each, (1,) * (3 - len(shape)) + each.shape)
        for each in (labels, gradient.astype(np.float32), agreement, is_near, patch.kernels[place], neighbours)
    )
    counts = _sweeps(*map(np.ascontiguousarray, volumes), legs.repeat(_SWEEPS).astype(float), thresholds)
    return bool(np.mean(counts.reshape(-1, _SWEEPS)[:, _SWEEPS // 2 :] >= fewest_cells(model.cells.count)) >= 0.5)


def _ball(shape: tuple[int, ...], centre: np.ndarray, factors: np.ndarray, diameter: float) -> np.ndarray:
    """The share of each cell that it fills, from three points a side."""
    axes = (((np.arange(3 * size) - 1) / 3 - at) / by for size, at, by in zip(shape, centre, factors, strict=True))
    distances = np.sqrt(sum(each**2 for each in np.meshgrid(*axes, indexing="ij", sparse=True)))
    fine = np.clip(0.5 + (diameter / 2 - distances) * 3 * factors.max(), 0, 1)
    return fine.reshape([each for size in shape for each in (size, 3)]).mean(axis=tuple(range(1, 2 * len(shape), 2)))


@compiled
def _sweeps(
    labels: Any,
    gradient: Any,
    agreement: Any,
    is_near: Any,
    kernel: Any,
    neighbours: Any,
    granularities: Any,
    thresholds: Any,
) -> Any:
    """Metropolis sweeps of whether each cell is air. After each, how many near the pore are."""
    depth, height, width = labels.shape
    mz, my, mx = kernel.shape[0] // 2, kernel.shape[1] // 2, kernel.shape[2] // 2
    counts = np.zeros(len(granularities))
    for sweep, granularity in enumerate(granularities):
        for number, (z, y, x) in enumerate(np.ndindex(depth, height, width)):
            change = -1 if labels[z, y, x] else 1
            gain = change * (gradient[z, y, x] + granularity * agreement[z, y, x]) - kernel[mz, my, mx] / 2
            if gain > -thresholds[sweep, number]:
                labels[z, y, x] = change > 0
                sign = np.float32(change)
                for k, j in np.ndindex(depth, height):
                    line, shadow = gradient[k, j], kernel[mz + k - z, my + j - y, mx - x :]
                    for i in range(width):
                        line[i] -= sign * shadow[i]
                for (k, j, i), weight in np.ndenumerate(neighbours):
                    k, j, i = z + k - len(neighbours) // 2, y + j - neighbours.shape[1] // 2, x + i - 1
                    if 0 <= k < depth and 0 <= j < height and 0 <= i < width:
                        agreement[k, j, i] += 2 * change * weight
            counts[sweep] += labels[z, y, x] and is_near[z, y, x]
    return counts
