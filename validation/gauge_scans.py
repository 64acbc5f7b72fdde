"""Sound scans of a disc with holes, walls and pores of known sizes, to test measurements against.

Lengths are in voxels, and places are (x, y) in the frame of a result.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from gmp_model.phantoms import block_means
from gmp_model.scans import Scan
from validation.lab_scans import Solid, ray_bundle

_SIZE, _RADIUS, _VIEWS, _ATTENUATION, _BLUR, _RAYS = 128, 56, 90, 0.012, 0.6, 8
# A wall is so long, and stands between two pockets so wide.
WALL_LENGTH, POCKET = 12.0, 4.0
# The least solid between any two things.
_APART = 4.0


class Hole(NamedTuple):
    centre: np.ndarray
    diameter: float


class Wall(NamedTuple):
    centre: np.ndarray
    normal: np.ndarray
    thickness: float


class Gauge(NamedTuple):
    scan: Scan
    body: Hole
    holes: list[Hole]
    walls: list[Wall]

    @property
    def porosity(self) -> float:
        empty = sum(math.pi / 4 * hole.diameter**2 for hole in self.holes) + len(self.walls) * 2 * WALL_LENGTH * POCKET
        return empty / (math.pi / 4 * self.body.diameter**2)


def gauge_scan(photons: float, seed: int) -> Gauge:
    """Five walls and twenty round holes, as many in each octave from 0.5 to 16 voxels."""
    rng = np.random.default_rng(seed)
    thicknesses, diameters = (16 / 2 ** (np.arange(5).repeat(each) + rng.random(5 * each)) for each in (1, 4))
    return _scan(rng, photons, diameters, thicknesses)


def porous_scan(photons: float, seed: int, diameters: tuple[float, float] = (0.7, 3.5), count: int = 120) -> Gauge:
    """Round pores, whose diameters are log-uniform between two ends."""
    rng = np.random.default_rng(seed)
    return _scan(
        rng, photons, np.sort(np.exp(rng.uniform(np.log(diameters[0]), np.log(diameters[1]), count)))[::-1], np.empty(0)
    )


def _scan(rng: np.random.Generator, photons: float, diameters: np.ndarray, thicknesses: np.ndarray) -> Gauge:
    """From parallel views, by closed-form chords."""
    body = Hole(rng.uniform(-0.5, 0.5, 2), 2 * _RADIUS - rng.random())
    reaches = [*np.hypot(WALL_LENGTH / 2, thicknesses / 2 + POCKET), *diameters / 2]
    centres, turns = _places(rng, reaches), rng.uniform(0, np.pi, len(thicknesses))
    normals = np.stack([np.cos(turns), np.sin(turns)], axis=-1)
    walls = [Wall(*each) for each in zip(centres, normals, thicknesses.tolist(), strict=False)]
    holes = [Hole(*each) for each in zip(centres[len(walls) :], diameters.tolist(), strict=True)]

    # The simulator's y points up the picture, and a result's rises with the row.
    flip = np.array([1, -1])
    whole, *empty = (Solid(0, each.centre * flip, 2 * np.eye(2) / each.diameter, False) for each in (body, *holes))
    for centre, normal, thickness in walls:
        to_unit = 2 * np.array([normal / POCKET, normal[::-1] * flip / WALL_LENGTH]) * flip
        empty += [
            Solid(0, (centre + side * (thickness + POCKET) * normal) * flip, to_unit, True) for side in (-0.5, 0.5)
        ]
    angles, views = np.arange(_VIEWS) * 180 / _VIEWS, []
    for angle in np.deg2rad(angles):
        rays = ray_bundle(angle, _SIZE, _RAYS, None)
        light = np.exp(-_ATTENUATION * (whole.chord(*rays) - sum(each.chord(*rays) for each in empty)))
        views.append(block_means(gaussian_filter(light, _BLUR * _RAYS, mode="nearest"), _RAYS))
    scan = Scan(rng.poisson(photons * np.array(views)), angles, counts=True, flats=np.full(_SIZE, photons))
    return Gauge(scan, body, holes, walls)


def _places(rng: np.random.Generator, reaches: list[float]) -> np.ndarray:
    centres = np.empty((0, 2))
    for reach in reaches:
        tries = rng.uniform(-_RADIUS, _RADIUS, (5000, 2))
        gaps = np.linalg.norm(tries[:, None] - centres, axis=-1) - reaches[: len(centres)]
        is_free = np.minimum(gaps.min(axis=1, initial=np.inf), _RADIUS - np.hypot(*tries.T)) > reach + _APART
        centres = np.vstack([centres, tries[is_free][0]])
    return centres
