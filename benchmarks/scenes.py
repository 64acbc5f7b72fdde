"""The geometries and objects that every tool is given."""

from pathlib import Path

import numpy as np

from gmp_model import ConeBeam, FanBeam, ParallelBeam, Projector
from gmp_model.phantoms import Phantom, ellipses
from gmp_model.scans.simulation import project_finer

SNR_DB = 30
# Per voxel, of the densest material. A fit with physics takes line integrals that some light gets through.
ATTENUATION = 0.02


def geometry(name: str, size: int, num_views: int) -> Projector:
    """ "parallel" and "cone" are 3D; "parallel 2D" and "fan 2D" are one slice. A pixel is a voxel at the axis."""
    arc = 180 if name.startswith("parallel") else 360
    scan = {"angles_deg": np.arange(num_views) * arc / num_views, "num_columns": size * 23 // 16}
    source = {"source_origin": 3 * size, "source_detector": 6 * size, "pixel_size": 2}
    shape = (size,) * (2 if name.endswith("2D") else 3)
    if name == "cone":
        return ConeBeam(shape, num_rows=size * 5 // 4, **scan, **source)
    return FanBeam(shape, **scan, **source) if name.startswith("fan") else ParallelBeam(shape, **scan)


def rock(folder: Path) -> Phantom:
    """The Ketton limestone at 256^3, cut to a cylinder, as the peers reconstruct only that."""
    labels = np.load(folder / "ketton" / "ketton.npz")["labels"].astype(np.int16)
    axis = np.arange(256) - 127.5
    labels *= np.hypot(axis, axis[:, None]) < 122
    return Phantom(labels.astype(np.float32), labels)


def objects(folder: Path) -> dict[str, tuple[Phantom, int]]:
    """Each object, and how many times finer it is than the 128^3 grid that is fitted."""
    found = {"phantom": (ellipses((128,) * 3), 1)}
    if (folder / "ketton").exists():
        found["rock, finer grid"] = rock(folder), 2
    return found


def measure(operator: Projector, volume: np.ndarray, snr_db: float = SNR_DB, seed: int = 0) -> np.ndarray:
    """Noisy data of a volume whose grid may be a whole number of times finer than the operator's."""
    return with_noise(project_finer(operator, volume), snr_db, seed)


def with_noise(clean: np.ndarray, snr_db: float = SNR_DB, seed: int = 0) -> np.ndarray:
    noise = np.random.default_rng([seed, 2]).standard_normal(clean.shape, np.float32)
    return clean + noise * float(np.sqrt(np.mean(clean**2)) / 10 ** (snr_db / 20))


def rmse(volume: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((np.asarray(volume) - truth) ** 2, dtype=float)))
