"""Parallel tempering (Geyer 1991) over the labels of two uniform materials: a reference that crosses between modes."""

import numba
import numpy as np

from gmp_model import GaussMarkovPotts, InputError

_MOST_VOXELS = 1024


def tempered_probabilities(
    model: GaussMarkovPotts, data: np.ndarray, num_sweeps: int = 4000, num_replicas: int = 48, seed: int = 0
) -> np.ndarray:
    """P(label = 1) for each voxel. Only the likelihood is tempered, and the within-class variance is left out."""
    size, means = int(np.prod(model.operator.shape)), model.known_means
    if model.num_classes != 2 or np.isnan(means).any() or model.noise_std is None or size > _MOST_VOXELS:
        raise InputError(f"Tempering takes two known class means, a known noise_std and up to {_MOST_VOXELS} voxels.")
    scale = np.sqrt(model.relative_precisions).reshape(-1, 1) / model.noise_std
    matrix = scale * model.operator.to_sparse().toarray()
    columns, target = matrix * (means[1] - means[0]), scale[:, 0] * np.ravel(data) - means[0] * matrix.sum(axis=1)
    couplings = np.zeros((size, size))
    first, second, weight = model.lattice.pairs()
    couplings[first, second] = couplings[second, first] = model.with_defaults().granularity * weight
    gram = columns.T @ columns
    inverse_temperatures = np.geomspace(1, min(1 / gram.diagonal().max(), 0.5), num_replicas)
    return _temper(gram, columns.T @ target, couplings, inverse_temperatures, num_sweeps, seed).reshape(
        model.operator.shape
    )


@numba.njit
def _temper(
    gram: np.ndarray,
    gradient: np.ndarray,
    couplings: np.ndarray,
    inverse_temperatures: np.ndarray,
    num_sweeps: int,
    seed: int,
) -> np.ndarray:
    np.random.seed(seed)  # noqa: NPY002 - Numba's own generator
    size, count = len(gradient), len(inverse_temperatures)
    labels, fields = np.zeros((count, size)), -np.ones((count, 1)) * couplings.sum(axis=1)
    gradients, fits, order, total = np.ones((count, 1)) * gradient, np.zeros(count), np.arange(count), np.zeros(size)
    for sweep in range(num_sweeps):
        for rung in range(count):
            own = order[rung]
            for j in range(size):
                change = 1 - 2 * labels[own, j]
                gain = change * gradients[own, j] - gram[j, j] / 2
                if inverse_temperatures[rung] * gain + change * fields[own, j] > np.random.logistic():  # noqa: NPY002
                    labels[own, j] += change
                    fits[own] += gain
                    for other in range(size):
                        gradients[own, other] -= change * gram[j, other]
                        fields[own, other] += 2 * change * couplings[j, other]
        for rung in range(sweep % 2, count - 1, 2):
            gain = (inverse_temperatures[rung] - inverse_temperatures[rung + 1]) * (
                fits[order[rung + 1]] - fits[order[rung]]
            )
            if gain > -np.random.exponential():  # noqa: NPY002
                order[rung], order[rung + 1] = order[rung + 1], order[rung]
        if sweep >= num_sweeps // 2:
            total += labels[order[0]]
    return total / (num_sweeps - num_sweeps // 2)
