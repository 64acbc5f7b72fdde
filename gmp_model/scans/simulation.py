"""Noisy measurements of a phantom, for the demo and for experiment files."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators import ConeBeam, FanBeam, LinearOperator, ParallelBeam, Projector
from gmp_model.phantoms import Phantom, ellipses
from gmp_model.potts import Lattice
from gmp_model.texture import Parents, correlated


def simulate_scan(
    operator: Any,
    *,
    snr_db: float = 30,
    oversample: int = 1,
    seed: int = 0,
    photons: float | None = None,
    background: float | None = None,
    correlation: float = 0.0,
    channel: int = 0,
    **phantom: Any,
) -> tuple[Phantom, np.ndarray]:
    """An `ellipses` phantom on the operator's grid, and its data with Gaussian noise.

    `snr_db` compares the data's rms with the noise sd. With `oversample`, a CT scan is simulated on a grid
    that much finer, so that edges cut through voxels as real ones do. With `photons` through air, the data are
    Poisson counts instead, and with a `background` they are emission counts. The `correlation` is that of the
    materials' texture. Each `channel` has noise of its own.
    """
    kinds = {"photons": photons, "background": background, "correlation": correlation}
    check_simulation(operator, snr_db=snr_db, oversample=oversample, seed=seed, **kinds, **phantom)
    fine = ellipses([size * oversample for size in operator.shape], seed=seed, **phantom)
    if correlation:
        phantom["class_std"] = 0
        flat = ellipses(fine.labels.shape, seed=seed, **phantom).volume
        each = np.full(fine.labels.max() + 1, correlation ** (1 / oversample))
        texture = correlated(Parents.on(Lattice(flat.shape)), fine.labels.astype(int), each, fine.volume - flat)
        fine = Phantom(flat + np.asarray(texture), fine.labels)
    clean, rng = project_finer(operator, fine.volume), np.random.default_rng([seed, 1 + channel])
    if background is not None:
        if not clean.max() + background < 1e12:
            raise InputError("These levels would give over 1e12 counts in a measurement. Give lower ones.")
        return fine.coarsened(oversample), rng.poisson(np.maximum(clean + background, 0))
    if photons is not None:
        if not clean.min() > -10:
            raise InputError("These levels would make rays far brighter than air. Give attenuations of at least zero.")
        return fine.coarsened(oversample), rng.poisson(photons * np.exp(-clean))
    noise_std = np.sqrt(np.mean(np.abs(clean) ** 2)) * 10 ** (-snr_db / 20)
    noise: Any = rng.standard_normal(clean.shape, np.float32)
    if operator.is_complex:
        noise = (noise + 1j * rng.standard_normal(clean.shape, np.float32)) / math.sqrt(2)
    return fine.coarsened(oversample), clean + np.float32(noise_std) * noise


def project_finer(operator: Any, volume: np.ndarray) -> np.ndarray:
    """The data of a volume whose grid may be a whole number of times finer than the operator's."""
    factor = volume.shape[-1] // operator.shape[-1]
    if factor == 1:
        return np.asarray(operator.forward(volume))
    if volume.ndim == 3 and not isinstance(operator, ConeBeam):
        # Slices are detector rows, so the finer ones are averaged before they are projected.
        volume = volume.reshape(-1, factor, *volume.shape[1:]).mean(axis=1)
    return np.asarray(operator.replace(shape=volume.shape, voxel_size=operator.voxel_size / factor).forward(volume))


def check_simulation(operator: LinearOperator, *, snr_db: float = 30, oversample: int = 1, **phantom: Any) -> None:
    """Refuse what `simulate_scan` would, without the work."""
    most = Parents.on(Lattice(operator.shape)).most_correlation
    checks.real_number("correlation", phantom.pop("correlation", 0), least=0, most=most)
    if (background := phantom.pop("background", None)) is not None:
        checks.real_number("background", background, least=0, most=1e12)
        if operator.is_complex or phantom.get("photons") is not None:
            raise InputError("background makes emission counts, which cannot go with photons or complex data.")
    if (photons := phantom.pop("photons", None)) is not None:
        checks.real_number("photons", photons, above=0, most=1e12)
        if operator.is_complex:
            raise InputError("Complex measurements are not counts. Give snr_db in place of photons.")
    checks.real_number("snr_db", snr_db, least=-100, most=200)
    if checks.whole_number("oversample", oversample, 1) > 1 and not isinstance(operator, Projector):
        raise InputError("oversample needs a CT operator. Leave it out for a blur or a matrix.")
    checks.whole_number("num_inclusions", phantom.get("num_inclusions", 0), 0)
    phantom["num_inclusions"] = 0
    ellipses((4, 4), **phantom)


def gaussian_psf(sigma: float, shape: Sequence[int]) -> np.ndarray:
    """A blur with an sd of `sigma` voxels, for volumes of `shape`."""
    reach = math.ceil(3 * checks.real_number("sigma", sigma, above=0))
    offsets = np.ix_(*[np.arange(-min(reach, size), min(reach, size) + 1) for size in checks.grid_shape(shape)])
    psf = np.exp(-sum(offset**2 for offset in offsets) / (2 * sigma**2))
    return psf / psf.sum()


def projector_around(
    kind: str,
    shape: Sequence[int],
    *,
    views: int = 0,
    arc: float | None = None,
    angles: Any = None,
    **given: Any,
) -> Projector:
    """A "parallel", "fan" or "cone" projector that, unless told otherwise, sees the whole grid."""
    shape = checks.grid_shape(shape)
    if angles is None:
        arc = checks.real_number("arc", (180 if kind == "parallel" else 360) if arc is None else arc, above=0)
        angles = np.linspace(0, arc, checks.whole_number("views", views, 1), endpoint=False)
    elif arc is not None:
        raise InputError("arc spreads a number of views, so it cannot go with angles. Remove one of them.")
    for name in given.keys() & {"voxel_size", "pixel_size", "source_origin", "source_detector"}:
        checks.real_number(name, given[name], above=0)
    voxel_size = given.get("voxel_size", 1.0)
    radius, magnification, nearest = voxel_size * math.hypot(*shape[-2:]) / 2, 1.0, 1.0
    if kind != "parallel":
        origin = given.setdefault("source_origin", 4 * radius)
        magnification = given.setdefault("source_detector", 2 * origin) / origin
        nearest = max(1 - radius / origin, 0.1)
    pitch = given.setdefault("pixel_size", voxel_size * magnification) / magnification
    given.setdefault("num_columns", math.ceil(2 * radius / math.sqrt(nearest * (2 - nearest)) / pitch))
    if kind == "cone":
        given.setdefault("num_rows", math.ceil(shape[0] * voxel_size / nearest / pitch))
    projectors: dict[str, Any] = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam}
    return projectors[kind](shape, angles_deg=angles, **given)
