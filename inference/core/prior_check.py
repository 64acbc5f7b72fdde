"""Priors that were meant for data of another scale."""

import math
import warnings

import numpy as np

from gmp_model import ResultWarning
from inference.core.problem import Posed

# A class whose sd is this share of the step between two classes overlaps its neighbours.
_WIDE_CLASS = 0.5
# A vague prior, of shape below one, is meant to have no effect, so its limit is lower. Under the paper's prior,
# sparse-view CT is segmented well when this ratio is 0.07, and not at all when it is 0.23.
_WIDE_IF_VAGUE = 0.1
# Noise of this share of the data's rms leaves a signal-to-noise ratio of 10 dB.
_LOUD_NOISE = 0.3


def warn_of_misfit_priors(posed: Posed) -> None:
    """Warn if a Gamma prior's rate alone keeps an sd so large that the materials cannot be told apart."""
    problem, faults = posed.problem, []
    members = math.prod(problem.lattice.shape) / problem.num_classes
    least_stds = np.sqrt(np.asarray(problem.class_rate) / (np.asarray(problem.class_shape) + members / 2))
    widest = np.where(problem.class_shape < 1, _WIDE_IF_VAGUE, _WIDE_CLASS) / max(problem.num_classes - 1, 1)
    if (np.isnan(problem.known_precisions) & (least_stds > widest)).any():
        faults.append(f"the class sds above {posed.units.volume * least_stds.max():.2g}")
    if problem.known_noise_precision is None and problem.noise_rate_shape is None:
        governed = float(problem.num_measurements) if problem.noise == "shared" else 1
        least_std = math.sqrt(float(problem.noise_rate) / (float(problem.noise_shape) + governed / 2))
        faults += [f"the noise sd above {posed.units.noise * least_std:.2g}"] * (least_std > _LOUD_NOISE)
    if faults:
        warnings.warn(
            f"The priors hold {' and '.join(faults)}, but the volume's values span only about "
            f"{posed.units.volume:.2g}, so its labels cannot be trusted. Leave the priors out, or give them in the "
            f"data's units, as with Priors.paper(snr_db, unit={posed.units.volume:.2g}).",
            ResultWarning,
            stacklevel=3,
        )
