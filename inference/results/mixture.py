"""Quantiles of one Gaussian mixture a voxel."""

import numpy as np
from scipy.special import ndtr, ndtri

# Voxels at a time, so that the copies in double precision stay small.
_CHUNK = 1 << 16
# Narrows a bracket by 2^-30, which is beyond single precision.
_BISECTIONS = 30


def quantile(weights: np.ndarray, means: np.ndarray, stds: np.ndarray, level: float) -> np.ndarray:
    """The value below which each mixture has `level` of its mass. Components lie on the last axis."""
    flat = [array.reshape(-1, weights.shape[-1]) for array in (weights, means, stds)]
    result = np.empty(len(flat[0]), means.dtype)
    for start in range(0, result.size, _CHUNK):
        chunk_weights, chunk_means, chunk_stds = (array[start : start + _CHUNK].astype(float) for array in flat)
        result[start : start + _CHUNK] = _bisect(chunk_weights, chunk_means, chunk_stds, level)
    return result.reshape(weights.shape[:-1])


def _bisect(weights: np.ndarray, means: np.ndarray, stds: np.ndarray, level: float) -> np.ndarray:
    # The mixture's quantile lies between those of its components, which leaves nothing to do for most voxels.
    own = np.where(weights > 1e-7 * min(level, 1 - level), means + stds * ndtri(level), np.nan)
    result, high = np.nanmin(own, axis=1), np.nanmax(own, axis=1)
    mixed = result < high
    weights, means, stds, low, high = (array[mixed] for array in (weights, means, stds, result, high))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = np.sum(weights * ndtr((middle[:, None] - means) / stds), axis=1) < level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    result[mixed] = (low + high) / 2
    return result
