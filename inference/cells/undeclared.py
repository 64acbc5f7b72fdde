"""Updates of the broad class: which voxels are none of the materials, and by how much they exceed their cells.

A voxel is undeclared where its excess is not zero. Few are, so only those, their neighbours and voxels with a steep
gradient are visited. Given the rest, each has a closed form with its excess integrated out, in which the data's
Hessian is taken as one point-spread function. A draw proposes a sweep of those, which the true density then judges.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from gmp_model import undeclared as prior
from inference.cells.gaussian import Linear
from inference.cells.state import Target
from inference.core.by_class import ByClass

# The Hessian among the visited voxels is held whole, so a sweep visits about this many at most.
_MOST_VISITED = 2000
# A voxel by itself is visited if its log odds of being undeclared are above this.
_WORTH_VISITING = -8.0
_LOG_ODDS = math.log(prior.WEIGHT / (1 - prior.WEIGHT))

Slope = Callable[[np.ndarray], tuple[float, np.ndarray, Any]]
"""For an excess: the log likelihood, its gradient for each voxel, and whatever else is to be kept of that state."""


class Hessian(NamedTuple):
    """Of the data, for the voxels' values."""

    diagonal: Any
    spectrum: Any
    """Its gain at each frequency of a slice."""
    across_slices: Any
    """The correlation that the detector's blur gives to neighbouring slices."""

    @classmethod
    def of(cls, linear: Linear) -> "Hessian":
        variance = 0 if linear.blur is None else float(linear.blur[0][0])
        return cls(linear.voxel_curvatures, linear.spectrum, np.exp(-1 / (4 * max(variance, 0.01))))

    def among(self, voxels: np.ndarray) -> np.ndarray:
        diagonal = np.asarray(self.diagonal)
        plane = diagonal.shape[-2:]
        spread = np.fft.irfftn(np.asarray(self.spectrum), plane, range(-len(plane), 0)).astype(np.float32)
        steps = [(at[:, None] - at).astype(np.int32) for at in np.unravel_index(voxels, diagonal.shape)]
        found = spread[tuple(steps[-2:])] / spread.flat[0]
        if diagonal.ndim == 3:
            found *= (float(self.across_slices) ** np.arange(len(diagonal)) ** 2).astype(np.float32)[np.abs(steps[0])]
        roots = np.sqrt(diagonal.flat[voxels])
        return (found + found.T) / 2 * np.outer(roots, roots)


def log_prior(target: Target, excess: np.ndarray | None) -> float:
    """Less that of a volume with nothing undeclared."""
    if excess is None or not excess.any():
        return 0.0
    excess = excess[_around(excess)]
    scores, is_undeclared = excess / np.float64(_std(target)), excess != 0
    return float(_LOG_ODDS * is_undeclared.sum() - np.sum(scores**2) / 2 + prior.of_neighbours(is_undeclared, scores))


def mean_field(target: Target, excess: np.ndarray | None, diagonal: Any) -> tuple[Any, float]:
    """The variance of each excess under VBA, and their part of the free energy but for the data's."""
    if excess is None or not excess.any():
        return 0.0, 0.0
    is_undeclared, std = excess != 0, _std(target)
    num_neighbours = ndimage.correlate(np.ones_like(excess), _faces(excess.ndim), mode="constant")
    of_prior = (1 + num_neighbours / prior.STEP**2) / std**2
    variances = 1 / (np.asarray(diagonal) + of_prior)
    energies = (1 + np.log(variances / std**2) - of_prior * variances)[is_undeclared] / 2
    return variances * is_undeclared, log_prior(target, excess) + float(energies.sum(dtype=float))


def empty_voxels(target: Target, shares: ByClass) -> np.ndarray:
    """Those that are mostly air, where a negative excess has little or no effect."""
    is_air = target.model.known_means == 0
    return np.asarray(shares.parts[is_air.argmax()]) > (0.5 if is_air.any() else np.inf)


def climb(
    target: Target, excess: np.ndarray, gradient: np.ndarray, hessian: Hessian, is_empty: np.ndarray, rng: Any
) -> np.ndarray:
    """The likelier choice for each voxel in turn; and then for each whole thing, whether it is there at all."""
    if not (voxels := _visited(target, excess, gradient, hessian, rng.random(excess.size, np.float32), 1)).size:
        return excess
    sweep = _Sweep(target, excess, gradient, hessian, is_empty, voxels)
    for place in rng.permutation(voxels.size):
        log_odds, mean, _ = sweep.conditional(place)
        sweep.set(place, mean * (log_odds > 0))
    things = ndimage.label(sweep.excess)[0]
    for number, window in enumerate(ndimage.find_objects(things), 1):
        if (own := np.flatnonzero(things.flat[voxels] == number)).size == np.sum(things[window] == number):
            values, within = sweep.excess.flat[voxels[own]].astype(float), np.ix_(own, own)
            gain = values @ (sweep.gradient[own] + sweep.curvatures[within] @ values / 2)
            rim = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in window)
            alone = sweep.excess[rim] * (things[rim] == number)
            if gain + mean_field(target, alone, np.asarray(hessian.diagonal)[rim])[1] < 0:
                for place in own.tolist():
                    sweep.set(place, 0.0)
    return sweep.excess


def draw(
    target: Target, excess: np.ndarray, slope: Slope, hessian: Hessian, is_empty: np.ndarray,
    share: float, rng: np.random.Generator, is_greedy: bool,
) -> tuple[Any, float]:  # fmt: skip
    """A Metropolis-Hastings move of a `share` of the voxels. Returns what `slope` keeps, and the acceptance."""
    now, turns, direction = slope(excess), rng.random(excess.size, np.float32), rng.choice([-1, 1])
    if not (voxels := _visited(target, excess, now[1], hessian, turns, share)[::direction]).size:
        return now[2], math.nan
    there = _Sweep(target, excess, now[1], hessian, is_empty, voxels)
    for place, (uniform, normal) in enumerate(zip(rng.logistic(size=voxels.size), rng.normal(size=voxels.size))):  # noqa: B905
        log_odds, mean, std = given = there.conditional(place)
        there.propose(place, (mean + std * normal) * (uniform < log_odds), *given)

    then = slope(there.excess)
    voxels = _visited(target, there.excess, then[1], hessian, turns, share)[::-direction]
    back = _Sweep(target, there.excess, then[1], hessian, is_empty, voxels)
    for place, voxel in enumerate(voxels):
        back.propose(place, excess.flat[voxel], *back.conditional(place))
    gain = then[0] - now[0] + log_prior(target, there.excess) - log_prior(target, excess)
    can_return = np.array_equal(back.excess, excess)
    acceptance = float(np.nan_to_num(np.exp(min(gain + back.log_chance - there.log_chance, 0)))) * can_return
    return then[2] if rng.random() < acceptance or (is_greedy and gain > 0) else now[2], acceptance


class _Sweep:
    """The excess as it is changed voxel by voxel, and the gradient at the `voxels` that follows from that."""

    def __init__(
        self, target: Target, excess: np.ndarray, gradient: np.ndarray, hessian: Hessian, is_empty: Any, voxels: Any
    ) -> None:
        self.excess, self.voxels, self.std, self.log_chance = excess.copy(), voxels, _std(target), 0.0
        self.bond, self.is_empty = prior.bond(excess.shape), is_empty.flat[voxels]
        self.gradient, self.curvatures = gradient.flat[voxels].astype(float), hessian.among(voxels)
        places, faces = np.array(np.unravel_index(voxels, excess.shape)).T, np.argwhere(_faces(excess.ndim)) - 1
        beside = places[:, None] + faces
        is_inside = ((beside >= 0) & (beside < excess.shape)).all(axis=-1)
        flat = np.ravel_multi_index(tuple(np.moveaxis(beside, -1, 0)), excess.shape, "clip")
        self.neighbours = [each[inside] for each, inside in zip(flat, is_inside, strict=True)]

    def conditional(self, place: int) -> tuple[float, float, float]:
        """The log odds that this voxel is undeclared; and if it is, the mean and the sd of its excess."""
        beside, curvature = self.excess.flat[self.neighbours[place]].tolist(), float(self.curvatures[place, place])
        num_alike, coupling = np.count_nonzero(beside), (prior.STEP * self.std) ** -2
        of_data = self.gradient[place] + curvature * self.excess.flat[self.voxels[place]]
        if self.is_empty[place] and of_data < 0:
            of_data = curvature = 0
        precision = curvature + self.std**-2 + coupling * len(beside)
        mean = (of_data + coupling * sum(beside)) / precision
        of_prior = _LOG_ODDS + self.bond * num_alike + prior.FACE_COST * (2 * num_alike - len(beside))
        return of_prior + (precision * mean**2 - math.log(precision * self.std**2)) / 2, mean, precision**-0.5

    def propose(self, place: int, value: float, log_odds: float, mean: float, std: float) -> None:
        """Set it, and count its chance. Densities are over the peak of an excess's prior, as in `log_prior`."""
        self.log_chance -= np.logaddexp(0, -log_odds if value else log_odds)
        if value:
            self.log_chance -= ((value - mean) / std) ** 2 / 2 + math.log(std / self.std)
        self.set(place, value)

    def set(self, place: int, value: float) -> None:
        if change := value - self.excess.flat[self.voxels[place]]:
            self.excess.flat[self.voxels[place]] = value
            self.gradient -= change * self.curvatures[place]


def _visited(
    target: Target, excess: np.ndarray, gradient: np.ndarray, hessian: Hessian, turns: np.ndarray, share: float
) -> np.ndarray:
    num_faces = 2 * sum(size > 1 for size in excess.shape)
    least, of_prior = _WORTH_VISITING - _LOG_ODDS + num_faces * prior.FACE_COST, 1 + num_faces / prior.STEP**2
    is_wanted = gradient**2 >= 2 * least * (np.asarray(hessian.diagonal) + of_prior / _std(target) ** 2)
    if excess.any():
        window = _around(excess)
        is_wanted[window] |= ndimage.binary_dilation(excess[window])
    voxels = np.flatnonzero(is_wanted)
    return voxels[turns[voxels] < min(share, _MOST_VISITED / max(voxels.size, 1))]


def _around(excess: np.ndarray) -> tuple[slice, ...]:
    """The box of the undeclared voxels and their neighbours."""
    places = np.unravel_index(np.flatnonzero(excess != 0), excess.shape)
    return tuple(slice(max(each.min() - 1, 0), each.max() + 2) for each in places)


def _faces(ndim: int) -> np.ndarray:
    return np.abs(np.indices((3,) * ndim) - 1).sum(axis=0) == 1


def _std(target: Target) -> float:
    return prior.excess_std(target.model) / target.posed.units.volume
