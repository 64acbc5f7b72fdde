"""The granularity that draws of the cells show, by Besag's (1975) pseudo-likelihood, and the uncertainty that is left.

The likelihood itself cannot serve. A part is no draw from a Potts field, whose only way to as many edges is a critical
granularity that fills every material with specks. The pseudo-likelihood asks only how edges behave where they are.
Its estimate is the median of a prior, which the data are not allowed to narrow (a cut: Plummer, 2015).
"""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from gmp_model import GaussMarkovPotts
from inference.cells.kernel.prior import Field

_MOST_CELLS = 200_000
# The bounds of the median, over the default, in a slice and in a volume. Below, materials fill with specks; above,
# edges freeze. Set on the lab scans of seeds 0 to 3, the first half of the Ketton rock and a simulated bead pack.
_LEAST_SHARES, _MOST_SHARE = {False: 0.71, True: 0.83}, 1.7
# Below this share of the default, a Potts field has no regions. The excess over it is log-normal, with these sds. They
# were set so that the prior spans the granularities that give the true volumes of those rocks and of one scan's flaws.
_DISORDERED, _LOG_STDS = 0.55, {False: 0.38, True: 0.18}
# One standard score for each quarter of the prior: their means, scaled to a variance of one.
SCORES = (-1.37, -0.35, 0.35, 1.37)


def estimate(model: GaussMarkovPotts, fields: list[Field], has_fine_pores: float, rng: np.random.Generator) -> float:
    """From the draws in these `fields`."""
    around, own, counts = (
        np.concatenate(each, axis=-1) for each in zip(*(_surroundings(f, rng) for f in fields), strict=True)
    )
    of_terms = (fields[0].couplings - model.granularity * np.eye(model.num_classes)) @ around
    others = of_terms + fields[0].log_weights[:, None]

    def cost(granularity: float) -> float:
        return -np.take_along_axis(log_softmax(others + granularity * around, axis=0), own[None], 0)[0] @ counts

    usual, least = model.lattice.default_granularity, _LEAST_SHARES[model.lattice.is_volume]
    found = minimize_scalar(cost, bounds=(least * usual, _MOST_SHARE * usual)).x
    # Fine pores that the start has closed would be learned as a stiff prior, which would keep them so.
    return float(min(found, usual * np.interp(has_fine_pores, (0, 1), (_MOST_SHARE, least))))


def of_leg(model: GaussMarkovPotts, chain: int, leg: int) -> float:
    """A chain goes to and fro through the quarters of the prior, and each begins at the other end than the last."""
    turn = (leg + chain * len(SCORES)) % (2 * len(SCORES))
    factor = np.exp(_LOG_STDS[model.lattice.is_volume] * (*SCORES, *SCORES[::-1])[turn])
    least = _DISORDERED * model.lattice.default_granularity
    return float(least + max(model.granularity - least, 0) * factor)


def _surroundings(field: Field, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each kind once: the weight of each class among a cell's neighbours, its own label, and how many cells are so."""
    num_classes = len(field.couplings)
    lines = field.lines[rng.permutation(len(field.lines))[: max(_MOST_CELLS // field.length, 1)], 0]
    cells = (lines[:, None] + np.arange(field.length)).ravel()
    # Most cells lie amid their own class, so a random code of the surroundings has few values.
    codes, own = rng.random(num_classes + 1), field.labels[cells]
    keys = 1000.0 * own
    for step, weight in zip(field.steps, field.weights, strict=True):
        keys += (weight * codes)[field.labels[cells + step]]
    _, firsts, counts = np.unique(np.round(keys, 9), return_index=True, return_counts=True)
    neighbours = field.labels[cells[firsts] + field.steps[:, None]]
    around = np.stack([field.weights @ (neighbours == k) for k in range(num_classes)])
    return around, own[firsts], counts
