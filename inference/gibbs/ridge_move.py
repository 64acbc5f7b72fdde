"""Trading the classes' variance against the noise's, where each measurement sees one voxel.

In denoising the data fix only the sum of the two, and given the volume neither can move along that ridge.
"""

import math

import numpy as np
from numpy.random import Generator

from gmp_model.operators._cpu.native import compiled
from inference.gibbs.target import Chain, Target
from inference.gibbs.voxel_moves import gradient_and_curvature

# Each is a pass over the voxels. Several cover the range of step sizes.
_STEPS = 4


@compiled
def trade_variances(target: Target, chain: Chain, weights: np.ndarray, residual: np.ndarray, rng: Generator) -> None:
    """Metropolis steps with the volume integrated out, so `draw_voxels` must come next."""
    labels, size = chain.labels, len(chain.labels)
    # What the data alone say of each voxel, about its class's mean, and with what precision.
    offsets, curvatures = np.zeros(size), np.zeros(size)
    count, misfit, total = 0, 0.0, 0.0
    for i in range(len(residual)):
        count += weights[i] > 0
        misfit += weights[i] * residual[i] ** 2
    for j in range(size):
        gradient, curvatures[j] = gradient_and_curvature(target.matrix, j, weights, residual)
        if curvatures[j] > 0:
            offsets[j] = chain.volume[j] + gradient / curvatures[j] - chain.means[labels[j]]
            misfit -= gradient**2 / curvatures[j]
            total += curvatures[j]

    # The noise variance grows by the factor exp(step), and each inferred class variance gives up as much.
    variances, current, height = np.empty(len(chain.means)), 0.0, 0.0
    for attempt in range(_STEPS + 1):
        step = current + math.exp(-3.5 * rng.random()) * rng.standard_normal() if attempt else 0.0
        factor, new_height, possible = math.exp(step), 0.0, True
        for k in range(len(variances)):
            variances[k] = 1 / chain.precisions[k] - target.infer_precisions[k] * (factor - 1) * size / total
            possible &= variances[k] > 0
            shape, rate = target.class_shape[k], target.class_rate[k]
            new_height -= (shape + 1) * math.log(abs(variances[k])) + rate / variances[k]
        if not possible:
            continue
        new_height += target.noise_rate_shape * (step - chain.noise_rate[0] * factor / target.noise_rate)
        new_height -= (count * step + max(misfit, 0.0) / factor) / 2
        for j in range(size):
            spread = 1 + variances[labels[j]] * curvatures[j] / factor
            new_height -= (math.log(spread) + offsets[j] ** 2 * curvatures[j] / factor / spread) / 2
        if attempt == 0 or new_height - height > -rng.standard_exponential():
            current, height = step, new_height

    factor = math.exp(current)
    chain.noise_rate[0] *= factor
    for k in range(len(variances)):
        if target.infer_precisions[k]:
            chain.precisions[k] = 1 / (1 / chain.precisions[k] - (factor - 1) * size / total)
    for i in range(len(weights)):
        weights[i] /= factor
        if target.shared_noise or weights[i] > 0:
            chain.noise_precisions[i] /= factor
