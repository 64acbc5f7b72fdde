"""The unknowns in a result."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model import checks
from inference.results.posterior import Posterior
from inference.unknowns.posing import Family

# The user's model is run on this many points at once, as each may build a large operator.
_BATCH = 50


def with_unknowns(
    posterior: Posterior, family: Family, points: np.ndarray, joint: np.ndarray, order: np.ndarray, **record: float
) -> Posterior:
    """With the values at these (chain, draw) `points` among its draws.

    `joint` is the point that goes with its voxels, and `order` is that of its classes among the model's.
    """

    def values(point: Array) -> dict[str, Array]:
        found = family.unknowns.at(point)
        settings = {name: getattr(found.model, name) for name in ("class_means", "class_stds", "noise_std")}
        varying = {name: value for name, value in settings.items() if checks.is_traced(value)}
        return found.values | {name: value[order] if value.ndim else value for name, value in varying.items()}

    flat = jnp.asarray(points.reshape(-1, points.shape[-1]), float)
    draws, at_joint = posterior.groups["posterior"].copy(), family.unknowns.at(joint).values
    for name, each in jax.jit(lambda points: jax.lax.map(values, points, batch_size=_BATCH))(flat).items():
        dims = draws[name].dims if name in draws else ("chain", "draw", *(f"{name}_{n}" for n in range(each.ndim - 1)))
        draws[name] = dims, np.asarray(each, float).reshape(*points.shape[:2], *each.shape[1:])
    sites = {name: np.asarray(at_joint[name], float).tolist() for name in family.unknowns.shapes}
    return posterior.replace(
        groups=posterior.groups | {"posterior": draws},
        attrs=posterior.attrs | {"unknowns": {"sites": sites, **record}},
    )


def carried_over(fit: Posterior, refined: Posterior) -> Posterior:
    """`refined`, with the draws of any unknowns of `fit`. Refining holds them at their estimates."""
    if "unknowns" not in fit.attrs:
        return refined
    before, draws = fit.groups["posterior"], refined.groups["posterior"]
    draws = draws.assign({name: values for name, values in before.items() if name not in draws})
    return refined.replace(groups=refined.groups | {"posterior": draws})
