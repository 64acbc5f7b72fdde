"""Overdispersed starts (Gelman and Rubin 1992), and a warm-up by simulated annealing (Kirkpatrick and others 1983).

The likelihood is first tempered until the labels melt. A chain then forgets the reconstruction that all chains began
from, so that their agreement means something. Slow cooling keeps it out of the poor modes that a quench would find.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from inference.core.problem import Posed
from inference.gibbs.relabel import NO_PIVOT
from inference.gibbs.sweep import Record, advance
from inference.gibbs.target import Chain, Target
from inference.start import start_from
from inference.vba import init
from inference.vba.state import State

NO_VOXELS = np.empty(0, np.int64)

# These are tuned for R-hat on the studies of `gmp validate`. They shape the warm-up alone, so cannot bias a draw.
# The likelihood is tempered between these fractions of the warm-up.
_MELT, _COOLED = 0.05, 0.8
# At the highest temperature, moving one voxel to the nearest other class costs about this many nats of likelihood.
# It costs one more where each measurement sees one voxel, or a region would dissolve and not form again.
_MELTED_COST = 0.1
# The class means are held fixed until that cost is back up to this.
_LEARNING_COST = 2.0
# Above this heat, the inferred class sds are this share of the least gap between means.
_NARROW_HEAT, _NARROW_SD = 0.15, 0.05


def first_guess(posed: Posed, start: object) -> Chain:
    """The point that VBA would start from."""
    volume, labels = start_from(posed, start)
    return chain_at(posed, init(posed.problem, volume, labels), labels)


def chain_at(posed: Posed, state: State, labels: Any) -> Chain:
    noise_precisions = np.broadcast_to(state.noise.precisions.mean, posed.data.shape)
    values = (
        state.mean,
        state.classes.means.mean,
        state.classes.precisions.mean,
        noise_precisions,
        state.noise.rate.mean,
    )
    return Chain(np.array(labels, np.uint8).ravel(), *(np.array(value, float).ravel() for value in values))


def disperse(target: Target, guess: Chain, rng: Generator) -> Chain:
    """A start whose inferred means are off by about a class sd, and whose sds are off by up to a factor 2."""
    size = guess.means.size
    shifts = target.infer_means * rng.standard_normal(size) / np.sqrt(guess.precisions)
    stretches = 2 ** (target.infer_precisions * rng.uniform(-1, 1, size))
    noise_factor = 4 ** (target.infer_noise * rng.uniform(-1, 1))
    means, labels = guess.means + shifts, guess.labels.copy()
    return Chain(
        labels,
        means[labels] + stretches[labels] * (guess.volume - guess.means[labels]),
        means,
        guess.precisions / stretches**2,
        guess.noise_precisions / noise_factor,
        guess.noise_rate * (noise_factor if target.noise_rate_shape > 0 else 1),
    )


def warm(target: Target, chain: Chain, done: float, num_sweeps: int, rng: Generator) -> None:
    """Sweep as suits a chain that has `done` this share of its warm-up. From 1 on, that is plain sampling."""
    if _MELT <= done < _COOLED and chain.means.size > 1:
        target = _tempered(target, chain, (_COOLED - done) / (_COOLED - _MELT))
    advance(target, chain, Record.empty(chain, num_sweeps), NO_PIVOT, NO_VOXELS, rng)


def _tempered(target: Target, chain: Chain, heat: float) -> Target:
    """The target with a weaker likelihood, from unchanged at a `heat` of 0 to melted at 1."""
    gap = np.diff(np.sort(chain.means)).min()
    cost = target.curvature * np.median(chain.noise_precisions[target.weights > 0]) * gap**2 / 2
    power = max(cost / (_MELTED_COST + 1 / target.coherence), 1) ** -heat
    # A class that melts away must keep its place, or it would never form again.
    learning = power * cost > _LEARNING_COST
    # A wide class can stand in for two materials and trap the chain, so all are kept narrow until it is cool.
    narrowed = target.infer_precisions & (heat > _NARROW_HEAT and power < 1)
    chain.precisions[narrowed] = max(_NARROW_SD * gap, 1e-12) ** -2
    return target._replace(
        weights=power * target.weights,
        infer_means=target.infer_means & learning,
        infer_precisions=target.infer_precisions & ~narrowed,
        infer_noise=False,
        noise_rate_shape=0.0,
        has_ridge=False,
    )
