"""A whole fit by VBA: the start, the estimates of any texture, and the sweeps."""

import dataclasses
from collections.abc import Callable
from functools import partial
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
from inference.extended.texture_estimate import estimate_texture, shared_texture, with_texture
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
from inference.vba.updates import learns_noise_rate

_FIRST_CORRELATION = 0.9
# The labels and the texture's parameters depend on each other, so they are found in turn, with these sweeps between.
_ROUNDS, _SWEEPS_A_ROUND = 3, 10
# The search for a textured model's labels goes on while it gains so many nats a voxel.
_GAIN, _MOST_SEARCHES = 2e-3, 5
# The fields of a problem that hold the estimates.
_ESTIMATED = ("known_precisions", "noise_shape", "noise_rate", "noise_rate_shape")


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
    found = _begun(posing, *first_guess(posing, start, support, check_interrupt))
    # A start that is given is not improved on.
    if posing.model.has_texture and (start is None or (isinstance(start, str) and start == "annealed")):
        found = _begun(posing, *_searched(posing, found, check_interrupt))
    for done in range(_ROUNDS * any(map(_leaves_texture_open, posing.channels))):
        found = _estimated(posing, _settled(found, check_interrupt)[0] if done else found, check_interrupt)
    return found


def _searched(posing: Posing, found: Fit, check_interrupt: Callable[[], object]) -> tuple[list[Any], Any]:
    """Volumes and labels: those of the best of several short fits, which is in turn segmented anew.

    All classes have one texture meanwhile. The bound is looser for some textures than for others, and would otherwise
    rank the fits by which class they fill.
    """
    volumes, labels = [state.mean for state in found.states], labels_of(found)
    for done in range(1, _MOST_SEARCHES + 1):
        pairs = [
            (channel, state) if channel.texture is None else shared_texture(channel, state, _FIRST_CORRELATION)
            for channel, state in zip(found.channels, found.states, strict=True)
        ]
        found, first = _settled(Fit(*zip(*pairs, strict=True)), check_interrupt)
        energy = first
        for other in by_edges(posing, volumes, labels):
            rival = _settled(_relabelled(found, volumes, other), check_interrupt)
            found, energy = max((found, energy), rival, key=lambda pair: pair[1])
        volumes, labels = [state.mean for state in found.states], labels_of(found)
        if done > 1 and energy < first + _GAIN * labels.size:
            break
    return volumes, labels


def labels_of(found: Fit) -> Any:
    return np.argmax(found.states[0].probabilities.parts, axis=0).astype(np.uint8)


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
    problem, _, model, _ = posed
    if not model.has_texture:
        return False
    # A prior that outweighs the measurements holds the noise already, as that of an earlier fit's model does.
    finds_noise = learns_noise_rate(problem) and model.priors.noise_rate_shape < float(problem.num_measurements)
    return isinstance(model.correlation, str) or bool(np.isnan(model.known_stds).any()) or finds_noise


def _changing(found: Fit) -> tuple:
    return found.states, [
        ({name: getattr(problem, name) for name in _ESTIMATED}, texture) for problem, texture in found.channels
    ]


def _to_arrays(found: Fit) -> dict[str, np.ndarray]:
    return named_leaves(_changing(found))


def _from_arrays(posing: Posing, arrays: dict[str, np.ndarray]) -> Fit:
    zeros = posing.channels[0].problem.zeros()
    like = _begun(posing, [zeros] * len(posing.channels), zeros.astype(np.uint8))
    states, estimates = with_leaves(_changing(like), arrays)
    channels = [
        Channel(dataclasses.replace(posed.problem, **fields), texture)
        for posed, (fields, texture) in zip(posing.channels, estimates, strict=True)
    ]
    return Fit(tuple(channels), states)


def _to_posterior(posing: Posing, found: Fit, **record: Any) -> Posterior:
    order, results = class_order(posing.model, np.asarray(found.states[0].classes.means.mean)), []
    for posed, channel, state in zip(posing.channels, *found, strict=True):
        model = _with_estimates(posed, channel) if _leaves_texture_open(posed) else posed.model
        results.append(to_posterior(posed._replace(model=model), state, order, **record))
    return joined(with_channels(posing.model, [each.model for each in results]), results)


def _with_estimates(posed: Posed, channel: Channel) -> GaussMarkovPotts:
    """The model that the sweeps have fitted."""
    (_, units, model, _), (problem, texture) = posed, channel
    stds = units.volume / np.sqrt(np.asarray(problem.known_precisions, float))
    model = model.replace(class_stds=unless_known(model.known_stds, stds))
    if texture is not None and isinstance(model.correlation, str):
        model = model.replace(correlation=np.asarray(texture.correlations, float).round(6))
    if not learns_noise_rate(problem):
        return model
    shapes = {name: float(getattr(problem, name)) for name in ("noise_shape", "noise_rate_shape")}
    rate = float(problem.noise_rate) * units.noise**2
    return model.replace(priors=dataclasses.replace(model.priors, noise_rate=rate, **shapes))
