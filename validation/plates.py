"""Plates with many angular holes, scanned over a short arc or in a few views, on a grid four times as fine."""

from typing import NamedTuple

import numpy as np
from skimage.draw import polygon2mask

from gmp_model import ParallelBeam, checks
from gmp_model.phantoms import block_means
from gmp_model.scans import Scan
from gmp_model.scans.simulation import project_finer

BODIES = ("disc", "ellipse", "square", "lugged disc")
"""The last is round wherever an arc from 0 to 60 degrees shows its outline, and has a lug where that shows none."""
_FINER, _PHOTONS, _HARDENING = 4, 50_000, 0.06


class Plate(NamedTuple):
    scan: Scan
    labels: np.ndarray


def plate_scan(body: str, angles_deg: np.ndarray, size: int = 128, seed: int = 0, variant: int = 0) -> Plate:
    """A `variant` other than zero is another part of the same make: its corners are a little off, and a hole is new."""
    checks.one_of("body", body, BODIES)
    rng, of_variant, fine = np.random.default_rng(seed), np.random.default_rng([seed, variant]), _FINER * size
    y, x = np.indices((fine, fine)) * 2 / fine - 1 + rng.uniform(-0.02, 0.02, (2, 1, 1))
    along, across = x * np.cos(turn := rng.uniform(0, np.pi)) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
    solid = {
        "disc": np.hypot(x, y) < 0.88,
        "ellipse": np.hypot(along / 0.9, across / 0.72) < 1,
        "square": np.maximum(abs(along), abs(across)) < 0.64,
        "lugged disc": (np.hypot(x, y) < 0.72) | (np.hypot(x - 0.3, y - 0.68) < 0.17),
    }[body]
    centres: list[np.ndarray] = []
    for centre in rng.uniform(-0.6, 0.6, (300, 2)):
        if np.hypot(*centre) < (0.62 if body == "disc" else 0.47) and all(
            np.hypot(*centre - c) > 0.32 for c in centres
        ):
            centres.append(centre)
    for number, centre in enumerate(centres):
        shapes = np.random.default_rng([seed, number, variant * (number == 0)])
        turns = (np.arange(count := shapes.integers(3, 8)) + shapes.uniform(0, 0.7, count)) * 2 * np.pi / count
        corners = centre + shapes.uniform(0.07, 0.17, (count, 1)) * np.stack([np.sin(turns), np.cos(turns)], axis=1)
        solid &= ~polygon2mask(solid.shape, (corners + of_variant.normal(0, 0.006, corners.shape) + 1) * fine / 2)
    integrals = project_finer(ParallelBeam((size, size), angles_deg=angles_deg, num_columns=size), solid * (2.5 / size))
    counts = of_variant.poisson(_PHOTONS * np.exp(-integrals * (1 - _HARDENING * integrals)))
    scan = Scan(counts, angles_deg, flats=np.full(size, _PHOTONS), center=(size - 1) / 2)
    return Plate(scan, block_means(solid, _FINER) > 0.5)
