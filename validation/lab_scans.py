"""Scans with what a laboratory adds and the paper's model lacks: cut voxels, blur, hardening, rings and shading.

Path lengths are closed-form integrals through boxes and ellipsoids, which share nothing with the projectors.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from gmp_model import ConeBeam, ParallelBeam, Projector, checks
from gmp_model.phantoms import block_means
from gmp_model.scans import Scan
from gmp_model.scans.simulation import project_finer


class Faults(NamedTuple):
    blur: float = 0.0
    """The detector's sd, in pixels."""
    hardened: bool = False
    rings: float = 0.0
    """The sd of each pixel's gain: half of its variance is white, and half smooth over two pixels."""
    shading: float = 0.0
    """The relative sd of the density, which is smooth over a tenth of the grid."""


KINDS = {
    "cut": Faults(),
    "blurred": Faults(blur=0.8),
    "hardened": Faults(hardened=True),
    "ringed": Faults(rings=0.015),
    "shaded": Faults(shading=0.08),
    "all": Faults(0.8, True, 0.01, 0.04),
}
PHOTONS = 20_000
# In voxels. Rays from so far away are parallel.
_FAR_SOURCE = 1e9
# Air, a light and a dense material, across the whole grid: 0.012 and 0.04 a voxel of 128.
ATTENUATIONS = np.array([0, 1.536, 5.12])
# The photons' shares at four energies, and by how much each material's attenuation falls across them.
_SPECTRUM, _FALLS = np.array([0.2, 0.35, 0.3, 0.15]), np.array([1, 1.8, 4])


class LabScan(NamedTuple):
    """A scan of counts, and the truth that no fit may see: each voxel's mean attenuation and its shares."""

    scan: Scan
    operator: Projector
    volume: np.ndarray
    shares: np.ndarray


class Solid(NamedTuple):
    material: int
    centre: np.ndarray
    to_unit: np.ndarray
    """Takes an offset from the centre to where the solid is the unit ball or cube."""
    is_box: bool

    def holds(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm((points - self.centre) @ self.to_unit.T, np.inf if self.is_box else 2, axis=-1) < 1

    def chord(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        at, along = (points - self.centre) @ self.to_unit.T, directions @ self.to_unit.T
        if self.is_box:
            middle, half = -at / along, 1 / np.abs(along)
            return np.maximum((middle + half).min(axis=-1) - (middle - half).max(axis=-1), 0)
        a, b, c = (along**2).sum(axis=-1), (at * along).sum(axis=-1), (at**2).sum(axis=-1) - 1
        return 2 * np.sqrt(np.maximum(b**2 - a * c, 0)) / a


def lab_scan(
    kind: str, size: int = 128, *, cone: bool = False, ball: bool = False, num_views: int = 60, seed: int = 0
) -> LabScan:
    """One of `KINDS`: a disc or a `ball` with holes and dense parts in a parallel beam, or the ball in a `cone`."""
    checks.one_of("kind", kind, KINDS)
    faults, rng, ndim = KINDS[kind], np.random.default_rng(seed), 3 if cone or ball else 2
    geometry: dict[str, Any] = {
        "angles_deg": np.arange(num_views) * (360 if cone else 180) / num_views,
        "num_columns": size,
    }
    distances: dict[str, Any] = (
        {"source_origin": 3.0 * size, "source_detector": 6.0 * size, "pixel_size": 2.0} if cone else {}
    )
    operator = (
        ConeBeam((size,) * 3, num_rows=size, **geometry, **distances)
        if cone
        else ParallelBeam((size,) * ndim, **geometry)
    )
    body, *parts = solids = _solids(rng, size, ndim)
    rays, attenuations = 3 if ndim == 3 else 4, ATTENUATIONS / size

    # Each material's share and density, on a grid four times as fine.
    labels = _labels(solids, size, 4, ndim)
    field = gaussian_filter(rng.standard_normal((size,) * ndim), size / 10.7, mode="wrap")
    at = np.meshgrid(*[(np.arange(4 * size) + 0.5) / 4 - 0.5] * ndim, indexing="ij", copy=False)
    excess = faults.shading * map_coordinates((field - field.mean()) / field.std(), at, np.float32, 1, "nearest")

    rates = _FALLS[:, None] ** -np.linspace(0, 1, 4) if faults.hardened else np.ones((3, 4))
    rates = attenuations[:, None] * rates / (rates @ _SPECTRUM)[:, None]
    # Shading is a small change, so our own projector will do for it.
    shaded: list[Any] = [project_finer(operator, excess * (labels == k)) if faults.shading else None for k in range(3)]
    views = []
    for view, angle in enumerate(np.deg2rad(operator.angles_deg)):
        points, directions = ray_bundle(
            angle, size, rays, distances.get("source_origin", _FAR_SOURCE if ball else None)
        )
        paths = np.zeros((3, *points.shape[:-1]))
        paths[1] = body.chord(points, directions)
        for part in parts:
            paths[part.material] += (chord := part.chord(points, directions))
            paths[1] -= chord
        if faults.shading:
            paths += np.kron([each[view] for each in shaded], np.ones((rays,) * (ndim - 1)))
        light = np.tensordot(_SPECTRUM, np.exp(-np.tensordot(rates.T, paths, 1)), 1)
        views.append(block_means(gaussian_filter(light, faults.blur * rays, mode="nearest"), rays))

    white, smooth = rng.standard_normal((2, *views[0].shape))
    smooth = gaussian_filter(smooth, 2)
    gains = 1 + faults.rings * (white + smooth / smooth.std()) / np.sqrt(2)
    counts = rng.poisson(PHOTONS * gains * np.array(views))
    scan = Scan(counts, operator.angles_deg, counts=True, flats=np.full(gains.shape, PHOTONS), **distances)
    shares = np.stack([block_means(labels == k, 4) for k in range(3)], axis=-1)
    return LabScan(scan, operator, block_means(attenuations.astype("f4")[labels] * (1 + excess), 4), shares)


def _solids(rng: np.random.Generator, size: int, ndim: int) -> list[Solid]:
    """The body, then holes and dense parts that lie apart within it."""
    room = 0.43 * size
    solids, placed = [Solid(1, rng.uniform(-1, 1, ndim) * size / 80, np.eye(ndim) / room, False)], []  # type: ignore[var-annotated]
    for index, radius in enumerate(np.geomspace(0.15, 0.035, 14) * size * (1 if ndim == 2 else 1.25)):
        for centre in rng.uniform(-room, room, (300, ndim)):
            apart = all(np.linalg.norm(centre - other) > radius + reach + 1 for other, reach in placed)
            if apart and np.linalg.norm(centre - solids[0].centre) + radius < room - 1.5:
                is_box, halves = rng.random() < 0.5, rng.uniform(0.4, 1, ndim)
                halves *= radius / (np.linalg.norm(halves) if is_box else halves.max())
                turn = np.linalg.qr(rng.normal(size=(ndim, ndim)))[0]
                solids.append(Solid(2 * (index % 2), centre, turn / halves[:, None], is_box))
                placed.append((centre, radius))
                break
    return solids


def _labels(solids: list[Solid], size: int, factor: int, ndim: int) -> np.ndarray:
    axis = (np.arange(factor * size) + 0.5) / factor - size / 2
    plane = np.stack(np.meshgrid(axis, -axis), axis=-1)
    labels = np.zeros((factor * size,) * ndim, np.uint8)
    for z, image in zip(axis, labels.reshape(-1, *plane.shape[:2]), strict=False):
        points = plane if ndim == 2 else np.concatenate([plane, np.full_like(plane[..., :1], z)], axis=-1)
        for solid in solids:
            image[solid.holds(points)] = solid.material
    return labels


def ray_bundle(angle: float, size: int, count: int, source: float | None) -> tuple[np.ndarray, np.ndarray]:
    """A point on each of `count` rays a pixel, as (x, y) or (x, y, z), and its direction."""
    offsets = (np.arange(count * size) + 0.5) / count - size / 2
    across, along = np.array([np.cos(angle), np.sin(angle), 0]), np.array([-np.sin(angle), np.cos(angle), 0])
    if source is None:
        return offsets[:, None] * across[:2], along[:2]
    points = offsets[:, None] * across + offsets[:, None, None] * np.array([0, 0, 1])
    directions = points + source * along
    return points, directions / np.linalg.norm(directions, axis=-1, keepdims=True)
