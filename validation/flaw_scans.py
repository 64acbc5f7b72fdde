"""A sound scan of a disc with pores and cracks near the size of a voxel, and how much of each a fit finds."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from gmp_model.phantoms import block_means
from gmp_model.scans import Scan
from inference import Posterior
from validation.lab_scans import Solid, ray_bundle

_SIZE, _RADIUS, _ATTENUATION, _PHOTONS, _BLUR, _RAYS = 128, 56, 0.012, 50_000, 0.5, 8
# In voxels: the width of each crack and its length, and the diameter of each pore.
_CRACKS, _CRACK_LENGTH, _PORES = (0.5, 0.25) * 3, 9, (3, 2, 1.5, 1.1, 0.8) * 5
# A flaw's area is measured within this many voxels of it, and no two such windows meet.
_MARGIN = 2


class Flaw(NamedTuple):
    kind: str
    size: float
    area: float
    centre: np.ndarray
    reach: float
    """The radius of its window."""


def flaw_scan(seed: int = 0) -> tuple[Scan, list[Flaw]]:
    """From 90 parallel views, by closed-form chords."""
    rng, flaws, solids = np.random.default_rng(seed), list[Flaw](), []
    for kind, size in [*(("crack", each) for each in _CRACKS), *(("pore", each) for each in _PORES)]:
        halves = np.array([_CRACK_LENGTH if kind == "crack" else size, size]) / 2
        reach = halves[0] + _MARGIN
        centre = next(
            place
            for place in rng.uniform(-_RADIUS, _RADIUS, (10_000, 2))
            if math.hypot(*place) + reach < _RADIUS - 3
            and all(math.dist(place, other.centre) > reach + other.reach for other in flaws)
        )
        turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]
        solids.append(Solid(0, centre, turn / halves[:, None], kind == "crack"))
        flaws.append(Flaw(kind, size, halves.prod() * (4 if kind == "crack" else math.pi), centre, reach))
    body, angles, views = Solid(1, rng.uniform(-0.5, 0.5, 2), np.eye(2) / _RADIUS, False), np.arange(90) * 2.0, []
    for angle in np.deg2rad(angles):
        rays = ray_bundle(angle, _SIZE, _RAYS, None)
        light = np.exp(-_ATTENUATION * (body.chord(*rays) - sum(each.chord(*rays) for each in solids)))
        views.append(block_means(gaussian_filter(light, _BLUR * _RAYS, mode="nearest"), _RAYS))
    return Scan(rng.poisson(_PHOTONS * np.array(views)), angles, counts=True, flats=np.full(_SIZE, _PHOTONS)), flaws


def measured_flaws(fit: Posterior, flaws: list[Flaw]) -> tuple[pd.DataFrame, int]:
    """For each flaw, the share of its area that is found and whether its 95% interval holds; and the false pores."""
    axis = np.arange(_SIZE) - (_SIZE - 1) / 2
    places = np.stack(np.meshgrid(axis, -axis), axis=-1)
    windows = np.array([np.linalg.norm(places - flaw.centre, axis=-1) < flaw.reach for flaw in flaws])
    lower, upper = np.quantile(
        fit.measure(lambda shares: np.tensordot(windows, shares[..., 0])), [0.025, 0.975], axis=0
    )
    table = pd.DataFrame(flaws)[["kind", "size", "area"]]
    table["found"] = np.tensordot(windows, fit.shares[..., 0]) / table["area"]
    table["held"] = (lower <= table["area"]) & (table["area"] <= upper)
    pores = fit.features(material=0).query("probability >= 0.5")
    return table, int(np.sum(~windows[:, pores["row"], pores["column"]].any(axis=0)))
