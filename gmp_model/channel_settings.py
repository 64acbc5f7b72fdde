"""A model of `Channels` as one ordinary model for each channel, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_OF_CLASSES = ("class_means", "class_stds", "correlation", "noise_std")
_OF_DATA = ("noise_weights", "photons", "background")


def channel_models(model: Any) -> tuple[Any, ...]:
    """Each has the whole prior on the labels, and its own channel's part of everything else."""
    operators = model.operator.operators
    shares: dict[str, Any] = {
        name: value for name in _OF_CLASSES if isinstance(value := getattr(model, name), np.ndarray)
    }
    shares |= {name: model.operator.split(value) for name in _OF_DATA if (value := getattr(model, name)) is not None}
    if isinstance(model.priors, tuple):
        shares["priors"] = model.priors
    return tuple(
        model.replace(operator=operator, **{name: values[number] for name, values in shares.items()})
        for number, operator in enumerate(operators)
    )


def with_channels(model: Any, channels: Sequence[Any]) -> Any:
    """`model`, with what defaults, estimates or a new order of the classes have changed in its `channels`."""
    if not model.has_channels:
        return channels[0]
    first, correlations = channels[0], [each.correlation for each in channels]
    changes = {"granularity": first.granularity, "class_weights": first.class_weights}
    changes["priors"] = [each.priors for each in channels]
    if any(each.class_stds is not None for each in channels):
        changes["class_stds"] = [each.known_stds for each in channels]
    if not any(isinstance(each, str) for each in correlations):
        changes["correlation"] = [np.zeros(model.num_classes) if each is None else each for each in correlations]
    return model.replace(**changes)
