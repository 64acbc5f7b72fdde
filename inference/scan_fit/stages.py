"""The stages that every slab goes through, and what they are given. No stage calls an earlier one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from gmp_model import GaussMarkovPotts
from gmp_model.scales import Scales, sharing_scales
from inference.diagnostics import without_diagnostics
from inference.exploration import has_draws, with_other_optima
from inference.results.posterior import Posterior
from inference.results.reading import load
from inference.results.region import Box
from inference.runtime.progress import doing, progress_bar
from inference.runtime.store import Found, Store
from inference.scan_fit.corrections import Corrected
from inference.scan_fit.setbacks import CHECKING, DRAWING, EXPLORING, PHYSICS, REFINING, PhysicsFailed, Setbacks
from inference.scan_fit.solver import Solver, Whole, falling_back_on

# What an earlier release fitted with physics is only a start for today's model.
_EARLIER_ENGINE = "VBA with physics"


class Readings(NamedTuple):
    """The whole scan, once it is read and corrected."""

    corrected: Corrected
    model: GaussMarkovPotts
    """With the geometry that the corrections found."""
    record: Found
    """For the result's `attrs`."""
    warnings: tuple[str, ...] = ()
    file_warnings: tuple[str, ...] = ()
    """These were issued as the file was opened, and are only recorded."""
    region: Box | None = None
    """The part of the corrected grid that was asked for, if not all."""


@dataclass(frozen=True, kw_only=True)
class Task:
    """One slab to be fitted."""

    model: GaussMarkovPotts
    data: np.ndarray
    start: tuple[np.ndarray, np.ndarray]
    """A volume and its labels."""
    solver: Solver
    after_the_fit: tuple[str, ...]
    check: Callable[[Posterior], Posterior]
    """Adds the warnings and the indications. What counts as a fault depends on whether there are other slabs."""
    setbacks: Setbacks
    store: Store = field(default_factory=lambda: Store(None))
    scales: Scales | None = None
    """Of the data, if the start has measured them already."""
    support: np.ndarray | None = None
    """Where the object's outline allows material."""
    part_of: Whole | None = None
    """None if there are no other slabs."""


FitSlab = Callable[[Task], Posterior]


def fit(task: Task) -> Posterior:
    """The solver's engine. With physics, that is VBA on cells and then the draws."""
    kept = task.store.path("fitted.nc")
    earlier = load(kept, lazy=False) if kept and kept.exists() else None
    if earlier is not None and earlier.engine != _EARLIER_ENGINE:
        return earlier
    task.store.forget("fitted", "restart-*")
    run = partial(
        task.solver.run,
        task.model,
        task.data,
        earlier or task.start,
        partial(task.setbacks.attempt, DRAWING),
        task.part_of,
    )
    with _as_a_step(task):
        posterior = task.setbacks.attempt(PHYSICS, run) if task.model.physics else run()
    if posterior is None:
        raise PhysicsFailed(task.setbacks.sentences[-1])
    # It is kept before further long work, as the engine's own checkpoint may be some sweeps short of the end.
    if kept and ("refine" in task.after_the_fit or ("explore" in task.after_the_fit and has_draws(posterior))):
        posterior.save(kept)
    return posterior


def refine(task: Task, posterior: Posterior) -> Posterior:
    """With partial volumes, as the edges in a real scan always cut through voxels."""
    with _as_a_step(task):
        return task.solver.keeping(task.store.path("plain")).refined(posterior, partial_volume=True)


def check(task: Task, posterior: Posterior) -> Posterior:
    doing("checking")
    return task.check(posterior)


def explore(task: Task, posterior: Posterior) -> Posterior:
    """Pool the draws with chains from other optima."""
    if not has_draws(posterior):
        return posterior
    with falling_back_on(posterior, "exploring other optima"), progress_bar(None) as report:
        return with_other_optima(posterior, report, task.support, task.store.once)


AFTER_THE_FIT = {"refine": (REFINING, refine), "check": (CHECKING, check), "explore": (EXPLORING, explore)}
"""For each stage that a plan may name, what a warning calls it, and its function."""


@contextmanager
def _as_a_step(task: Task) -> Iterator[None]:
    """An engine then neither checks its result nor measures the scales again."""
    with without_diagnostics(), nullcontext() if task.scales is None else sharing_scales(task.scales):
        yield
