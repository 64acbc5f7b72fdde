"""Scans whose every pore and inclusion is known, down to those too small to see, to test a table of them against."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from gmp_model.phantoms import block_means
from gmp_model.scans import Scan
from validation.lab_scans import ATTENUATIONS, PHOTONS, Solid, lab_scan, ray_bundle

_VIEWS, _RAYS_A_PIXEL = 60, 3
# In voxels: the radii of the parts, the least gap between them, and how far outside one its find may be centred.
_RADII, _GAP, _NEAR = (0.5, 4.0), 3.0, 1.0


class Part(NamedTuple):
    """In voxels, with the centre as (x, y) or (x, y, z) from the middle of the grid."""

    material: int
    centre: np.ndarray
    radius: float
    volume: float


class KnownScan(NamedTuple):
    scan: Scan
    parts: list[Part]
    num_classes: int


def speckled_scan(size: int, photons: float, *, cone: bool = False, blur: float = 0.6, seed: int = 0) -> KnownScan:
    """A disc or ball with many small ellipsoids in it. With an odd seed, a third of them are dense and not empty."""
    rng, ndim = np.random.default_rng(seed), 3 if cone else 2
    body = _body(rng, size, ndim)
    parts: list[Part] = []
    solids = []
    for index, radius in enumerate(np.geomspace(*_RADII[::-1], 45)):
        for centre in rng.uniform(-body.radius, body.radius, (300, ndim)):
            apart = all(np.linalg.norm(centre - each.centre) > radius + each.radius + _GAP for each in parts)
            if apart and np.linalg.norm(centre - body.centre) + radius + _GAP < body.radius:
                halves, material = radius * rng.uniform(0.6, 1, ndim), 2 * (seed % 2 == 1 and index % 3 == 1)
                turn = np.linalg.qr(rng.normal(size=(ndim, ndim)))[0]
                solids.append(Solid(material, centre, turn / halves[:, None], False))
                parts.append(Part(material, centre, radius, _ball(ndim) * halves.prod()))
                break
    return KnownScan(_scan(rng, body, solids, size, photons, blur), _in_results_frame(parts), 2 + seed % 2)


def sphere_scan(size: int, photons: float, *, blur: float = 0.6, seed: int = 0) -> KnownScan:
    """One solid ball in a cone beam."""
    body = _body(rng := np.random.default_rng(seed), size, 3)
    return KnownScan(_scan(rng, body, [], size, photons, blur), _in_results_frame([body]), 2)


def dimmed_lab_scan(kind: str, size: int, photons: float, *, cone: bool = False, seed: int = 0) -> KnownScan:
    """A `lab_scan` that keeps only some of its photons, which leaves the counts Poisson."""
    truth = lab_scan(kind, size, cone=cone, seed=seed)
    counts = np.random.default_rng(seed).binomial(np.asarray(truth.scan.readings), photons / PHOTONS)
    parts = []
    for material in (0, 2):
        share = truth.shares[..., material]
        pieces, count = ndimage.label(share > 0)
        for number in set(range(1, count + 1)) - {pieces.flat[0]}:
            weights = share[pieces == number]
            places = (np.argwhere(pieces == number) - (size - 1) / 2)[:, ::-1]
            centre = np.average(places, axis=0, weights=weights)
            parts.append(Part(material, centre, np.linalg.norm(places - centre, axis=1).max(), weights.sum()))
    return KnownScan(_of_counts(counts, size, photons), parts, 3)


def matched(table: pd.DataFrame, parts: list[Part]) -> pd.DataFrame:
    """`table` with `true_volume`, which is NaN for what is not real. A part vouches for one row only, the largest."""
    places = table[["x", "y", "z"][: len(parts[0].centre)]].to_numpy()
    volumes = np.full(len(table), np.nan)
    for part in sorted(parts, key=lambda part: part.radius):
        is_near = np.linalg.norm(places - part.centre, axis=1) < min(part.radius, _GAP) + _NEAR
        rows = np.flatnonzero(is_near & (table["material"] == part.material) & np.isnan(volumes))
        if rows.size:
            volumes[rows[table["volume"].to_numpy()[rows].argmax()]] = part.volume
    return table.assign(true_volume=volumes)


def surface_error(mesh: Any, ball: Part) -> np.ndarray:
    """How far outside the ball each vertex lies, and the middle of each triangle."""
    return np.linalg.norm(np.concatenate([mesh.vertices, mesh.triangles_center]) - ball.centre, axis=1) - ball.radius


def _in_results_frame(parts: list[Part]) -> list[Part]:
    """The simulator's y points up the picture, and a result's rises with the row."""
    return [part._replace(centre=part.centre * [1, -1, 1][: part.centre.size]) for part in parts]


def _ball(ndim: int) -> float:
    return math.pi * (1 if ndim == 2 else 4 / 3)


def _body(rng: np.random.Generator, size: int, ndim: int) -> Part:
    return Part(1, rng.uniform(-0.5, 0.5, ndim), 0.43 * size, _ball(ndim) * (0.43 * size) ** ndim)


def _scan(rng: np.random.Generator, body: Part, solids: list[Solid], size: int, photons: float, blur: float) -> Scan:
    ndim, attenuations = len(body.centre), ATTENUATIONS / size
    whole = Solid(1, body.centre, np.eye(ndim) / body.radius, False)
    views = []
    for angle in np.deg2rad(_angles(ndim)):
        rays = ray_bundle(angle, size, _RAYS_A_PIXEL, 3.0 * size if ndim == 3 else None)
        integrals = attenuations[1] * whole.chord(*rays)
        for solid in solids:
            integrals += (attenuations[solid.material] - attenuations[1]) * solid.chord(*rays)
        light = ndimage.gaussian_filter(np.exp(-integrals), blur * _RAYS_A_PIXEL, mode="nearest")
        views.append(block_means(light, _RAYS_A_PIXEL))
    return _of_counts(rng.poisson(photons * np.array(views)), size, photons)


def _angles(ndim: int) -> np.ndarray:
    return np.arange(_VIEWS) * (360 if ndim == 3 else 180) / _VIEWS


def _of_counts(counts: np.ndarray, size: int, photons: float) -> Scan:
    cone: dict[str, Any] = {"source_origin": 3.0 * size, "source_detector": 6.0 * size, "pixel_size": 2.0}
    ndim = 3 if counts.size > _VIEWS * size else 2
    counts = counts.reshape(_VIEWS, *(size,) * (ndim - 1))
    flats = np.full(counts.shape[1:], photons)
    return Scan(counts, _angles(ndim), counts=True, flats=flats, **(cone if ndim == 3 else {}))
