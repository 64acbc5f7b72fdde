"""The one place where the command and experiment files choose an engine and run it."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

import inference
from gmp_model import GaussMarkovPotts, checks
from inference.posterior import Posterior


@dataclass(frozen=True)
class Solver:
    """An engine and its settings. None leaves the engine's default; each engine ignores the other's.

    Attributes:
        name: "vba" or "gibbs".
        schedule, max_sweeps, tolerance: see `VBA`.
        seed, num_chains, num_draws: see `Gibbs.fit`.
    """

    name: Literal["vba", "gibbs"] = "vba"
    schedule: Literal["monotone", "paper"] | None = None
    max_sweeps: int | None = None
    tolerance: float | None = None
    seed: int | None = None
    num_chains: int | None = None
    num_draws: int | None = None

    def __post_init__(self) -> None:
        checks.one_of("The engine", self.name, ("vba", "gibbs"))

    @property
    def settings(self) -> dict[str, Any]:
        """Those that are given and that this engine takes."""
        names = (
            ("schedule", "max_sweeps", "tolerance")
            if self.name == "vba"
            else ("seed", "num_chains", "num_draws")
        )
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def fit(self, model: GaussMarkovPotts, data: np.ndarray) -> Posterior:
        if self.name == "gibbs":
            return inference.Gibbs(model).fit(data, **self.settings)
        return inference.VBA(model, **self.settings).fit(data)
