"""The fit of one slab, given the draft of all the others."""

import dataclasses
from typing import Any

import numpy as np

from gmp_model import GaussMarkovPotts
from gmp_model.scans.robust import noise_level
from inference.exploration import has_draws, leaves_much_open, with_other_optima
from inference.results.posterior import Posterior
from inference.scan_fit.large import materials
from inference.scan_fit.large.draft import Draft
from inference.scan_fit.large.layout import Slab, part_of
from inference.scan_fit.large.totals import doubts_of
from inference.scan_fit.solver import Solver
from inference.scan_fit.stages import Found
from inference.scrutiny import unscrutinised

# The share of a slice that a blur of sd 0.8 carries across a face.
_SPILL = 0.25


def posed_on_slab(
    model: GaussMarkovPotts, draft: Draft, slab: Slab, bend: float = 0.0
) -> tuple[GaussMarkovPotts, np.ndarray]:
    """The model of the slab, and the line integrals that it would have given alone.

    `bend` is by what share a unit of line integral elsewhere hardens the beam, and so lessens the slab's own.
    """
    (data, weights), beyond = draft.readings(slab.rows), draft.beyond_slab(slab)
    own = (data - beyond) * np.float32(1 + bend * beyond)
    if draft.is_cone and model.physics and model.physics.blur:
        # The draft is cut sharply, so rays that graze a face would deny the detector's blur.
        grazes = _SPILL * np.abs(draft.across_faces(slab)) > noise_level(data[:, len(data[0]) // 2], axis=1)
        grazes = grazes & np.ones(own.shape, bool)
        grazes[:, slab.kept["row"]] = False
        own[grazes] = np.nan
    operator = part_of(draft.prepared.operator, slab.slices, slab.rows)
    return model.replace(operator=operator, noise_weights=weights), own


def fit_slab(
    model: GaussMarkovPotts, solver: Solver, draft: Draft, slab: Slab, levels: np.ndarray, shared: Found, teaches: Any
) -> tuple[Posterior, list[str], Found]:
    """The fit, its doubts, and what is shared from now on. It learns only the classes that it `teaches`."""
    is_first, has_physics = materials.is_first(shared), model.physics is not None
    # An earlier release may have begun this run with pure voxels.
    if shared["is_pure"]:
        solver = dataclasses.replace(solver, refine=True, partial_volume=False)
    model, data = posed_on_slab(materials.sharing(model, shared, teaches), draft, slab, shared["bend"])
    volume = draft.slices(slab.slices)
    with unscrutinised():
        fit = solver.refined(solver.run(model, data, (volume, materials.nearest(volume, levels))), partial_volume=True)
    whole = (
        (draft.readings(slab.rows)[0] - draft.beyond_grid(slab)).astype(fit.data.dtype) if draft.is_cone else fit.data
    )
    doubts = doubts_of(fit.replace(data=whole), is_first, bool(np.all(teaches)), shared.get("noise_std", np.inf))
    fit = with_other_optima(fit) if has_draws(fit) and leaves_much_open(model.operator) else fit
    # From the slab's own line integrals. The whole ones hold what a cone's rays met in other slabs too.
    learned = materials.learned(shared, fit, teaches, has_physics)
    return materials.with_doubt_of_means(fit, shared["mean_variances"]).replace(data=whole), doubts, learned
