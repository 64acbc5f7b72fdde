"""The one place where the command and experiment files choose an engine and run it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from gmp_model import GaussMarkovPotts, InputError, checks
from gmp_model.declaration import refuse_extensions, refuse_physics
from gmp_model.physics_sites import response_priors
from inference.cells.driver import Attempt, Request
from inference.cells.effort import usual_effort
from inference.core.problem import pose
from inference.diagnostics import diagnosed
from inference.engines import JMAP, VBA, Gibbs, fit_with_physics, refine
from inference.exploration import OutlinePrior
from inference.gibbs.target import check_size
from inference.refinement import driver as refinement
from inference.results.posterior import Interrupted, Posterior
from inference.runtime import memory
from inference.scan_fit.inclusions import BrightPlaces
from inference.scan_fit.metal import OpaqueParts
from inference.selection import resolve
from inference.start import usual_start

_SETTINGS = {
    "vba": ("schedule", "max_sweeps", "tolerance", "refine", "partial_volume", "start", "draws", "mc_error"),
    "gibbs": ("seed", "num_chains", "num_draws", "num_warmup", "start"),
    "jmap": ("max_sweeps", "tolerance", "start"),
}


class Whole(NamedTuple):
    """What the fit of a slab takes from the whole, so that all slabs are sampled alike however they are cut."""

    operator: Any
    """Its size sets the effort."""
    median_granularity: float | None = None


@dataclass(frozen=True)
class Solver:
    """An engine and its settings. None leaves the engine's default. A scan's fit warns of any that it does not use.

    Attributes:
        name: "vba", "gibbs" or "jmap".
        schedule, max_sweeps, tolerance: see `VBA`.
        refine, partial_volume: whether `refine` follows VBA, and with which option. With physics, the draws refine.
        checkpoint, resume: see `VBA.fit`. Refining keeps its rounds beside the checkpoint.
        seed, num_chains, num_draws, num_warmup: see `Gibbs.fit`.
        start: "annealed" or "paper".
        draws: with physics, how many draws of each chain follow VBA. None lets the fit choose, and 0 stops after VBA.
        mc_error: the draws are doubled, up to five times, until the Monte Carlo error is this share of the sd.
    """

    name: Literal["vba", "gibbs", "jmap"] = "vba"
    _: KW_ONLY
    schedule: Literal["monotone", "paper"] | None = None
    max_sweeps: int | None = None
    tolerance: float | None = None
    refine: bool | None = None
    partial_volume: bool | None = None
    checkpoint: str | Path | None = None
    resume: bool = False
    seed: int | None = None
    num_chains: int | None = None
    num_draws: int | None = None
    num_warmup: int | None = None
    start: Literal["annealed", "paper"] | None = None
    draws: int | None = None
    mc_error: float | None = None

    def __post_init__(self) -> None:
        checks.one_of("The engine", self.name, _SETTINGS)
        for name in self.settings.keys() - {"schedule", "tolerance", "refine", "partial_volume", "start", "mc_error"}:
            checks.whole_number(name, getattr(self, name), 0 if name in ("seed", "num_warmup", "draws") else 1)
        if self.mc_error is not None and not 0 < checks.real_number("mc_error", self.mc_error) < 1:
            raise InputError(f"--mc-error is a share of the sd, and not {self.mc_error}. Give one such as 0.2.")
        if self.mc_error is not None and self.draws == 0:
            raise InputError("Without draws there is no Monte Carlo error. Leave out --mc-error or --draws 0.")
        if self.start is not None:
            checks.one_of("start", self.start, ("annealed", "paper"))

    @property
    def settings(self) -> dict[str, Any]:
        """Those that are given and that this engine takes."""
        return {name: value for name in _SETTINGS[self.name] if (value := getattr(self, name)) is not None}

    def unused(self, model: GaussMarkovPotts) -> list[str]:
        """The names of the settings that are given, but have no effect on the fit of `model`."""
        used = set(_SETTINGS[self.name])
        if self.name == "vba" and model.physics:
            used = used - {"partial_volume"} | ({"seed"} if self.draws != 0 else set())
        elif self.name == "vba":
            used -= {"draws", "mc_error"} | (set() if self.refines else {"partial_volume"})
        others = dict.fromkeys(name for names in _SETTINGS.values() for name in names if name not in used)
        return [name for name in others if getattr(self, name)]

    @property
    def refines(self) -> bool:
        return bool(self.settings.get("refine"))

    def takes_draws(self, model: GaussMarkovPotts) -> bool:
        """Whether the fit of `model` ends with draws of the labels on cells."""
        return model.physics is not None and (self.name == "gibbs" or self.draws != 0)

    def key(self) -> dict[str, Any]:
        """What the store records of it."""
        return {"engine": self.name, **self.settings, "refine": self.refines}

    def keeping(self, checkpoint: Path | None) -> "Solver":
        """For a further fit, which goes on from a checkpoint of its own."""
        return replace(self, checkpoint=checkpoint, resume=checkpoint is not None)

    def check(self, model: GaussMarkovPotts) -> None:
        """Refuse, before any long work, a model that this engine cannot fit or that this machine cannot hold."""
        self.check_suits(model)
        work = f"Fitting {model.num_classes} classes on a grid of {model.operator.shape}"
        memory.require(self.peak_bytes(model), work, "Use a coarser grid, fewer slices or fewer classes.")

    def check_suits(self, model: GaussMarkovPotts) -> None:
        if self.name == "jmap" or self.settings.get("schedule") == "paper":
            refuse_extensions(model, "The engine jmap" if self.name == "jmap" else "The paper's schedule")
        if model.photons is not None and not model.is_extended and (self.name != "vba" or self.schedule == "paper"):
            raise InputError("With photons the site 'data' is Poisson, which only VBA's default schedule fits. Use it.")
        physics = model.physics
        if self.name == "gibbs" and physics is None:
            check_size(model.operator)
        if self.name == "jmap":
            refuse_physics(model, "The engine jmap")
        if physics and self.settings.get("schedule") == "paper":
            raise InputError("The paper's schedule has no update for the physics. Leave the schedule out.")
        if physics and self.refines and self.draws == 0:
            raise InputError("With physics, it is the draws that refine VBA's result. Leave out --refine or --draws 0.")
        if physics and model.num_classes != "auto":
            response_priors(physics, model.num_classes)  # It refuses a calibration of the wrong size.

    def peak_bytes(self, model: GaussMarkovPotts, operator: Any = None) -> int:
        """The memory that the fit of `model` takes, or that of the part of it which `operator` describes."""
        physics = model.physics
        kind: dict[str, Any] = {"physics": physics is not None, "cells": physics and physics.cells}
        operator = model.operator if operator is None else operator
        return memory.estimate_bytes(operator, model.num_classes, refining=self.refines, **kind)

    def fit(self, model: GaussMarkovPotts, data: np.ndarray, start: Any = None) -> Posterior:
        posterior = self.refined(self.run(model, data, start))
        self._forget_rounds()
        return posterior

    def run(
        self,
        model: GaussMarkovPotts,
        data: np.ndarray,
        start: Any = None,
        attempt: Attempt = Request.attempt,
        whole: Whole | None = None,
    ) -> Posterior:
        """The engine alone. With physics, VBA's is followed by draws, as an `attempt`."""
        own = "refine", "partial_volume", "start", "draws", "mc_error"
        settings = {key: value for key, value in self.settings.items() if key not in own}
        start = self.start if start is None else start
        if self.name == "vba" and model.physics is not None:
            return fit_with_physics(model, data, None, self._request(model, start, attempt, whole))
        if self.name == "vba":
            return VBA(model, **settings).fit(data, start=start, checkpoint=self.checkpoint, resume=self.resume)
        model, found, record = resolve(model, data, None)
        start = found if start is None else start
        if self.name == "gibbs":
            posterior = Gibbs(model).fit(data, start=start, **settings)
        else:
            posterior = JMAP(model, **settings).fit(data, start=start)
        return posterior.replace(attrs=posterior.attrs | record)

    def _request(self, model: GaussMarkovPotts, start: Any, attempt: Attempt, whole: Whole | None) -> Request:
        """A granularity that the model leaves open is learned, unless the user's own terms would confound it."""
        has_terms = (
            any(not isinstance(term, OutlinePrior | OpaqueParts | BrightPlaces) for term in model.terms)
            or model.known_labels is not None
        )
        effort = usual_effort(whole.operator if whole else model.operator, self.draws)
        # The draws of slabs are joined, so all must make as many.
        if whole is None and (self.mc_error or self.draws is None):
            effort = effort.until(self.mc_error)
        return Request(
            start=start,
            max_sweeps=self.max_sweeps,
            tolerance=self.tolerance,
            checkpoint=self.checkpoint,
            resume=self.resume,
            effort=None if self.draws == 0 else effort,
            seed=self.seed or 0,
            learns_granularity=model.cells.count > 1 and model.granularity is None and not has_terms,
            median_granularity=whole.median_granularity if whole else None,
            attempt=attempt,
        )

    def start_for(self, model: GaussMarkovPotts, found: Any) -> Any:
        """This solver's own, or else the one that was `found` for "auto", or else the model's."""
        return self.start or usual_start(model, found)

    def refined(self, posterior: Posterior, partial_volume: bool | None = None) -> Posterior:
        """`posterior`, refined if that is wanted. `partial_volume` serves where this solver has none of its own."""
        if not self.refines or posterior.model.physics is not None:
            return posterior
        if posterior.model.is_extended:
            with falling_back_on(posterior, "refining"):
                return refine(posterior, partial_volume=self.partial_volume)
        if not self.resume:
            self._forget_rounds()
        # Compiling it takes half a gigabyte.
        memory.give_back()
        is_cut = self.settings.get("partial_volume", partial_volume)
        with falling_back_on(posterior, "refining"):
            posed = pose(posterior.model, posterior.data)
            return diagnosed(refinement.drive(posed, posterior, is_cut, 0, None, self._rounds))

    @property
    def _rounds(self) -> Path | None:
        return None if self.checkpoint is None else Path(f"{self.checkpoint}.refining")

    def _forget_rounds(self) -> None:
        if self._rounds is not None:
            self._rounds.unlink(missing_ok=True)


@contextmanager
def falling_back_on(fit: Posterior, doing: str) -> Iterator[None]:
    """After Ctrl-C in this block, the result so far is `fit`, marked as unfinished."""
    try:
        yield
    except KeyboardInterrupt:
        reason = f"{fit.stop_reason}; interrupted while {doing}"
        raise Interrupted(fit.replace(converged=False, stop_reason=reason)) from None
