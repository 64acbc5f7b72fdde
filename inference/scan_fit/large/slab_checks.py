"""The checks of one slab among several. That it lacks a material, or holds only a skin of it, is no fault."""

import numpy as np

from inference.diagnostics.classes import class_warnings
from inference.diagnostics.places import recorded
from inference.diagnostics.residuals import EMPTY, residual_warnings
from inference.diagnostics.verdict import GRADIENT
from inference.results.indications import find_indications
from inference.results.posterior import Posterior
from inference.runtime.store import Found
from inference.scan_fit.large.draft import Draft
from inference.scan_fit.large.layout import Slab
from inference.scan_fit.large.materials import ENOUGH
from inference.scan_fit.metal import has_few_counts, starvation_warnings

_FEW_COUNTS = (
    "Some readings have under ten counts, which a fit in slabs takes as Gaussian, so the densest class's mean and its "
    "error bars are unreliable: fit the scan whole, with --bin or more memory."
)


def checked(
    draft: Draft, slab: Slab, teaches: np.ndarray, most: np.ndarray, record: Found, fit: Posterior
) -> Posterior:
    """`fit` with its warnings, which are not issued yet, and with its indications.

    `most` is each class's share of the slab that has the most of it.
    """
    whole = draft.with_whole_readings(slab, fit)
    indications = find_indications(whole)
    judged = teaches | (fit.volume_fractions >= ENOUGH * most) if not teaches.all() else teaches
    found = list(class_warnings(whole, judged))
    found += [GRADIENT] * bool(teaches.any() and fit.attrs.get("physics", {}).get("could_be_a_gradient"))
    # A camera's offset shows only in rays that cross nothing but what the slab's fit holds.
    is_alone = not draft.is_cone and draft.prepared.wider_operator is None
    attrs = fit.attrs | record | {"lacks_darks": record["lacks_darks"] and is_alone}
    of_residuals = residual_warnings(whole.replace(attrs=attrs), bool(found or indications))
    if EMPTY not in of_residuals.sentences or teaches.all():
        found = of_residuals.sentences + found * (not of_residuals.is_the_cause)
    if draft.prepared.is_transmission:
        data, weights = draft.readings(slab.kept_rows)
        starved = starvation_warnings(data)
        found += starved or [_FEW_COUNTS] * bool(fit.model.physics and has_few_counts(data, weights))
    return fit.replace(warnings=(*fit.warnings, *found), attrs=fit.attrs | recorded(indications))
