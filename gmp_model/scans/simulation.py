"""Noisy measurements of a phantom, for the demo and for experiment files."""

from typing import Any

import numpy as np

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators import LinearOperator, ParallelBeam, Projector
from gmp_model.phantoms import Phantom, ellipses


def simulate_scan(
    operator: LinearOperator, *, snr_db: float = 30, oversample: int = 1, seed: int = 0, **phantom: Any
) -> tuple[Phantom, np.ndarray]:
    """An `ellipses` phantom on the operator's grid, and its data with Gaussian noise.

    `snr_db` compares the data's rms with the noise sd. With `oversample`, a CT scan is simulated on a grid
    that much finer, so that edges cut through voxels as real ones do.
    """
    factor = checks.whole_number("oversample", oversample, 1)
    fine = ellipses([size * factor for size in operator.shape], seed=seed, **phantom)
    if factor == 1:
        clean = np.asarray(operator.forward(fine.volume))
    elif isinstance(operator, Projector):
        finer = operator.replace(shape=fine.volume.shape, voxel_size=operator.voxel_size / factor)
        clean = np.asarray(finer.forward(fine.volume))
        if isinstance(operator, ParallelBeam) and clean.ndim == 3:
            clean = clean.reshape(len(clean), -1, factor, operator.num_columns).mean(axis=2)
    else:
        raise InputError("oversample needs a CT operator. Leave it out for a blur or a matrix.")
    noise_std = np.sqrt(np.mean(clean**2)) * 10 ** (-checks.real_number("snr_db", snr_db) / 20)
    noise = np.random.default_rng([seed, 1]).standard_normal(clean.shape, np.float32)
    return fine.coarsened(factor), clean + np.float32(noise_std) * noise
