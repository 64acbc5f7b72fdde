"""Newton moves of the few parameters, along the ridges on which they trade with each other and with the smooth fields.

Hardening trades with a cupped shading, a class mean with a flat one, and the level of air with the offsets. Moved in
turn, each would hold the other in place. So the parameters move together with the broadest modes of each field.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from gmp_model.instrument import ENERGIES, field_shape
from inference.cells import forward, parameters
from inference.cells.fields import Field
from inference.cells.moves import Moved, Proposer
from inference.cells.state import Matter, Point, Target

# The most cosines along an axis of a field, by its number of axes; and the most entries of all their effects.
_MOST_COSINES, _MOST_ENTRIES = {1: 12, 2: 7, 3: 4}, 2**24


class Kind(NamedTuple):
    """Of a move."""

    held: tuple[str, ...]
    """The sites that it leaves alone."""
    moves_modes: bool = False
    damping: float = 0.0
    """Shortens the steps of the hardening's shares and spectrum, in which the readings are far from linear."""
    relaxation: float = 1.0


LEVELS = Kind(("hardening", "hardening_shares", "spectrum"))
"""What trades with the volumes of the labels."""
WITH_FIELDS = Kind(("spectrum",), moves_modes=True, damping=10.0)


class Place(NamedTuple):
    point: Point
    paths: Any
    residual: Any


def curvature_at(target: Target, point: Point, matter: Matter, weights: np.ndarray, with_modes: bool) -> np.ndarray:
    """Gauss and Newton's Hessian of the data: in the straightened parameters, and then in the fields' modes."""
    setting = target.setting
    columns = list(np.asarray(forward.differences(setting, point.parameters, matter.paths)[1]))
    # With sds of one, a coefficient is what it adds.
    plain = point._replace(coefficients=point.scaled(setting.fields, np), field_stds=np.ones_like(point.field_stds))
    before = np.asarray(forward.residuals(setting, plain, matter.paths))
    for field, modes in zip(setting.fields, _modes(target), strict=True) if with_modes else ():
        for mode in modes:
            nudged = plain._replace(coefficients=plain.coefficients.copy())
            nudged.coefficients[field.window] += forward.NUDGE * mode
            paths = forward.with_deviations(setting, nudged, matter).paths if field.is_shading else matter.paths
            columns.append((before - np.asarray(forward.residuals(setting, nudged, paths))) / forward.NUDGE)
    gram = parameters.gram_of(columns, weights)
    secants = np.eye(len(gram))
    secants[: point.parameters.size, : point.parameters.size] = _Straightening(target).secants(point.parameters)
    return secants.T @ gram @ secants


def move(
    target: Target, now: Place, matter: Matter, weights: np.ndarray, curvature: np.ndarray, kind: Kind,
    rng: np.random.Generator, is_greedy: bool,
) -> Moved:  # fmt: skip
    """Any modes that move are those that the `curvature` has."""
    setting, point, size = target.setting, now.point, target.is_free.size
    straight = _Straightening(target, "hardening" not in kind.held)
    has_modes = kind.moves_modes and len(curvature) > size
    blocks = list(zip(setting.fields, _modes(target), point.field_stds, strict=True)) if has_modes else []
    scales = np.concatenate([np.ones(size), *(np.full(len(modes), std) for _, modes, std in blocks)])
    more = 0, scales.size - size
    free = np.pad(target.is_free & ~parameters.named_mask(target, *kind.held), more, constant_values=True)
    if not free.any():
        return Moved(point.parameters, now, math.nan)

    def amounts(coefficients: Any) -> list[np.ndarray]:
        return [modes @ np.asarray(coefficients[field.window], float) for field, modes, _ in blocks]

    first = np.concatenate([straight.from_parameters(point.parameters), *amounts(point.coefficients)])

    def density(own: np.ndarray) -> tuple[float, np.ndarray, Place]:
        whole = first.copy()
        whole[free] = own
        values, coefficients, at = straight.to_parameters(whole[:size]), point.coefficients, size
        coefficients = coefficients.copy() if blocks else coefficients
        for field, modes, _ in blocks:
            coefficients[field.window] += (whole - first)[at : (at := at + len(modes))] @ modes
        moved = point._replace(parameters=values.astype(point.parameters.dtype), coefficients=coefficients)
        paths, of_modes = now.paths, []
        if blocks:
            _, deviation, of_fields = forward.field_gradient(setting, moved, matter, weights)
            paths = matter.with_last_path(deviation).paths
            of_modes = amounts(np.asarray(of_fields.coefficients) - coefficients)
        value, gradient, place = _at(target, moved, paths, weights)
        value += straight.log_jacobian(values) - whole[size:] @ whole[size:] / 2
        value -= np.inf if (values > target.prior.most + 1e-6).any() else 0
        return value, np.concatenate([straight.gradient(values, gradient), *of_modes])[free], place

    precisions = np.pad(straight.prior_stds() ** -2, more, constant_values=1)
    curvature = curvature[: scales.size, : scales.size] * np.outer(scales, scales) + np.diag(precisions)
    dampings = kind.damping * precisions * np.pad(parameters.named_mask(target, "hardening_shares", "spectrum"), more)
    least, most = (
        np.pad(bound, more, constant_values=end)[free]
        for bound, end in ((target.prior.least, -np.inf), (straight.most(), np.inf))
    )
    proposer = Proposer.of(curvature[np.ix_(free, free)], dampings[free], least, most, kind.relaxation)
    return proposer.move(density, first[free], rng, is_greedy)


def _at(target: Target, point: Point, paths: Any, weights: np.ndarray) -> tuple[float, np.ndarray, Place]:
    """The log density and its gradient, as far as they follow the parameters."""
    residual, gradient = forward.parameter_gradient(target.setting, point, paths, weights)
    values, prior = np.asarray(point.parameters, float), target.prior
    value = target.log_prior(values, np.asarray(point.field_stds, float)) - forward.misfit(residual, weights)
    gradient = np.asarray(gradient, float) - (values - prior.centre) / np.square(prior.std)
    return value, gradient, Place(point, paths, residual)


class _Straightening:
    """Takes the variance of the log attenuation in place of `hardening`. The readings are nearly linear in that."""

    def __init__(self, target: Target, is_wanted: bool = True) -> None:
        places = target.setting.named(np.arange(target.is_free.size)) if is_wanted else {}
        self.target, self.own, self.spectrum = target, places.get("hardening"), places.get("spectrum")

    def from_parameters(self, values: np.ndarray) -> np.ndarray:
        found = np.array(values, float)
        if self.own is not None:
            found[self.own] = max(found[self.own] ** 2 * self._variance(found)[0], 1e-12)
        return found

    def to_parameters(self, values: np.ndarray) -> np.ndarray:
        found = values.copy()
        if self.own is not None:
            found[self.own] = math.sqrt(max(found[self.own], 1e-12) / self._variance(found)[0])
        return found

    def log_jacobian(self, values: np.ndarray) -> float:
        return 0.0 if self.own is None else -math.log(values[self.own] * self._variance(values)[0])

    def gradient(self, values: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        found = gradient.copy()
        if self.own is not None:
            variance, slopes = self._variance(values)
            found[self.own] /= 2 * values[self.own] * variance
            found[self.spectrum] -= gradient[self.own] * values[self.own] * slopes / (2 * variance)
        return found

    def secants(self, values: np.ndarray) -> np.ndarray:
        """Takes the columns of `forward.differences` to the straightened parameters."""
        nudged = [self.from_parameters(each) for each in values + forward.NUDGE * np.eye(values.size)]
        return np.linalg.inv((np.array(nudged) - self.from_parameters(values)).T / forward.NUDGE)

    def most(self) -> np.ndarray:
        """The hardening's bound is no longer one of a box, and is left to the density."""
        return np.where(np.arange(self.target.is_free.size) == self.own, np.inf, self.target.prior.most)

    def prior_stds(self) -> np.ndarray:
        stds = parameters.proper_stds(self.target)
        if self.own is not None:
            stds[self.own] *= 2 * max(self.target.prior.centre[self.own], stds[self.own])
        return stds

    def _variance(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Of the energies, and its gradient in the spectrum."""
        shares = softmax(values[self.spectrum])
        squares = (ENERGIES - shares @ ENERGIES) ** 2
        return shares @ squares, shares * (squares - shares @ squares)


def _modes(target: Target) -> list[np.ndarray]:
    """For each field, orthonormal rows over its coefficients."""
    fields, means = target.setting.fields, target.model.known_means
    # The shading of air is cut off at zero, so no Gaussian describes it.
    is_used = [not (field.is_shading and means[field.material] == 0) for field in fields]
    share = _MOST_ENTRIES // (target.posed.data.size * max(sum(is_used), 1))
    return [_cosines(field, max(share, 1) * used) for field, used in zip(fields, is_used, strict=True)]


@functools.lru_cache(maxsize=32)
def _cosines(field: Field, most: int) -> np.ndarray:
    shape = field_shape(field.shape, field.length)
    ndim = max(sum(size > 1 for size in shape), 1)
    count = min(_MOST_COSINES[min(ndim, 3)], int(most ** (1 / ndim) + 1e-9))
    waves = [np.cos(np.outer(np.arange(min(count, size)), np.arange(size) + 0.5) * np.pi / size) for size in shape]
    rows = functools.reduce(np.kron, waves).reshape(-1, math.prod(shape))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
