"""The paper's start (section 4.7): a classical reconstruction, segmented at Otsu's (1979) thresholds."""

import jax
import numpy as np
from jax.typing import ArrayLike

from gmp_model.operators import LinearOperator, Projector
from gmp_model.scales import least_squares

# This is the usual number of bins for Otsu's method. Each grey level is then a mean over many of them.
BINS = 256


def classical_start(
    operator: LinearOperator, data: ArrayLike, weights: ArrayLike, num_classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """A volume, by filtered back-projection where the operator has one, and its labels by rising grey level."""
    volume = np.asarray(_reconstruct(operator, np.where(np.asarray(weights) > 0, data, 0), weights))
    counts, edges = np.histogram(volume.astype(float), BINS)
    values = (edges[:-1] + edges[1:])[counts > 0] / 2
    centres = cluster(values, counts[counts > 0], min(num_classes, values.size))
    return volume, np.digitize(volume, (centres[:-1] + centres[1:]) / 2)


@jax.jit
def _reconstruct(operator: LinearOperator, data: jax.Array, weights: jax.Array) -> jax.Array:
    if isinstance(operator, Projector):
        return operator.filtered_back_projection(data)
    return least_squares(operator, data, weights)


def cluster(values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The rising centres of the best `count` clusters of sorted values: Otsu's criterion, solved exactly.

    Dynamic programming keeps this fast for any number of classes, where a search over thresholds is not.
    """
    mass, total = (np.concatenate([[0], np.cumsum(part)]) for part in (weights, weights * values))
    span_mass, span_total = mass - mass[:, None], total - total[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        score = np.where(span_mass > 0, span_total**2 / span_mass, -np.inf)
    best, starts = score[0], []
    for _ in range(count - 1):
        options = best[:, None] + score
        starts.append(options.argmax(axis=0))
        best = options.max(axis=0)
    ends = [len(values)]
    for start in reversed(starts):
        ends.insert(0, start[ends[0]])
    begins = [0, *ends[:-1]]
    return span_total[begins, ends] / span_mass[begins, ends]
