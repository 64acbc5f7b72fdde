"""Where the data leave much open, the start decides the result. So several are made, and compete."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gmp_model.scans.outline import Outline
from inference.core.problem import Posed
from inference.exploration import outlined_start
from inference.start import Start, start_from, start_in_users_units

# The outline is a prior, so it is given up only for a start that is clearly better.
OUTLINE_CREDIT = 1.1


class Chosen(NamedTuple):
    """In the user's units."""

    volume: np.ndarray
    labels: np.ndarray
    origin: str
    """"data" or "outline"."""


def best_start(posed: Posed, asked: Any, outline: Outline | None) -> Chosen:
    """The one that is `asked` for; or else the best of the usual one, and two within an `outline`."""
    if asked is not None or outline is None:
        return Chosen(*start_in_users_units(posed, asked), "data")
    problem, unit = posed.problem, posed.units.volume
    usual, support = start_from(posed, None), outline.support(posed.model.operator)
    starts = [
        ("data", usual),
        *(("outline", outlined_start(problem, support, begin)) for begin in (None, usual.volume)),
    ]
    origin, best = min(starts, key=lambda each: _cost(posed, each[1]) / (OUTLINE_CREDIT if each[0] == "outline" else 1))
    return Chosen(unit * np.asarray(best.volume), np.asarray(best.labels), origin)


def _cost(posed: Posed, start: Start) -> float:
    """What even materials leave of the data, times the length of their edges. A wrong optimum has more of either."""
    problem: Any = posed.problem
    volume, labels = np.asarray(start.volume), np.asarray(start.labels)
    present, index = np.unique(labels, return_inverse=True)
    even = np.array([np.median(volume[labels == k]) for k in present], volume.dtype)[index]
    misfit = np.mean(np.sqrt(problem.weights) * np.abs(problem.data - problem.forward(jnp.asarray(even))))
    return float(misfit * (1 + sum(np.count_nonzero(np.diff(labels, axis=axis)) for axis in range(labels.ndim))))
