"""The start of a scan's fit: a volume, its labels, and the parts of the instrument that the scan shows."""

from typing import Any

import numpy as np

from gmp_model import GaussMarkovPotts
from gmp_model.scans.fringes import fringe_strength, without_fringes
from inference.core.problem import pose_declared
from inference.results.posterior import Posterior
from inference.runtime.progress import progress_bar
from inference.runtime.store import Found
from inference.scan_fit import likeness
from inference.scan_fit.competing_starts import best_start
from inference.scan_fit.corrections import Corrected
from inference.scan_fit.further_parts import is_open, shows_scatter
from inference.scan_fit.inclusions import with_bright_spots, with_inclusions
from inference.scan_fit.metal import start_around_metal
from inference.scan_fit.motion import find_shifts, with_views_moved
from inference.scan_fit.solver import Solver
from inference.selection import resolve
from inference.vba.ahead import compile_ahead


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
            if start is None and (around := start_around_metal(plain, straight, volume, labels)) is not None:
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
