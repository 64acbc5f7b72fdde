"""A first volume for each channel, and their common labels."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linear_sum_assignment

from gmp_model import InputError, checks
from inference.core.arrays import as_array
from inference.extended.posing import Posing
from inference.extended.regions import flattened
from inference.results.posterior import Posterior
from inference.start import start_from
from inference.start.automatic import labelled
from inference.start.differences import edge_strength
from inference.start.naming import allowed

# The clustering is of so many voxels, from so many random starts.
_SAMPLE, _TRIES = 2000, 12
# In units of a channel's contrast: the width of a bin of the histogram, and the most by which a known mean is missed.
_BIN, _NEAR = 0.1, 0.01
_MOST_NATS = 10.0
# The steps between neighbours that may count as an edge, as shares of the step between classes. Tuned on seeds 0 to 5.
_EDGES = (0.14, 0.2, 0.26, 0.33, 0.4, 0.5)


def first_guess(
    posing: Posing, start: Any, support: Any, check_interrupt: Callable[[], object]
) -> tuple[list[Array], Array]:
    """In the problems' units, from a `start` as `VBA.fit` takes it, whose volume has a first axis of channels."""
    model = posing.model
    if not model.has_channels:
        volume, labels = start_from(posing.channels[0], start, support, check_interrupt)
        return [volume], labels
    if isinstance(start, Posterior):
        start = (start.mean, start.labels) if start.model.num_classes == model.num_classes else start.mean
    has_labels = isinstance(start, tuple) and len(start) == 2 and np.ndim(start[0]) > len(model.grid)
    starts = [start] * len(posing.channels)
    if start is not None and not isinstance(start, str):
        volumes = checks.real_array("start", start[0] if has_labels else start)
        if volumes.shape != model.operator.shape:
            raise InputError(
                f"start has shape {volumes.shape}. Give a volume for each channel: {model.operator.shape}."
            )
        starts = [(volume, start[1]) if has_labels else volume for volume in volumes]
    found = [start_from(*own, support, check_interrupt) for own in zip(posing.channels, starts, strict=True)]
    own_volumes = [each.volume for each in found]
    return own_volumes, found[0].labels if has_labels else _common_labels(posing, own_volumes)


def by_edges(posing: Posing, volumes: list[Array], labels: Any) -> list[np.ndarray]:
    """Other labels for textured `volumes`, each a different set, in which a class ends only at an edge."""
    values, labels = np.array(volumes), np.asarray(labels)
    levels = np.array([values[:, labels == k].mean(axis=1) for k in np.unique(labels)])
    gaps = np.maximum(np.ptp(levels, axis=0), _BIN) / max(posing.model.num_classes - 1, 1)
    gaps, found = gaps.reshape(-1, *[1] * labels.ndim), [labels]
    for flat in flattened(values / gaps, _EDGES):
        own = [as_array(each) for each in flat * gaps]
        new = _common_labels(posing, own) if len(own) > 1 else labelled(posing.channels[0].problem, own[0]).labels
        if not any(np.array_equal(new, each) for each in found):
            found.append(np.asarray(new))
    return found[1:]


def _common_labels(posing: Posing, volumes: list[Array]) -> Array:
    values = np.stack([np.ravel(volume) for volume in volumes], axis=1).astype(float)
    centres = _centres(values, _flatness(volumes), posing.model.num_classes)
    nearest = np.argmin([np.sum((values - centre) ** 2, axis=1) for centre in centres], axis=0)
    labels = _names(posing, centres, nearest)[nearest].reshape(posing.model.grid)
    return allowed(posing.channels[0].problem, jnp.asarray(labels, jnp.uint8))


def _flatness(volumes: list[Array]) -> np.ndarray:
    """Near zero on edges, where voxels mix two materials."""
    edges = np.linalg.norm([np.ravel(edge_strength(volume)) for volume in volumes], axis=0)
    return 1 / (1 + (edges / max(edges.mean(), 1e-6)) ** 2) ** 2


def _centres(values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """By k-means. Each bin weighs as the root of its voxels, so that a small, distinct material gets a class."""
    from scipy.cluster.vq import kmeans2, vq

    bins = np.unique(np.floor(values / _BIN).astype(int), axis=0, return_inverse=True)[1].ravel()
    weights, rng = weights / np.sqrt(np.bincount(bins, weights))[bins], np.random.default_rng(0)
    sample = values[rng.choice(len(values), _SAMPLE, p=weights / weights.sum(dtype=float))]
    # A little noise keeps the clusters apart where there are fewer levels than classes.
    sample += 1e-4 * rng.standard_normal(sample.shape)
    tries = [kmeans2(sample, count, minit="++", seed=rng)[0] for _ in range(_TRIES)]
    return min(tries, key=lambda centres: np.sum(vq(sample, centres)[1] ** 2))


def _names(posing: Posing, centres: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """The class of each cluster that best suits the known means and the priors. In a tie, by the first channel."""
    count = len(centres)
    costs = 1e-6 * (np.argsort(np.argsort(centres[:, 0]))[:, None] - np.arange(count)) ** 2.0
    for levels, (problem, *_) in zip(centres.T, posing.channels, strict=True):
        known = np.asarray(problem.known_means, float)
        of_priors = (levels[:, None] - np.asarray(problem.mean_loc, float)) ** 2 / np.asarray(problem.mean_variance)
        costs += np.where(np.isnan(known), of_priors, ((levels[:, None] - known) / _NEAR) ** 2) / 2
    for k, potential in enumerate(posing.channels[0].problem.label_potential or ()):
        costs[:, k] -= np.bincount(nearest, np.maximum(np.ravel(potential), -_MOST_NATS), count)
    return linear_sum_assignment(costs)[1]
