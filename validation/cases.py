"""Simulated problems with a known truth: three materials at 0, 0.5 and 1, each of sd 0.02."""

import math
from typing import NamedTuple

import numpy as np

from gmp_model import Convolution, GaussMarkovPotts, Identity, LinearOperator, ParallelBeam, checks
from gmp_model.phantoms import Phantom, ellipses
from gmp_model.scans.simulation import project_finer


class Case(NamedTuple):
    """A `model` at its defaults and its `data`; then the `truth` and the `noise_std`, which no fit may see."""

    model: GaussMarkovPotts
    data: np.ndarray
    truth: Phantom
    noise_std: float


class Scan(NamedTuple):
    num_views: int
    arc_deg: float
    snr_db: float


SCANS = {"A": Scan(90, 180, 30), "B": Scan(24, 180, 30), "C": Scan(12, 180, 35), "D": Scan(45, 90, 35)}


def ct(
    name: str,
    size: int = 128,
    *,
    ndim: int = 2,
    seed: int = 0,
    oversample: int = 1,
    snr_db: float | None = None,
) -> Case:
    """Parallel-beam CT of a phantom.

    Args:
        name: "A" is full, "B" and "C" are sparse-view and "D" is limited-angle.
        size, ndim: the grid's voxels a side, and its axes.
        seed: picks the phantom and the noise.
        oversample: the data come from a grid this many times finer, so that edges cut through voxels.
        snr_db: replaces the scan's own.
    """
    checks.one_of("name", name, SCANS)
    scan = SCANS[name]
    angles = np.linspace(0, scan.arc_deg, scan.num_views, endpoint=False)
    operator = ParallelBeam((size,) * ndim, angles_deg=angles, num_columns=math.ceil(size * 23 / 16))
    fine = ellipses((size * oversample,) * ndim, seed=seed)
    snr_db = scan.snr_db if snr_db is None else snr_db
    return _measure(operator, project_finer(operator, fine.volume), fine.coarsened(oversample), snr_db, seed)


def denoising(size: int = 128, *, seed: int = 0) -> Case:
    """The image itself, at 10 dB, with `size` and `seed` as for `ct`.

    The model is told the noise sd, which trades against the classes'.
    """
    truth = ellipses((size, size), seed=seed)
    case = _measure(Identity((size, size)), truth.volume, truth, 10, seed)
    return case._replace(model=case.model.replace(noise_std=case.noise_std))


def deconvolution(size: int = 128, *, seed: int = 0) -> Case:
    """A Gaussian blur with an sd of 1.5 voxels, at 20 dB, with `size` and `seed` as for `ct`."""
    profile = np.exp(-((np.arange(-4, 5) / 1.5) ** 2) / 2)
    operator = Convolution((size, size), np.outer(profile, profile) / profile.sum() ** 2)
    truth = ellipses((size, size), seed=seed)
    return _measure(operator, np.asarray(operator.forward(truth.volume)), truth, 20, seed)


def _measure(operator: LinearOperator, clean: np.ndarray, truth: Phantom, snr_db: float, seed: int) -> Case:
    """The SNR is the rms of the clean data over the noise sd."""
    noise_std = float(np.sqrt(np.mean(clean**2)) / 10 ** (snr_db / 20))
    # A stream of its own: the phantom has used `seed`.
    noise = noise_std * np.random.default_rng([seed, 1]).standard_normal(clean.shape)
    return Case(GaussMarkovPotts(operator, 3), clean + noise, truth, noise_std)
