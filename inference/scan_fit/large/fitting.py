"""The whole way from a scan to its result's file, a slab at a time."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gmp_model import GaussMarkovPotts, InputError, ResultWarning
from gmp_model.files import check_writable
from gmp_model.scans import Scan, ScanOptions
from gmp_model.scans.geometry import plan_operator
from gmp_model.storage import describe_model
from inference.results.posterior import Interrupted, Posterior
from inference.results.reading import load
from inference.runtime import memory
from inference.scan_fit.fitting import posed_on, taking_after
from inference.scan_fit.large import layout
from inference.scan_fit.large.run import Run, estimator
from inference.scan_fit.large.team import Team
from inference.scan_fit.setbacks import GOING_ON_QUICKLY, PHYSICS, Setbacks
from inference.scan_fit.solver import Solver
from inference.scan_fit.stages import Stages, run_key, stages_beside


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
        max_memory: the most that each process may hold, in bytes or as in "2GB". By default, what is free.
        solver: VBA, with its settings. With `resume`, only the slabs that were not finished are fitted.
        attrs: further values to keep in the result.

    Returns:
        The result, with its large arrays left on disk.
    """
    options = options or ScanOptions()
    model = GaussMarkovPotts(plan_operator(scan, options), num_classes, **model_options)
    with memory.limited(max_memory):
        return fit_planned_in_slabs(scan, model, options, solver or Solver(), tell, like, Path(path), attrs or {})


def fit_planned_in_slabs(
    scan: Scan,
    model: GaussMarkovPotts,
    options: ScanOptions,
    solver: Solver,
    tell: Callable[[str], object],
    like: Posterior | None,
    path: Path,
    attrs: dict[str, Any],
) -> Posterior:
    path = check_writable(path)
    _check_can_split(scan, model, solver)
    model, options = taking_after(like, model, scan, options)
    memory.require(least_bytes(model, solver), "The thinnest slab of this scan", "Use --bin or --views, or allow more.")
    stages = Stages(stages_beside(solver.checkpoint or f"{path}.checkpoint"))
    _check_same_disk(path, solver)
    setbacks = Setbacks(stages.folder)
    if not _written(scan, model, options, solver, tell, like, path, attrs, stages, setbacks):
        tell(GOING_ON_QUICKLY)
        plain, afresh = model.replace(physics=None), solver.keeping(None)
        _written(scan, plain, options, afresh, tell, like, path, attrs, stages, setbacks)
    return load(path, lazy=True)


def _written(
    scan: Scan,
    model: GaussMarkovPotts,
    options: ScanOptions,
    solver: Solver,
    tell: Callable[[str], object],
    like: Posterior | None,
    path: Path,
    attrs: dict[str, Any],
    stages: Stages,
    setbacks: Setbacks,
) -> bool:
    """False if the fit of the physics failed on the first slab. Later, there is finished work to resume."""
    team = Team(stages)
    try:
        with team.working(run_key(scan, options, model, solver, in_slabs=True), solver.resume):
            run = Run(team, solver.keeping(None), tell)
            record = run.correct(scan, options, model, like)
            try:
                summary = run.fit(posed_on(run.draft.prepared.replace(noise_weights=None), model, scan), like)
            except Exception as error:
                has_a_slab = any(stages.has(f"slab-{number}") for number in range(len(run.slabs)))
                if model.physics is None or team.count > 1 or has_a_slab:
                    raise
                setbacks.record(PHYSICS, error)
                return False
            summary = summary.replace(warnings=(*setbacks.sentences, *run.draft.prepared.warnings, *summary.warnings))
            # The file's doubts were issued as it was read.
            recorded = summary.replace(warnings=(*scan.doubts, *summary.warnings))
            run.finish(recorded.replace(attrs=summary.attrs | record | attrs), path)
    except InputError:
        if team.count == 1 and not solver.resume and not stages.has("layout"):
            stages.clear()
        raise
    except Interrupted:
        raise KeyboardInterrupt from None
    for sentence in summary.warnings if team.leads else ():
        warnings.warn(sentence, ResultWarning, stacklevel=4)
    return True


def can_split(scan: Scan, operator: Any) -> bool:
    return scan.is_circular and len(operator.shape) == 3 and operator.shape[0] > layout.LEAST_DEPTH


def least_bytes(model: GaussMarkovPotts, solver: Solver) -> int:
    """The memory that the thinnest slabs take."""
    return layout.bytes_for(model.operator, layout.LEAST_DEPTH, estimator(model, solver))


def _check_same_disk(path: Path, solver: Solver) -> None:
    if solver.checkpoint and check_writable(solver.checkpoint).parent.stat().st_dev != path.parent.stat().st_dev:
        raise InputError(
            f"The result is written beside the checkpoint {solver.checkpoint} and then renamed, but {path} is on "
            "another disk. Put both on one, or leave the checkpoint out."
        )


def _check_can_split(scan: Scan, model: GaussMarkovPotts, solver: Solver) -> None:
    if not can_split(scan, model.operator):
        raise InputError(f"Slabs need a circular orbit and more than {layout.LEAST_DEPTH} slices. Use fit_scan.")
    if solver.name != "vba" or solver.start == "paper" or model.follows_the_papers_start or describe_model(model)[1]:
        raise InputError(
            "Slabs are fitted by VBA from its own start, with no terms, known_labels or photons, each of which "
            "needs the whole volume. Leave those out, or use fit_scan."
        )
