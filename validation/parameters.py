"""A result's parameters, one number at a time."""

import numpy as np

from inference import Posterior
from inference.results.diagnostics import PARAMETERS

WITH_FRACTIONS = (*PARAMETERS, "volume_fractions")


def scalar_draws(posterior: Posterior, names: tuple[str, ...] = WITH_FRACTIONS) -> dict[str, np.ndarray]:
    """(chain, draw), under labels such as "class_means[0]"."""
    group = posterior.groups["posterior"]
    return {
        name + "".join(f"[{k}]" for k in index): group[name].values[:, :, *index].astype(float)
        for name in names
        for index in np.ndindex(group[name].shape[2:])
    }


def varying_draws(posterior: Posterior, names: tuple[str, ...] = WITH_FRACTIONS) -> dict[str, np.ndarray]:
    """Without those that are known."""
    return {label: draws for label, draws in scalar_draws(posterior, names).items() if np.ptp(draws) > 0}
