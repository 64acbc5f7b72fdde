"""Default fits against total variation whose weight is tuned on the truth, followed by Otsu's thresholds."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from skimage.filters import threshold_multiotsu

from benchmarks.scenes import rmse
from gmp_model import LinearOperator
from inference import VBA, refine
from validation import cases

_SEEDS = range(5)
_STRENGTHS = (0.6, 1.0, 1.6, 2.5, 4.0)


@jax.jit
def total_variation(operator: LinearOperator, data: jax.Array, weight: float) -> jax.Array:
    """The non-negative minimum of |g - Hf|^2 / 2 + weight TV(f), by Chambolle and Pock's method."""

    def gradient(image: jax.Array) -> jax.Array:
        return jnp.stack(
            [jnp.diff(image, axis=axis, append=jnp.take(image, jnp.array([-1]), axis)) for axis in range(image.ndim)]
        )

    blank, views, balance = jnp.zeros(operator.shape), len(data), 0.3
    transposed = jax.linear_transpose(gradient, blank)
    data_step = balance / jnp.maximum(operator.forward(blank + 1), 1)
    step = 1 / (2 * views * balance)

    def iterate(_: int, state: tuple) -> tuple:
        image, ahead, misfit, edges = state
        misfit = (misfit + data_step * (operator.forward(ahead) - data)) / (1 + data_step)
        edges += balance * views / (4 * blank.ndim) * gradient(ahead)
        edges /= jnp.maximum(1, jnp.linalg.norm(edges, axis=0) / weight)
        new = jnp.maximum(image - step * (operator.adjoint(misfit) + transposed(edges)[0]), 0)
        return new, 2 * new - image, misfit, edges

    return jax.lax.fori_loop(0, 700, iterate, (blank, blank, 0 * data, gradient(blank)))[0]


def tuned_total_variation(case: cases.Case, strengths: tuple[float, ...] = _STRENGTHS) -> tuple[np.ndarray, np.ndarray]:
    unit = case.noise_std * np.sqrt(0.7 * len(case.data))
    images = [np.asarray(total_variation(case.model.operator, case.data, unit * strength)) for strength in strengths]
    best = min(images, key=lambda image: rmse(image, case.truth.volume))
    return best, np.digitize(best, threshold_multiotsu(best, 3))


def errors(case: cases.Case, volume: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    return rmse(volume, case.truth.volume), float(np.mean(labels != case.truth.labels))


def table(_: Path) -> Iterator[dict[str, Any]]:
    """RMSE / wrong labels, each a mean over the seeds."""
    for oversample in (1, 3):
        for name in cases.SCANS:
            scores = []
            for seed in _SEEDS:
                case = cases.ct(name, seed=seed, oversample=oversample)
                fit = VBA(case.model).fit(case.data, progress=False)
                refined = refine(fit, partial_volume=oversample > 1, progress=False)
                results = tuned_total_variation(case), (fit.mean, fit.labels), (refined.mean, refined.labels)
                scores.append([errors(case, *result) for result in results])
            means = dict(zip(("tuned TV + Otsu", "VBA", "refined"), np.mean(scores, axis=0), strict=True))
            row = {"case": name, "simulated on": "the fitted grid" if oversample == 1 else "a finer grid"}
            yield row | {tool: f"{error:.4f} / {wrong:.2%}" for tool, (error, wrong) in means.items()}
