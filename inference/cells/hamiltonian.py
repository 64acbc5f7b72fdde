"""Hamiltonian Monte Carlo for the white field and the smooth fields together, with the labels held.

The Hamiltonian is split (Shahbaba, Lan, Johnson and Neal, 2014). A Gaussian whose precision is also the mass is
followed exactly, by a rotation, and only the rest by kicks. Where the data say little, the step can then be long
however many voxels there are.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Lowered

from gmp_model.operators._cpu.native import in_runs
from inference.cells import fields as smooth
from inference.cells import forward
from inference.cells.gaussian import Linear
from inference.cells.kernel.sums import sum_of_products
from inference.cells.state import Matter, Point, Setting
from inference.core import spectrum
from inference.core.arrays import as_array

# Neighbouring bumps of a smooth field overlap, so that its slowest changes are stiffer than its diagonal says.
_OVERLAP = 4.0
_QUARTER_TURN = 0.0, 1.0

Pair = tuple[Any, Any]
"""For the white field and for the coefficients."""


class Guide(NamedTuple):
    """What the warm-up has learned of the posterior, in absolute terms. It sets the pace, and not what is sampled."""

    spectrum: Any
    field_curvatures: Any
    voxels: Any
    fields: Any

    @classmethod
    def of(cls, setting: Setting, point: Point, linear: Linear) -> "Guide":
        gain = np.asarray(linear.spectrum)
        # The mass must be symmetric, and a real transform holds both signs of the slower frequency.
        gain = (gain + np.roll(gain[::-1], 1, 0)) / 2 if gain.ndim == 2 else gain
        overlaps = np.array([_OVERLAP if field.length else 1.0 for field in setting.fields], gain.dtype)
        curvatures = smooth.for_each_coefficient(setting.fields, overlaps, np) * np.asarray(linear.field_curvatures)
        return cls(gain, curvatures, None, None).about(setting, point)

    def about(self, setting: Setting, point: Point) -> "Guide":
        return self._replace(voxels=point.class_stds.mean() * point.white, fields=point.scaled(setting.fields, np))


class _Phase(NamedTuple):
    offset: Pair
    """From the Gaussian's centre."""
    weighted: Pair
    """That times the mass."""
    momentum: Pair


class Outcome(NamedTuple):
    point: Point
    residual: Array
    deviation: Array
    gradient: Point
    """These three are as `forward.field_gradient` gives them."""


def move(
    setting: Setting, point: Point, matter: Matter, weights: Any, guide: Guide, angle: float, num_steps: int,
    rng: np.random.Generator,
) -> tuple[Outcome, float]:  # fmt: skip
    """Where the chain is after `num_steps` rotations by `angle`, and the probability that they were accepted."""
    weights, normals = as_array(weights), _normals(point, rng)
    mass, centre, phase = _begin(setting, point, guide, normals)
    first = now = Outcome(point, *forward.field_gradient(setting, point, matter, weights))
    energy = _energy(first, weights) + sum(_half_square(each, each) for each in normals)
    for number in range(num_steps):
        phase, (white, coefficients) = _advance(
            setting, mass, centre, phase, now.gradient, angle / (1 + (number == 0)), (math.cos(angle), math.sin(angle))
        )
        moved = point._replace(white=np.asarray(white), coefficients=np.asarray(coefficients))
        now = Outcome(moved, *forward.field_gradient(setting, moved, matter, weights))
    # After the last half kick, a quarter turn puts the velocity in `offset` and the momentum in `weighted`.
    phase, _ = _advance(setting, mass, centre, phase, now.gradient, angle / 2, _QUARTER_TURN)
    error = _energy(now, weights) + sum(map(_half_square, phase.offset, phase.weighted)) - energy
    acceptance = float(np.exp(min(-error, 0))) if np.isfinite(error) else 0.0
    chosen = now if rng.random() < acceptance else first
    return chosen, acceptance


def dispersed(setting: Setting, point: Point, guide: Guide, rng: np.random.Generator) -> Point:
    """A posterior mean with about the scatter of a draw."""
    mass, centre, phase = _begin(setting, point, guide, _normals(point, rng))
    no_kick = point._replace(parameters=None, excess=None)
    white, coefficients = _advance(setting, mass, centre, phase, no_kick, 0.0, _QUARTER_TURN)[0].offset
    return point._replace(
        white=point.white + np.asarray(white), coefficients=point.coefficients + np.asarray(coefficients)
    )


def programs(setting: Setting, point: Point, gradient: Point) -> tuple[Lowered, Lowered]:
    """Those that `move` runs, from the shapes of its arguments."""
    pair = point.white, point.coefficients
    begun = _begin.trace(setting, point, Guide(setting.filters.spectrum, point.coefficients, *pair), pair)
    return begun.lower(), _advance.lower(setting, *begun.out_info, gradient, 0.0, _QUARTER_TURN)


def _normals(point: Point, rng: np.random.Generator) -> Pair:
    white, seed = np.empty(point.white.size, point.white.dtype), rng.integers(2**63)

    def draw_run(run: slice) -> None:
        np.random.default_rng([seed, run.start]).standard_normal(dtype=white.dtype, out=white[run])

    in_runs(draw_run, white.size)
    return white.reshape(point.white.shape), rng.standard_normal(point.coefficients.shape, white.dtype)


def _energy(outcome: Outcome, weights: Any) -> float:
    point = outcome.point
    of_prior = sum(_half_square(each, each) for each in (point.white, point.coefficients))
    return forward.misfit(outcome.residual, np.asarray(weights)) + of_prior


def _half_square(first: Any, second: Any) -> float:
    return sum_of_products(first, second) / 2


def _times(setting: Setting, gains: Pair, values: Pair) -> Pair:
    return spectrum.divide(setting.problem, values[0], 1 / gains[0]), gains[1] * values[1]


@jax.jit
def _begin(setting: Setting, point: Point, guide: Guide, normals: Pair) -> tuple[Pair, Pair, _Phase]:
    """The mass, the Gaussian's centre and the first phase. The centre is the guide's, as far as the data fix it."""
    stds = point.class_stds.mean(), smooth.for_each_coefficient(setting.fields, point.field_stds)
    curvatures = guide.spectrum, guide.field_curvatures
    mass: Any = tuple(1 + std**2 * curvature for std, curvature in zip(stds, curvatures, strict=True))
    shrinking: Any = jax.tree.map(lambda std, curvature, mass: std * curvature / mass, stds, curvatures, mass)
    centre = spectrum.filtered(guide.voxels, shrinking[0]), shrinking[1] * guide.fields
    offset = point.white - centre[0], point.coefficients - centre[1]
    momentum = _times(setting, jax.tree.map(jnp.sqrt, mass), normals)
    return mass, centre, _Phase(offset, _times(setting, mass, offset), momentum)


@jax.jit
def _advance(
    setting: Setting, mass: Pair, centre: Pair, phase: _Phase, gradient: Point, kick: float, turn: tuple[float, float]
) -> tuple[_Phase, Pair]:
    """A kick, and then a rotation. Also gives the new position.

    The `turn` is a cosine and a sine, which XLA would work out again for every voxel.
    """

    def kicked(momentum: Array, slope: Array, offset: Array, middle: Array, weighted: Array) -> Array:
        return momentum + kick * (slope - (offset + middle) + weighted)

    def rotated(first: Pair, second: Pair, sign: int = 1) -> Pair:
        return jax.tree.map(lambda a, b: turn[0] * a + sign * turn[1] * b, first, second)

    slopes = gradient.white, gradient.coefficients
    momentum = jax.tree.map(kicked, phase.momentum, slopes, phase.offset, centre, phase.weighted)
    offset = rotated(phase.offset, _times(setting, jax.tree.map(jnp.reciprocal, mass), momentum))
    moved = _Phase(offset, rotated(phase.weighted, momentum), rotated(momentum, phase.weighted, -1))
    return moved, jax.tree.map(jnp.add, offset, centre)
