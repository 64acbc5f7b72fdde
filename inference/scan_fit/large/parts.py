"""The further parts of the instrument in a fit in slabs. They are found once, and hold for every slab."""

import numpy as np

from gmp_model import ConeBeam, GaussMarkovPotts
from gmp_model.scans import PreparedScan
from gmp_model.scans.fringes import fringe_strength
from gmp_model.scans.on_disk import some_rows
from inference.runtime.store import Found
from inference.scan_fit.further_parts import is_open, shows_scatter
from inference.scan_fit.large.draft import Draft
from inference.scan_fit.large.layout import Slab
from inference.scan_fit.large.materials import nearest
from inference.scan_fit.motion import find_shifts
from inference.scan_fit.starts import without_physics

SCATTER = (
    "The air darkens towards the object, as it does under scatter, which a fit in slabs leaves out and which lowers "
    "the class means: correct it first, or fit the scan whole, with --bin or more memory."
)


def fringes_of(model: GaussMarkovPotts, prepared: PreparedScan) -> float:
    """Their strength. A cone's rays also cross the edges in other slabs, so its fringes only draw a warning."""
    if not is_open(model, "fringes") or isinstance(model.operator, ConeBeam):
        return 0.0
    return fringe_strength(some_rows(prepared.line_integrals))


def shown_by(draft: Draft, slab: Slab, model: GaussMarkovPotts, levels: np.ndarray, keeps_axis: bool) -> Found:
    """The shifts of the views, or None; and whether there is scatter, which comes from more rows than a slab has."""
    own, data = draft.posed_on(slab, model)
    data, volume = draft.without_fringes(data), draft.slices(slab.slices)
    shifts = find_shifts(without_physics(own), data, volume, keeps_axis) if is_open(model, "motion") else None
    has_scatter = is_open(model, "scatter") and shows_scatter(own, data, volume, nearest(volume, levels))
    return {"shifts": shifts, "has_scatter": has_scatter}
