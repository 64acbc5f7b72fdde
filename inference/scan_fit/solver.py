"""The one place where the command and experiment files choose an engine and run it."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gmp_model import GaussMarkovPotts, checks
from inference.gibbs import Gibbs
from inference.gibbs.target import check_size
from inference.posterior import Posterior
from inference.vba import VBA, memory

_SETTINGS = {
    "vba": ("schedule", "max_sweeps", "tolerance"),
    "gibbs": ("seed", "num_chains", "num_draws", "num_warmup"),
}


@dataclass(frozen=True)
class Solver:
    """An engine and its settings. None leaves the engine's default; each engine ignores the other's.

    Attributes:
        name: "vba" or "gibbs".
        schedule, max_sweeps, tolerance: see `VBA`.
        seed, num_chains, num_draws, num_warmup: see `Gibbs.fit`.
    """

    name: Literal["vba", "gibbs"] = "vba"
    schedule: Literal["monotone", "paper"] | None = None
    max_sweeps: int | None = None
    tolerance: float | None = None
    seed: int | None = None
    num_chains: int | None = None
    num_draws: int | None = None
    num_warmup: int | None = None

    def __post_init__(self) -> None:
        checks.one_of("The engine", self.name, _SETTINGS)
        for name in self.settings.keys() - {"schedule", "tolerance"}:
            checks.whole_number(name, getattr(self, name), 0 if name in ("seed", "num_warmup") else 1)

    @property
    def settings(self) -> dict[str, Any]:
        """Those that are given and that this engine takes."""
        return {name: value for name in _SETTINGS[self.name] if (value := getattr(self, name)) is not None}

    def check(self, model: GaussMarkovPotts) -> None:
        """Refuse, before any long work, a model that is too large for this engine or this machine."""
        if self.name == "gibbs":
            check_size(model.operator)
        memory.check_fits(model.operator, model.num_classes)

    def fit(self, model: GaussMarkovPotts, data: np.ndarray, start: Any = None) -> Posterior:
        if self.name == "gibbs":
            return Gibbs(model).fit(data, start=start, **self.settings)
        return VBA(model, **self.settings).fit(data, start=start)
