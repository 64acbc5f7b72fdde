"""A refinement under way, and the named arrays that a checkpoint holds of it."""

import json
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from inference.refinement.algorithm import State
from inference.refinement.class_variances import Variances
from inference.refinement.result import Moments
from inference.runtime.checkpoint import named_leaves, with_leaves

_ON_DEVICE = ("beliefs", "probes", "second_probe", "signal_share")
_ON_HOST = ("variance_damping", "last_variance_change")
_PLAIN = ("partial_volume", "cut_evidence", "num_rounds")


class Run(NamedTuple):
    state: State
    distances: tuple[float, ...] = ()
    """What `learn` gave after each round of learning. The rounds since then were averaged."""
    variances: Variances | None = None
    centres: Array | None = None
    """The class means when learning ended, about which the `moments` are taken."""
    moments: Moments | None = None

    @property
    def num_averaged(self) -> int:
        return self.state.num_rounds - len(self.distances)


def to_arrays(run: Run) -> dict[str, np.ndarray]:
    """After at least one round. The distances go into the checkpoint's header."""
    state = run.state
    plain = _fields(state, _PLAIN) | {"rng": state.chain.rng.bit_generator.state, "has_moments": bool(run.moments)}
    return {
        **named_leaves(_fields(state, _ON_DEVICE) | {"centres": run.centres, "moments": run.moments}),
        **_fields(state, _ON_HOST),
        "variances": np.array(run.variances),
        "labels": state.chain.labels,
        "plain": np.array(json.dumps(plain)),
    }


def from_arrays(first: State, arrays: dict[str, np.ndarray], distances: tuple[float, ...]) -> Run:
    """`first` is from `init`, and gives all that no round changes."""
    plain, beliefs = json.loads(arrays["plain"].item()), first.beliefs
    first.chain.labels[...], first.chain.rng.bit_generator.state = arrays["labels"], plain.pop("rng")
    sums = {"centres": beliefs.materials.means, "moments": (beliefs.q,) * 3 if plain.pop("has_moments") else None}
    changed = with_leaves(_fields(first, _ON_DEVICE), arrays) | {name: arrays[name] for name in _ON_HOST} | plain
    return Run(first._replace(**changed), distances, Variances(*arrays["variances"]), **with_leaves(sums, arrays))


def _fields(state: State, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(state, name) for name in names}
