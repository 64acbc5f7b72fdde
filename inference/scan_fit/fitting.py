"""A scan's fit with the model and the solver that the caller spells out."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from gmp_model.files import check_writable
from gmp_model.scans import Scan, ScanOptions
from inference.results.posterior import Posterior
from inference.runtime import memory
from inference.runtime.store import Store
from inference.scan_fit.job import Job
from inference.scan_fit.plan import Options, make_plan
from inference.scan_fit.runner import carry_out
from inference.scan_fit.solver import Solver


def fit_scan(
    scan: Scan,
    num_classes: int | str,
    options: ScanOptions | None = None,
    *,
    solver: Solver | None = None,
    tell: Callable[[str], object] = lambda note: None,
    write: Callable[[Posterior, bool], object] = lambda posterior, is_finished: None,
    like: Posterior | None = None,
    **model_options: Any,
) -> Posterior:
    """Prepare `scan`, fit it in memory, and record in the result's `attrs` what was found and done.

    Unlike `inference.reconstruct`, it is the quick fit unless it is given `physics`, and then it never returns a fit
    without. If a stage after the fit fails, the result is the last sound one, with a warning that says what it lacks.

    Args:
        scan: from `read_scan`, or built from arrays.
        num_classes: the number of materials, air included, or "auto".
        options: the grid and the corrections.
        solver: the engine, VBA by default.
        tell: called with each note as soon as it is known.
        write: called with the result and True; or after Ctrl-C, with the result so far and False.
        like: an earlier result, whose materials and instrument become priors.
        model_options: passed to `GaussMarkovPotts`.
    """
    asked = spelt_out(num_classes, options, solver, model_options, like)
    plan, store = make_plan(scan, asked, memory.budget()._replace(processes=1)), Store(asked.solver.checkpoint)
    return carry_out(Job(scan=scan, options=asked, plan=plan, store=store, tell=tell, write=write))


def fit_scan_in_slabs(
    scan: Scan,
    num_classes: int | str,
    path: str | Path,
    options: ScanOptions | None = None,
    *,
    max_memory: int | str | None = None,
    solver: Solver | None = None,
    tell: Callable[[str], object] = lambda note: None,
    like: Posterior | None = None,
    attrs: dict[str, Any] | None = None,
    **model_options: Any,
) -> Posterior:
    """`fit_scan(...).save(path)` for a 3D scan of any size. After `jax.distributed.initialize`, processes share it.

    Args:
        scan, num_classes, options, tell, like, model_options: as for `fit_scan`.
        path: the result's file. The work is kept in a folder beside it, or beside the solver's checkpoint.
        max_memory: the most that each process may hold, in bytes or as in "2GB". By default, its share of the machine.
        solver: VBA, with its settings. With `resume`, only the slabs that were not finished are fitted.
        attrs: further values to keep in the result.

    Returns:
        The result, with its large arrays left on disk.
    """
    asked = spelt_out(num_classes, options, solver, model_options, like, in_slabs=True)
    with memory.limited(max_memory):
        plan, output = make_plan(scan, asked, memory.budget()), check_writable(path)
    store = Store(asked.solver.checkpoint or f"{output}.checkpoint")
    return carry_out(Job(scan=scan, options=asked, plan=plan, store=store, tell=tell, output=output, attrs=attrs or {}))


def spelt_out(
    num_classes: int | str,
    options: ScanOptions | None,
    solver: Solver | None,
    model_options: dict[str, Any],
    like: Posterior | None = None,
    in_slabs: bool = False,
) -> Options:
    """Options that leave the plan no choice of the model, or of whether to use slabs."""
    return Options(
        num_classes=num_classes,
        preparing=options or ScanOptions(),
        solver=solver or Solver(),
        model=model_options,
        why_quick="No physics was asked for." if model_options.get("physics") is None else None,
        like=like,
        in_slabs=in_slabs,
    )
