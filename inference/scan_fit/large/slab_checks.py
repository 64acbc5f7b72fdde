"""The checks of one slab among several. That it lacks a material, or holds only a skin of it, is no fault."""

import numpy as np

from inference.diagnostics.camera_offset import offset_warnings
from inference.diagnostics.classes import class_warnings, missing_material
from inference.diagnostics.places import recorded
from inference.diagnostics.residuals import residual_warnings
from inference.results.indications import find_indications
from inference.results.posterior import Posterior
from inference.runtime.store import Found
from inference.scan_fit.large import materials
from inference.scan_fit.large.draft import Draft
from inference.scan_fit.large.layout import Slab
from inference.scan_fit.metal import starvation_warnings

# A slab whose noise is this many times that of the first gets all the checks of its residuals too.
_ODD_NOISE = 1.5


def checked(draft: Draft, slab: Slab, shared: Found, teaches_all: bool, record: Found, fit: Posterior) -> Posterior:
    """`fit` with its warnings, which are not issued yet, and with its indications."""
    whole, is_first, found = draft.with_whole_readings(slab, fit), materials.is_first(shared), list[str]()
    if teaches_all:
        found += class_warnings(whole)
    elif fit.model.num_classes > 1:
        found += missing_material(whole.mean, whole.class_means, whole.labels)
    if is_first or fit.noise_std > _ODD_NOISE * shared.get("noise_std", np.inf):
        of_residuals = residual_warnings(whole, bool(found))
        found = of_residuals.sentences + found * (not of_residuals.is_the_cause)
    if draft.prepared.is_transmission:
        found += starvation_warnings(draft.readings(slab.kept_rows)[0])
    # Otherwise its rays also cross what the slab's fit does not hold.
    if is_first and not draft.is_cone and draft.prepared.wider_operator is None:
        found += offset_warnings(whole.replace(attrs=record))
    return fit.replace(warnings=(*fit.warnings, *found), attrs=fit.attrs | recorded(find_indications(whole)))
