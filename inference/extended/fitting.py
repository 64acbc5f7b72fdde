"""A whole fit by VBA: the start, the estimates of any texture, and the sweeps."""

import dataclasses
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from gmp_model import GaussMarkovPotts
from gmp_model.channel_settings import with_channels
from gmp_model.texture import Parents
from inference.core.prior_check import warn_of_misfit_priors
from inference.core.problem import Posed
from inference.extended import algorithm
from inference.extended.algorithm import Channel, States
from inference.extended.posing import Posing, check_fits, pose
from inference.extended.start import by_edges, first_guess
from inference.extended.texture_estimate import estimate_texture, with_texture
from inference.extended.texture_prior import TexturePrior
from inference.results.channels import joined
from inference.results.class_order import class_order, unless_known
from inference.results.posterior import Posterior
from inference.runtime.checkpoint import named_leaves, with_leaves
from inference.runtime.stopping import Limits
from inference.vba import init
from inference.vba.driver import Sweeps, climb
from inference.vba.result import to_posterior
from inference.vba.state import SweepInfo

_FIRST_CORRELATION = 0.8
# The labels and the texture's parameters depend on each other, so they are found in turn, with these sweeps between.
_ROUNDS, _SWEEPS_A_ROUND = 3, 10


class Fit(NamedTuple):
    channels: tuple[Channel, ...]
    states: States


def fit(
    model: GaussMarkovPotts,
    data: Any,
    mask: Any,
    *,
    max_sweeps: int,
    tolerance: float | None,
    start: Any,
    support: Any,
    **options: Any,
) -> Posterior:
    """The options are those of `VBA` and its `fit`."""
    check_fits(model)
    posing = pose(model, data, mask)
    for posed in posing.channels:
        warn_of_misfit_priors(posed)
    sweeps = Sweeps(
        partial(first_fit, posing, start, support),
        sweep,
        _to_arrays,
        partial(_from_arrays, posing),
        partial(_to_posterior, posing),
    )
    limits = max(Limits.of(problem, tolerance, max_sweeps).monotone(problem) for problem, *_ in posing.channels)
    return climb(posing.as_one, sweeps, "monotone", limits, **options)


def sweep(before: Fit) -> tuple[Fit, SweepInfo]:
    states, info = algorithm.step(*before)
    return before._replace(states=states), info


def first_fit(posing: Posing, start: Any, support: Any, check_interrupt: Callable[[], object]) -> Fit:
    """With the estimates of any texture, which stay fixed from here on."""
    volumes, labels = first_guess(posing, start, support, check_interrupt)
    # A start that is given is not improved on.
    searches = posing.model.has_texture and (start is None or (isinstance(start, str) and start == "annealed"))
    others = by_edges(posing, volumes, labels) if searches else []
    found = _estimated(posing, _begun(posing, volumes, [*others, labels][0]), check_interrupt)
    if not (searches or any(map(_leaves_texture_open, posing.channels))):
        return found
    others = [*others[1:], labels] if searches else []
    for _ in range(_ROUNDS):
        rivals = (_relabelled(found, volumes, each) for each in others)
        found = max((_settled(each, check_interrupt) for each in chain([found], rivals)), key=lambda pair: pair[1])[0]
        found = _estimated(posing, found, check_interrupt)
        volumes = [state.mean for state in found.states]
        others = by_edges(posing, volumes, np.argmax(found.states[0].probabilities.parts, 0)) if searches else []
    return found


def _settled(found: Fit, check_interrupt: Callable[[], object]) -> tuple[Fit, float]:
    for _ in range(_SWEEPS_A_ROUND):
        check_interrupt()
        found, info = sweep(found)
    return found, float(info.free_energy)


def _estimated(posing: Posing, found: Fit, check_interrupt: Callable[[], object]) -> Fit:
    pairs = [
        estimate_texture(posed, channel, state, check_interrupt) if _leaves_texture_open(posed) else (channel, state)
        for posed, channel, state in zip(posing.channels, found.channels, found.states, strict=True)
    ]
    return Fit(*zip(*pairs, strict=True))


def _relabelled(found: Fit, volumes: list[Any], labels: Any) -> Fit:
    """Another start with the same texture, so that the two free energies compare."""
    pairs = zip(found.channels, volumes, strict=True)
    return found._replace(states=tuple(init(channel.problem, volume, labels, "paper") for channel, volume in pairs))


def _begun(posing: Posing, volumes: list[Any], labels: Any) -> Fit:
    pairs = []
    for posed, volume in zip(posing.channels, volumes, strict=True):
        problem, model = posed.problem, posed.model
        # That schedule's first state is the same, but holds its conditionals.
        channel, state = Channel(problem, None), init(problem, volume, labels, "paper")
        if model.has_texture:
            is_open = isinstance(model.correlation, str)
            correlations = np.full(model.num_classes, _FIRST_CORRELATION) if is_open else model.correlation
            channel = Channel(problem, TexturePrior.of(Parents.on(model.lattice), correlations))
            channel, state = with_texture(channel, state, np.asarray(state.classes.precisions.mean), correlations)
        pairs.append((channel, state))
    return Fit(*zip(*pairs, strict=True))


def _leaves_texture_open(posed: Posed) -> bool:
    model = posed.model
    return model.has_texture and (isinstance(model.correlation, str) or bool(np.isnan(model.known_stds).any()))


def _changing(found: Fit) -> tuple:
    return found.states, [(channel.problem.known_precisions, channel.texture) for channel in found.channels]


def _to_arrays(found: Fit) -> dict[str, np.ndarray]:
    return named_leaves(_changing(found))


def _from_arrays(posing: Posing, arrays: dict[str, np.ndarray]) -> Fit:
    zeros = posing.channels[0].problem.zeros()
    like = _begun(posing, [zeros] * len(posing.channels), zeros.astype(np.uint8))
    states, estimates = with_leaves(_changing(like), arrays)
    channels = [
        Channel(dataclasses.replace(posed.problem, known_precisions=precisions), texture)
        for posed, (precisions, texture) in zip(posing.channels, estimates, strict=True)
    ]
    return Fit(tuple(channels), states)


def _to_posterior(posing: Posing, found: Fit, **record: Any) -> Posterior:
    order, results = class_order(posing.model, np.asarray(found.states[0].classes.means.mean)), []
    for posed, channel, state in zip(posing.channels, *found, strict=True):
        model = posed.model
        if channel.texture is not None:
            stds = posed.units.volume / np.sqrt(np.asarray(channel.problem.known_precisions, float))
            model = model.replace(class_stds=unless_known(model.known_stds, stds))
            if isinstance(model.correlation, str):
                model = model.replace(correlation=np.asarray(channel.texture.correlations, float).round(6))
        results.append(to_posterior(posed._replace(model=model), state, order, **record))
    return joined(with_channels(posing.model, [each.model for each in results]), results)
