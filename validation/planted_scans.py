"""Sound scans of a plate with holes, into which one thing that no class declares may be planted."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gmp_model import ParallelBeam
from gmp_model.phantoms import block_means
from gmp_model.scans import Scan
from inference import Posterior
from validation.lab_scans import PHOTONS, Solid, ray_bundle

_VIEWS, _RAYS_A_PIXEL, _BLUR = 90, 3, 0.6


class Planted(NamedTuple):
    """In voxels, and over the plate's own attenuation."""

    scan: Scan
    centre: np.ndarray
    """As (row, column)."""
    radius: float
    excess: float
    score: float
    """In sds: how a disc-shaped filter of its size sees it on back-projection, against the same scan without it."""


def planted_scan(seed: int, size: int = 64, excess: float | None = None, radius: float | None = None) -> Planted:
    """By default its radius is 0.7 to 6 voxels, and it adds 3 to 300% or takes away 3 to 100%."""
    rng, level, reach = np.random.default_rng(seed), 1.5 / size, 0.43 * size
    discs = [(rng.uniform(-1, 1, 2), reach, 1.0)]
    drawn = np.exp(rng.uniform(*np.log([0.7, 6]))), np.exp(rng.uniform(*np.log([0.03, 3])))
    radius = drawn[0] if radius is None else radius
    excess = max(drawn[1] * rng.choice([-1, 1]), -1) if excess is None else excess
    for own, added in [(radius, excess), *((each, -1.0) for each in rng.uniform(2, size / 12, 3))]:
        for centre in rng.uniform(-reach, reach, (300, 2)):
            is_apart = all(np.linalg.norm(centre - at) > own + other + 2 for at, other, _ in discs[1:])
            if is_apart and np.linalg.norm(centre - discs[0][0]) + own + 1 < reach:
                discs.append((centre, own, added))
                break

    angles = np.arange(_VIEWS) * 180 / _VIEWS
    rays = [ray_bundle(angle, size, _RAYS_A_PIXEL, None) for angle in np.deg2rad(angles)]

    def light(parts: list) -> np.ndarray:
        depths = [sum(by * Solid(0, at, np.eye(2) / own, False).chord(*each) for at, own, by in parts) for each in rays]
        blurred = ndimage.gaussian_filter1d(np.exp(-level * np.array(depths)), _BLUR * _RAYS_A_PIXEL, mode="nearest")
        return np.array([block_means(view, _RAYS_A_PIXEL) for view in blurred])

    present, absent = light(discs), light([discs[0], *discs[2:]])
    centre = discs[1][0][::-1] * [-1, 1] + (size - 1) / 2
    window = np.clip(radius + 0.5 - np.hypot(*(np.indices((size, size)) - centre[:, None, None])), 0, 1)
    back = ParallelBeam((size, size), angles_deg=angles, num_columns=size).filtered_back_projection
    noises = [np.sum(window * back(rng.standard_normal(absent.shape) / np.sqrt(PHOTONS * absent))) for _ in range(100)]
    score = abs(np.sum(window * back(np.log(absent / present)))) / np.std(noises)
    scan = Scan(rng.poisson(PHOTONS * present), angles, counts=True, flats=np.full(size, PHOTONS))
    return Planted(scan, centre, float(radius), float(excess), float(score))


def is_reported(fit: Posterior, planted: Planted) -> bool:
    """Whether a feature or an indication is centred on it, or within two voxels of it."""
    places = np.concatenate([table[["row", "column"]] for table in (fit.features(), fit.indications())])
    return bool((np.linalg.norm(places - planted.centre, axis=1) < planted.radius + 2).any())
