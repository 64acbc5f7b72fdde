"""The tilted distribution of expectation propagation: each voxel's own prior times its cavity.

A voxel that touches another material may be cut by the edge. It keeps the label of the material that fills most of
it, and its value lies between that material's and halfway to the other's.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from inference.core.blocks import blockwise
from inference.core.by_class import ByClass
from inference.core.problem import Problem

# The mean and sd of the smaller share of a voxel that a random plane cuts.
_CUT_MEAN, _CUT_STD = 0.22, 0.18
# Of the voxels that touch another material across a smooth edge, this share is cut.
CUT_SHARE = 0.4
# The sd of a cut voxel, as a fraction of the contrast across its edge. It was measured on scans from a finer grid.
_GRID_ERROR = 0.07
# The evidence for cut voxels is evaluated at this fraction of them, before the model allows for any.
_TRIAL_SHARE = 0.1
# The log odds against a one-voxel layer between a lighter and a denser material being a third material. It is tuned.
_SKIN_NATS = 5.0


class Cavity(NamedTuple):
    mean: Array
    precision: Array


class Materials(NamedTuple):
    means: Array
    variances: Array
    cut_share: Array
    """Of the voxels that touch another material, how many the edge cuts."""
    lagged_variances: Array
    """The variances that the cavities reflect, which are damped and so lag behind."""


class Component(NamedTuple):
    """One Gaussian of each class's prior, after meeting the cavity."""

    presence: ByClass
    """Its prior weight where every edge voxel is cut."""
    log_evidence: ByClass
    mean: ByClass
    variance: ByClass


class Sums(NamedTuple):
    """What the class parameters need. `square` is the pure voxels' squared gradient, and `expected` its mean."""

    mean_gradient: Array
    square: Array
    expected: Array
    cut_evidence: Array
    """The log likelihood ratio of some voxels being cut, against none."""
    edge_voxels: Array


class Tilted(NamedTuple):
    """The tilted moments of each voxel, given each label."""

    means: ByClass
    variances: ByClass


def label_evidence(problem: Problem, cavity: Cavity, materials: Materials, q: ByClass, reaction: Array) -> Array:
    """Each label's log weight, as (class, *grid). `reaction` is a precision about the mean level under `q`."""

    def on_block(cavity: Cavity, neighbours: ByClass, q: ByClass, reaction: Array) -> tuple[ByClass, tuple]:
        top, masses = _masses(_components(cavity, materials, neighbours), materials.cut_share)
        centres = ByClass(materials.means)
        penalty = reaction * (centres - (q * centres).over_classes()) ** 2 / 2
        penalty += (materials.cut_share > 0) * _SKIN_NATS * _sandwiched(materials.means, neighbours)
        return top + _add(masses).map(jnp.log) + ByClass(problem.log_class_weights) - penalty, ()

    evidence, _ = blockwise(problem, on_block, cavity, q.map(problem.lattice.neighbour_sum), q, reaction)
    return jnp.stack((evidence if problem.label_potential is None else evidence + problem.label_potential).parts)


def moments(
    problem: Problem, cavity: Cavity, materials: Materials, neighbours: ByClass, q: ByClass
) -> tuple[Tilted, Sums]:
    def on_block(cavity: Cavity, neighbours: ByClass, q: ByClass) -> tuple[Tilted, Sums]:
        parts = _components(cavity, materials, neighbours)
        _, masses = _masses(parts, materials.cut_share)
        total = _add(masses)
        shares = [mass / total for mass in masses]
        means = _add(share * part.mean for share, part in zip(shares, parts, strict=True))
        variances = _add(
            share * (part.variance + (part.mean - means) ** 2) for share, part in zip(shares, parts, strict=True)
        )

        gradients = cavity.precision * (cavity.mean - means)
        pure = q * shares[0]
        seen = cavity.precision / (1 + cavity.precision * ByClass(materials.lagged_variances))
        mean_gradient = (q * (gradients - (q * gradients).over_classes())).over_voxels()
        square = (pure * (seen * (cavity.mean - ByClass(materials.means))) ** 2).over_voxels()
        # The evidence is linear in the share that is cut.
        whole, cut = ((q * _add(_masses(parts, share)[1]) / total).over_classes() for share in (0.0, 1.0))
        evidence = jnp.sum(jnp.log((whole + _TRIAL_SHARE * (cut - whole) + 1e-6) / (whole + 1e-6)))
        return Tilted(means, variances), Sums(
            mean_gradient, square, (pure * seen).over_voxels(), evidence, (q * (1 - parts[0].presence)).total()
        )

    return blockwise(problem, on_block, cavity, neighbours, q)


def grid_variance(problem: Problem, materials: Materials, q: ByClass) -> ByClass:
    """What no amount of data removes: a cut voxel is not uniform, so its best-fitting value is not its mean."""
    touching = contacts(q.map(problem.lattice.neighbour_sum))
    squares = [(touching * ByClass((materials.means - mean) ** 2)).over_classes() for mean in materials.means]
    return (materials.cut_share > 0) * _GRID_ERROR**2 * ByClass(squares)


def contacts(neighbours: ByClass) -> ByClass:
    """From 0 to 1: how far each voxel touches each class, given the neighbour sums of the labels."""
    return neighbours.map(lambda support: jnp.minimum(support, 1))


def _sandwiched(means: Array, neighbours: ByClass) -> ByClass:
    """From 0 to 1: how far a voxel of each class would have lighter and denser materials on two sides."""
    shares = neighbours / (neighbours.over_classes() + 1e-9)
    sides = [[(shares * ByClass(sign * (means - mean) > 0)).over_classes() for sign in (1, -1)] for mean in means]
    return ByClass(jnp.clip((jnp.minimum(*pair) - 0.05) / 0.15, 0, 1) for pair in sides)


def _components(cavity: Cavity, materials: Materials, neighbours: ByClass) -> list[Component]:
    """Pure, cut towards a denser material, and cut towards a lighter one."""
    centres, variances = ByClass(materials.means), ByClass(materials.variances)
    touching = contacts(neighbours)

    def towards(sign: int) -> tuple[ByClass, ByClass]:
        gaps = [jnp.maximum(sign * (materials.means - centre), 0) for centre in centres]
        contact = ByClass((touching * ByClass(gap > 0)).over_classes() for gap in gaps)
        return contact, sign * ByClass((touching * ByClass(gap)).over_classes() for gap in gaps) / (contact + 1e-9)

    def meet(presence: ByClass, mean: ByClass, variance: ByClass) -> Component:
        kept, offset = 1 / (1 + cavity.precision * variance), cavity.mean - mean
        log_evidence = (kept.map(jnp.log) - cavity.precision * kept * offset**2) / 2
        return Component(presence, log_evidence, cavity.mean - kept * offset, kept * variance)

    sides = towards(1), towards(-1)
    contact = sides[0][0] + sides[1][0]
    excess = contact.map(lambda total: jnp.maximum(total, 1))
    cuts = [meet(own / excess, centres + _CUT_MEAN * gap, variances + (_CUT_STD * gap) ** 2) for own, gap in sides]
    return [meet(1 - contact / excess, centres, variances), *cuts]


def _masses(parts: list[Component], cut_share: Array | float) -> tuple[ByClass, list[ByClass]]:
    """Each component's weight times its evidence, relative to a log scale that comes first."""
    pure, *cuts = parts
    # No further than float32 reaches, should a component without weight have the most evidence.
    top = functools.reduce(lambda a, b: a.map(jnp.maximum, b), [part.log_evidence for part in parts])
    top = top.map(jnp.minimum, pure.log_evidence + 60)
    weights = [1 - cut_share * (1 - pure.presence), *(cut_share * part.presence for part in cuts)]
    relative = [(part.log_evidence - top).map(lambda gap: jnp.exp(jnp.minimum(gap, 20))) for part in parts]
    return top, [weight * evidence for weight, evidence in zip(weights, relative, strict=True)]


def _add(terms: Iterable[ByClass]) -> ByClass:
    return functools.reduce(operator.add, terms)
