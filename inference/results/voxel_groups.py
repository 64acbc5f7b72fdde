"""The two groups in which a sampler's Posterior keeps what it knows of single voxels.

Arrays are (chain, draw, *grid).
"""

import numpy as np
import xarray

from inference.results.diagnostics import ess_bulk, mcse_mean, r_hat
from inference.results.dims import volume_dims

# Ranks and transforms make several copies, which this keeps to a few megabytes each.
_VALUES_A_CHUNK = 2**19


def voxel_draws(volumes: np.ndarray, labels: np.ndarray, draw_numbers: np.ndarray) -> xarray.Dataset:
    """Joint draws. `draw_numbers` says which of the parameters' draws each belongs to."""
    dims = ("chain", "draw", *volume_dims(volumes.ndim - 2))
    variables = {"volume": (dims, volumes), "labels": (dims, labels.astype(np.int16))}
    return xarray.Dataset(variables, {"chain": np.arange(len(volumes)), "draw": draw_numbers})


def voxel_diagnostics(volumes: np.ndarray, estimates: np.ndarray) -> xarray.Dataset:
    """R-hat and ESS of `volumes`, and the Monte Carlo error of a mean that is the average of `estimates`."""
    jobs = {"r_hat": (r_hat, volumes), "ess_bulk": (ess_bulk, volumes), "mcse_mean": (mcse_mean, estimates)}
    shape, group = volumes.shape[2:], xarray.Dataset()
    for name, (measure, draws) in jobs.items():
        flat = draws.reshape(*draws.shape[:2], -1)
        chunks = np.array_split(flat, min(1 + flat.size // _VALUES_A_CHUNK, flat.shape[-1]), axis=-1)
        group[name] = (
            volume_dims(len(shape)),
            np.concatenate([measure(chunk) for chunk in chunks]).reshape(shape),
        )
    return group
