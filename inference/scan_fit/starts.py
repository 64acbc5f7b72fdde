"""The start of a scan's fit. Where the data leave much open it decides the result, so several are made, and compete."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gmp_model import GaussMarkovPotts
from gmp_model.scans.fringes import fringe_strength, without_fringes
from gmp_model.scans.outline import Outline
from inference.core.problem import Posed, pose_declared
from inference.exploration import outlined_start
from inference.results.posterior import Posterior
from inference.runtime.progress import progress_bar
from inference.scan_fit import likeness
from inference.scan_fit.corrections import Corrected
from inference.scan_fit.further_parts import is_open, shows_scatter
from inference.scan_fit.inclusions import with_bright_spots, with_inclusions
from inference.scan_fit.metal import start_around_metal
from inference.scan_fit.motion import find_shifts, with_views_moved
from inference.scan_fit.solver import Solver
from inference.scan_fit.stages import Found
from inference.selection import resolve
from inference.start import Start, start_from, start_in_users_units
from inference.vba.ahead import compile_ahead

# The outline is a prior, so it is given up only for a start that is clearly better.
OUTLINE_CREDIT = 1.1


class Chosen(NamedTuple):
    """In the user's units."""

    volume: np.ndarray
    labels: np.ndarray
    origin: str
    """"data" or "outline"."""


def find_start(
    model: GaussMarkovPotts, found: Corrected, solver: Solver, like: Posterior | None, keeps_axis: bool
) -> Found:
    """A volume and its labels, and the settings and the further parts of the instrument that were found on the way."""
    data, measured, shown = found.prepared.line_integrals, dict[str, Any](), dict[str, Any]()
    if is_open(model, "fringes") and (strength := fringe_strength(data)):
        data, shown["fringes"] = without_fringes(data, strength), True
    with progress_bar(None) as report:
        model, start, choices = resolve(model, data, None, report)
        report("finding a start", 0)
        plain, straight, start = without_physics(model), data, solver.start_for(model, start)
        if like is not None:
            plain, straight = plain.replace(class_means=like.class_means), likeness.straightened(data, like)
        if start is None and like is not None and likeness.has_its_shape(plain, straight, like):
            volume, labels, origin = np.asarray(like.mean), np.asarray(like.labels), "earlier result"
        else:
            posed = pose_declared(plain, straight)
            if model.physics is None and solver.name == "vba":
                compile_ahead(posed.problem, solver.schedule or "monotone")
            volume, labels, origin = best_start(posed, start, found.outline)
            if start is None and (around := start_around_metal(plain, straight, volume)) is not None:
                volume, labels = around
            elif is_open(model, "motion") and (shifts := find_shifts(plain, straight, volume, keeps_axis)) is not None:
                straight, weights = with_views_moved(straight, plain.noise_weights, shifts)
                volume, labels, origin = best_start(
                    pose_declared(plain.replace(noise_weights=weights), straight), start, None
                )
                measured["shifts"], shown["motion"] = shifts, True
            # The fit poses the same data again.
            measured |= {"scales": posed.units.scales} if like is None else {}
        volume = with_bright_spots(model, straight, volume, labels)
        included, labels = with_inclusions(model, data, volume, labels)
    if is_open(model, "scatter") and shows_scatter(model, straight, volume, labels):
        shown["scatter"] = True
    settings = {"num_classes": model.num_classes, "granularity": model.granularity}
    settings |= {} if included is model else {"class_weights": included.class_weights}
    chosen = {"origin": origin, "settings": settings, "choices": choices, "parts": list(shown)}
    return {"volume": volume, "labels": labels} | chosen | measured


def without_physics(model: GaussMarkovPotts) -> GaussMarkovPotts:
    """A granularity that is yet to be learned on cells is left at its default."""
    return model.replace(physics=None, granularity=None if model.granularity == "auto" else model.granularity)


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
