"""The start that needs nothing from the user, and the one that the user gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts, InputError, checks
from gmp_model.classical import classical_start
from inference.core.problem import Posed, Problem
from inference.results.posterior import Posterior
from inference.start.annealing import anneal
from inference.start.naming import allowed, named
from inference.start.thresholds import segment


class Start(NamedTuple):
    """A first volume, in the problem's units, and its labels."""

    volume: Array
    labels: Array


def usual_start(model: GaussMarkovPotts, start: Any) -> Any:
    """`start`, unless it is None and `model` is declared as in the paper: then the paper's start."""
    return "paper" if start is None and model.follows_the_papers_start else start


def start_from(
    posed: Posed, start: Any, support: ArrayLike | None = None, check_interrupt: Callable[[], object] = lambda: None
) -> Start:
    """From None or "annealed", "paper", a volume, a (volume, labels) pair or a Posterior, in the user's units."""
    problem = posed.problem
    if isinstance(start, str):
        checks.one_of("A start that is a word", start, ("annealed", "paper"))
    if start is None or (isinstance(start, str) and start == "annealed"):
        inside = None if support is None else jnp.asarray(_on_grid("support", support, problem) > 0)
        return labelled(problem, *anneal(problem, inside, check_interrupt))
    if support is not None:
        raise InputError("support guides the automatic start, so it cannot go with start. Leave one of them out.")
    labels = None
    if isinstance(start, str):
        return _papers_start(posed)
    if isinstance(start, Posterior):
        start = (start.mean, start.labels) if start.model.num_classes == problem.num_classes else start.mean
    if isinstance(start, tuple) and len(start) == 2 and np.ndim(start[0]) == len(problem.lattice.shape):
        start, labels = start[0], _on_grid("The start's labels", start[1], problem)
        if not np.isin(labels, np.arange(problem.num_classes)).all():
            raise InputError(f"The start's labels must be whole numbers from 0 to {problem.num_classes - 1}.")
    volume = jnp.asarray(_on_grid("start", start, problem) / posed.units.volume, problem.data.dtype)
    if labels is None:
        return labelled(problem, volume)
    return Start(volume, allowed(problem, jnp.asarray(labels, jnp.uint8)))


def labelled(problem: Problem, volume: Array, levels: np.ndarray | None = None) -> Start:
    """`volume`, segmented by the nearest of these grey levels or of those found in it, as far as the prior allows."""
    return Start(volume, allowed(problem, named(problem, volume, segment(problem, volume, levels))))


def _papers_start(posed: Posed) -> Start:
    problem, units, model, data = posed
    values, by_level = classical_start(model.operator, *model.linearised(data), model.num_classes)
    volume = jnp.asarray(values / units.volume, problem.data.dtype)
    labels = jnp.asarray(by_level, jnp.uint8) if model.class_means is None else segment(problem, volume)
    return Start(volume, allowed(problem, named(problem, volume, labels)))


def start_in_users_units(posed: Posed, start: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The (volume, labels) pair of `start_from`, as a fit takes it."""
    volume, labels = map(np.asarray, start_from(posed, start))
    return posed.units.volume * volume, labels


def _on_grid(name: str, values: Any, problem: Problem) -> np.ndarray:
    array = checks.real_array(name, values)
    checks.same_shape(name, array.shape, problem.lattice.shape, "the operator takes volumes of shape")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values. Replace them, or leave start out.")
    return array
