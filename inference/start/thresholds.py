"""A first segmentation by grey level, with Otsu's (1979) criterion for several classes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linear_sum_assignment

from gmp_model.classical import BINS, cluster
from inference.core.problem import Problem
from inference.start.differences import edge_strength


def segment(problem: Problem, volume: Array, levels: np.ndarray | None = None) -> Array:
    """Give each voxel the class whose level is nearest."""
    return _nearest(volume, find_levels(problem, volume) if levels is None else levels)


def find_levels(problem: Problem, volume: Array) -> np.ndarray:
    """The grey level of each class: its known mean, or else the centre of a cluster of the volume's values."""
    known = np.asarray(problem.known_means, float)
    inferred = np.isnan(known)
    if not inferred.any():
        return known
    values, counts = (np.asarray(part, float) for part in _histogram(volume))
    values, counts = values[counts > 0], counts[counts > 0]
    # With square roots of the counts, a small, distinct material gets a class. Plain Otsu would split a large one.
    centres = cluster(values, np.sqrt(counts), min(known.size, values.size))
    centres = _cluster_means(values, counts, centres)
    # With fewer grey levels than classes, the rest start empty.
    centres = np.append(centres, centres[-1] + 1 + np.arange(known.size - centres.size))
    _, taken = linear_sum_assignment((known[~inferred, None] - centres) ** 2)
    levels = known.copy()
    levels[inferred] = np.delete(centres, taken)
    return levels


def _cluster_means(values: np.ndarray, counts: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each cluster's mean under the true counts."""
    nearest = np.abs(values[:, None] - centres).argmin(axis=1)
    mass = np.bincount(nearest, counts, centres.size)
    return np.where(mass > 0, np.bincount(nearest, counts * values, centres.size) / np.maximum(mass, 1e-30), centres)


@jax.jit
def _histogram(volume: Array) -> tuple[Array, Array]:
    """Bin centres and counts, in which voxels on edges count for little: they mix two materials."""
    low, width = volume.min(), jnp.maximum(jnp.ptp(volume), 1e-6) / BINS
    edges = edge_strength(volume)
    flatness = 1 / (1 + (edges / jnp.maximum(2 * edges.mean(), 1e-6)) ** 2)
    bins = jnp.minimum(((volume - low) / width).astype(jnp.int32), BINS - 1)
    # One histogram a slab, as a single float32 count stops growing at 2^24.
    slabs = len(volume)
    counts = jax.vmap(lambda b, w: jnp.bincount(b, w, length=BINS))(
        bins.reshape(slabs, -1), flatness.reshape(slabs, -1)
    )
    return low + (jnp.arange(BINS) + 0.5) * width, counts.sum(axis=0)


@jax.jit
def _nearest(volume: Array, levels: Array) -> Array:
    return jnp.argmin(jnp.abs(volume[..., None] - levels), axis=-1).astype(jnp.uint8)
