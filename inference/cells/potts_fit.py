"""The granularity and the class weights that draws of the cells show, by Besag's (1975) pseudo-likelihood.

The likelihood itself cannot serve. A part is no draw from a Potts field, whose only way to as many edges is a critical
granularity that fills every material with specks. The pseudo-likelihood asks only how edges behave where they are.
The class weights then balance the pressure with which a curved edge would shrink what it encloses.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from gmp_model import GaussMarkovPotts
from inference.cells.kernel.prior import Field

_MOST_CELLS = 200_000
# The bounds of what a cell gains by agreeing with all its neighbours, over what it gains by default. Below, materials
# fill with specks; above, edges freeze. Set on the lab scans of seeds 0 to 3 and the first half of the Ketton rock.
LEAST_SHARE, MOST_SHARE = 0.75, 1.7
# In nats a cell: the sd of a normal prior on the log weights, and their bound. They only balance a pressure.
_WEIGHT_SCALE, _MOST_WEIGHT = 0.1, 0.4


class Learned(NamedTuple):
    """Which of the two are learned."""

    granularity: bool = False
    class_weights: bool = False


def estimate(model: GaussMarkovPotts, fields: list[Field], wanted: Learned, rng: np.random.Generator) -> np.ndarray:
    """As `numbers_of` gives them, from the draws in these `fields`."""
    around, own, counts = (
        np.concatenate(each, axis=-1) for each in zip(*(_surroundings(f, rng) for f in fields), strict=True)
    )
    now, is_own = numbers_of(model), np.arange(model.num_classes)[:, None] == own
    of_terms = (fields[0].couplings - model.granularity * np.eye(model.num_classes)) @ around
    counts = counts / len(fields)

    def cost(numbers: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(of_terms + numbers[0] * around + numbers[1:, None], axis=0)
        excess, scores = (np.exp(logs) - is_own) * counts, numbers[1:] / _WEIGHT_SCALE
        gradient = np.append(np.sum(excess * around), excess.sum(axis=1) + scores / _WEIGHT_SCALE)
        return scores @ scores / 2 - np.sum(logs * is_own * counts), gradient

    usual, bounds = model.lattice.default_granularity, np.stack([now, now], axis=1)
    if wanted.granularity:
        bounds[0] = LEAST_SHARE * usual, MOST_SHARE * usual
    if wanted.class_weights:
        bounds[1:] = -_MOST_WEIGHT, _MOST_WEIGHT
    return minimize(cost, np.clip(now, *bounds.T), jac=True, bounds=bounds, method="L-BFGS-B").x


def numbers_of(model: GaussMarkovPotts) -> np.ndarray:
    """The granularity, and then each class's log weight for one cell."""
    logs = np.log(model.label_weights)
    return np.append(model.granularity, logs - logs.mean())


def with_numbers(model: GaussMarkovPotts, numbers: np.ndarray) -> GaussMarkovPotts:
    logs = model.cells.count * numbers[1:]
    return model.replace(granularity=float(numbers[0]), class_weights=np.exp(logs - logs.max()))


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
