"""The public engines. Each checks its arguments, poses the problem and hands it to its algorithm's driver."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts, InputError, checks
from gmp_model.complex_data import complex_array
from gmp_model.declaration import Model, check_is_model, declared, find_model, refuse_extensions
from gmp_model.operators.channels import unlisted
from gmp_model.settings import extensions
from gmp_model.unknowns import Unknowns
from inference import extended, unknowns
from inference.cells import driver as cells_driver
from inference.cells.driver import Request
from inference.cells.effort import Effort, usual_effort
from inference.core.prior_check import warn_of_misfit_priors
from inference.core.problem import pose, pose_declared
from inference.diagnostics import diagnosed, without_diagnostics
from inference.gibbs import driver as gibbs_driver
from inference.gibbs.kernel import GibbsKernel
from inference.gibbs.target import check_size
from inference.jmap import driver as jmap_driver
from inference.refinement import driver as refinement_driver
from inference.results.grid import refuse_a_region
from inference.results.posterior import Posterior
from inference.runtime import memory
from inference.runtime.progress import progress_bar
from inference.runtime.stopping import MAX_SWEEPS, Limits
from inference.selection import resolve
from inference.selection.gentle import may_be_learned, reconsider, reconsider_draws
from inference.start import usual_start
from inference.vba.algorithm import SCHEDULES, Schedule
from inference.vba.driver import Sweep, drive


@dataclass(frozen=True)
class VBA:
    """Mean-field variational Bayes that keeps each voxel's value coupled to its label.

    Args:
        model: a `GaussMarkovPotts`, perhaps under `condition` or `substitute`. Or a NumPyro model of the data that
            first samples sites of its own, such as a blur's width, and then runs a `GaussMarkovPotts` built from them.
        schedule: "monotone" never lowers the free energy; "paper" runs the printed order literally.
        max_sweeps: the most sweeps to run.
        tolerance: stop once the free energy moves by less than this many nats a voxel, twice in a row.
            None is 1e-4, or 1e-3 on large problems, times the measurements a voxel if those are more than one.
    """

    model: Model
    _: KW_ONLY
    schedule: Schedule = "monotone"
    max_sweeps: int = MAX_SWEEPS
    tolerance: float | None = None

    def __post_init__(self) -> None:
        _check_settings(self)
        checks.one_of("schedule", self.schedule, SCHEDULES)

    def fit(
        self,
        data: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
        start: Any = None,
        support: ArrayLike | None = None,
        progress: bool | None = None,
        callback: Callable[[Sweep], object] | None = None,
        checkpoint: str | Path | None = None,
        resume: bool = False,
    ) -> Posterior:
        """Fit the model to `data`. Ctrl-C raises `Interrupted`, which holds the result so far.

        Args:
            data: the measurements. NaN leaves one out. None takes those that the model is conditioned on.
            mask: True where a measurement is to be used.
            start: a volume, a (volume, labels) pair, an earlier Posterior, "annealed" or "paper". None is
                "annealed", or "paper" where the class weights come from that start.
            support: False where there is only background. It guides the start; the data have the last word.
            progress: whether to show a progress bar. None shows one in a terminal or a notebook.
            callback: called with a `Sweep` after each sweep.
            checkpoint: a file in which to keep the state of the run.
            resume: whether to go on from `checkpoint`, if it exists.
        """
        if resume and checkpoint is None:
            raise InputError("resume needs the file to go on from. Give checkpoint too.")
        options: dict[str, Any] = {
            "progress": progress,
            "callback": callback,
            "checkpoint": checkpoint,
            "resume": resume,
        }
        options |= {"max_sweeps": self.max_sweeps, "tolerance": self.tolerance, "support": support}
        if own := Unknowns.of(self.model, data, mask):
            if self.schedule != "monotone":
                raise InputError("The paper's schedule has no update for a model's own sites. Leave the schedule out.")
            return diagnosed(unknowns.fit(own, start=start, **options))
        model, data = declared(self.model, data, mask)
        if model.physics is not None:
            if self.schedule != "monotone":
                raise InputError("The paper's schedule has no update for the physics. Leave the schedule out.")
            return fit_with_physics(model, data, mask, Request(start=start, **options))
        if model.is_extended:
            if self.schedule != "monotone":
                refuse_extensions(model, "The paper's schedule")
            start = start if support is not None else usual_start(model, start)
            return diagnosed(extended.fit(model, data, mask, start=start, **options))
        memory.check_fits(model.operator, model.num_classes)
        learns = self.schedule == "monotone" and _may_learn_granularity(model)
        model, first, record = _resolved(model, data, mask, start, support, progress)
        posed = pose_declared(model, data, mask)
        warn_of_misfit_priors(posed)
        limits = Limits.of(posed.problem, self.tolerance, self.max_sweeps)
        run = partial(drive, schedule=self.schedule, limits=limits, progress=progress, callback=callback, resume=resume)
        posterior = run(posed, start=first, support=support, checkpoint=checkpoint).replace(attrs=record)
        # A fit that the user has cut short shows nothing of the granularity.
        is_whole = posterior.converged or posterior.free_energy.size >= MAX_SWEEPS
        if learns and is_whole and (choice := reconsider(posed, posterior, start, support, progress)):
            again = None if checkpoint is None else f"{checkpoint}.learned"
            posterior = run(pose_declared(choice.model, data, mask), start=choice.start, checkpoint=again)
            posterior = posterior.replace(attrs=record | choice.record)
        return diagnosed(posterior)


@dataclass(frozen=True)
class JMAP:
    """The joint maximum a posteriori, the baseline that the paper argues against. Its result has no spread.

    Args:
        model, max_sweeps, tolerance: as for `VBA`, with the log density in place of the free energy.
    """

    model: Model
    _: KW_ONLY
    max_sweeps: int = MAX_SWEEPS
    tolerance: float | None = None

    def __post_init__(self) -> None:
        _check_settings(self)

    def fit(
        self,
        data: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
        start: Any = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Find a mode of the joint density.

        Args:
            data, mask, start, progress: as for `VBA.fit`.
        """
        model, data = declared(self.model, data, mask)
        refuse_extensions(model, "JMAP")
        memory.check_fits(model.operator, model.num_classes)
        posed = pose_declared(model, data, mask)
        posed.problem.require_gaussian_noise("JMAP")
        warn_of_misfit_priors(posed)
        limits = Limits.of(posed.problem, self.tolerance, self.max_sweeps)
        return diagnosed(jmap_driver.drive(posed, limits, usual_start(model, start), progress))


class Gibbs(GibbsKernel):
    """MCMC over the whole hierarchy, for up to 2^20 voxels and 10^8 non-zero entries of the operator.

    `fit` runs chains in parallel and keeps running moments. An instance is also a kernel for
    `numpyro.infer.MCMC`, which stores every draw.

    Args:
        model: a `GaussMarkovPotts`, perhaps under `condition` or `substitute`, with no photons or "auto".
            With physics, `fit` samples it on cells from VBA's answer, at any size; `MCMC` cannot drive that.
            Channels, texture and emission counts are also sampled from VBA's answer, and by `fit` alone.
            So is a NumPyro model with sites of its own, as `VBA` takes it.
    """

    def fit(
        self,
        data: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
        seed: int = 0,
        num_chains: int = 4,
        num_draws: int = 1000,
        num_warmup: int | None = None,
        num_voxel_draws: int | None = None,
        track: Sequence[Sequence[int]] = (),
        start: Any = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Sample the posterior given `data`. A `ResultWarning` says if the chains have not converged.

        Args:
            data: the measurements. NaN leaves one out. None takes those that the model is conditioned on.
            mask: True where a measurement is to be used.
            seed: the same seed gives the same result, on any number of cores.
            num_chains: how many chains to run, each from a start of its own.
            num_draws: the sweeps of each chain after its warm-up. All of them enter the moments.
            num_warmup: the sweeps of each chain's warm-up. None is half of `num_draws`, and at least 500.
            num_voxel_draws: how many evenly spaced volumes of each chain to store. Voxels' R-hat and ESS
                come from these. None is 200, falling to 50 on large grids.
            track: the indices of voxels whose every draw is stored, such as [(10, 12), (30, 31)].
            start: what the chains are dispersed around, as for `VBA.fit`.
            progress: whether to show a progress bar. None shows one in a terminal or a notebook.
        """
        if own := Unknowns.of(self.model, data, mask):
            model = find_model(self.model, data, mask)[0]
            check_size(model.operator)
            plan = gibbs_driver.plan_chains(model, seed, num_chains, num_draws, num_warmup, num_voxel_draws)
            return diagnosed(unknowns.sample(own, plan, gibbs_driver.flat_indices(track, model.grid), start, progress))
        model, data = declared(self.model, data, mask)
        if model.physics is not None:
            if len(track):
                raise InputError("With physics, single voxels are not tracked. Raise num_voxel_draws instead.")
            effort = _full_effort(model, num_chains, num_draws, num_warmup, num_voxel_draws)
            asked = Request(start=start, progress=progress, effort=effort, seed=checks.whole_number("seed", seed, 0))
            return fit_with_physics(model, data, mask, asked)
        if model.is_extended:
            plan = gibbs_driver.plan_chains(model, seed, num_chains, num_draws, num_warmup, num_voxel_draws)
            return diagnosed(extended.sample(model, data, mask, plan, track, usual_start(model, start), progress))
        lengths = {"num_draws": num_draws, "num_warmup": num_warmup, "num_voxel_draws": num_voxel_draws}
        options: dict[str, Any] = {"seed": seed, "num_chains": num_chains, **lengths}
        sample = partial(gibbs_driver.sample, data=data, mask=mask, track=track, progress=progress, **options)
        if not _may_learn_granularity(model):
            return diagnosed(sample(model=model, start=usual_start(model, start)))
        check_size(model.operator)
        gibbs_driver.plan_chains(model, **options)
        with without_diagnostics():
            trial = VBA(model).fit(data, mask=mask, start=start, progress=progress)
        if trial.attrs:
            model, start = model.replace(granularity=trial.model.granularity), trial if start is None else start
        posterior = sample(model=model, start=start).replace(attrs=trial.attrs)
        if choice := reconsider_draws(trial, posterior):
            model = model.replace(granularity=choice.model.granularity)
            posterior = sample(model=model, start=choice.start).replace(attrs=choice.record)
        return diagnosed(posterior)


def refine(
    posterior: Posterior,
    data: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    partial_volume: bool | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Posterior:
    """Correct a VBA fit's means, sds, label probabilities and parameters by expectation propagation.

    If that goes astray, a `ResultWarning` says so and the VBA fit comes back. With physics, channels,
    texture or emission counts, VBA's result is followed by draws, and a result that has draws comes back as it is.

    Args:
        posterior: from `VBA.fit`, or loaded.
        data: the data that it was fitted to. None takes them from `posterior`.
        mask: leaves out further measurements.
        partial_volume: whether edges cut through voxels, as in every real scan. None lets the data say.
        seed: for the label chain and the probes.
        progress: whether to show a progress bar. None shows one in a terminal or a notebook.
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"refine takes the Posterior of a fit, not {type(posterior).__name__}. Call VBA.fit first.")
    if posterior.engine != cells_driver.DRAWS:
        refuse_a_region(posterior, "Refining a finished fit")
    if posterior.model.physics is not None:
        if mask is not None:
            raise InputError("A fit with physics takes no further mask when it is refined. Give it to VBA.fit.")
        data = _own_data(posterior, data)
        if posterior.engine != cells_driver.MEAN_FIELD:
            return posterior
        effort, seed = usual_effort(posterior.model.operator), checks.whole_number("seed", seed, 0)
        drawn = fit_with_physics(
            posterior.model, data, None, Request(start=posterior, progress=progress, effort=effort, seed=seed)
        )
        return drawn.replace(attrs=posterior.attrs | drawn.attrs)
    if posterior.model.is_extended:
        if partial_volume:
            raise InputError(
                f"The draws that refine a fit with {extensions(posterior.model)} have no partial volume. Leave it out."
            )
        data = _own_data(posterior, data)
        if posterior.engine == "Gibbs" and mask is None:
            return posterior
        options: dict[str, Any] = {"mask": mask, "seed": seed, "start": posterior, "progress": progress}
        drawn = Gibbs(posterior.model).fit(data, num_chains=2, **options)
        return drawn.replace(attrs=posterior.attrs, free_energy=posterior.free_energy)
    if "VBA" not in posterior.engine:
        raise InputError(
            f"refine corrects VBA's error bars, and this is a result of {posterior.engine}. "
            "Give it VBA(result.model).fit(result.data)."
        )
    memory.check_fits(posterior.model.operator, posterior.model.num_classes, refining=True)
    seed = checks.whole_number("seed", seed, 0)
    posed = pose(posterior.model, _own_data(posterior, data), mask)
    refined = refinement_driver.drive(posed, posterior, partial_volume, seed, progress)
    return diagnosed(unknowns.carried_over(posterior, refined))


def fit_with_physics(model: GaussMarkovPotts, data: Any, mask: ArrayLike | None, asked: Request) -> Posterior:
    """VBA on cells, and any draws that are `asked` for. The `model` is a declaration."""
    physics: Any = model.physics
    memory.check_fits(model.operator, model.num_classes, physics=True, cells=physics.cells)
    if model.granularity == "auto" and model.cells.count > 1:
        # Only draws show the granularity of cells, so VBA alone must first have some.
        model, asked = model.replace(granularity=None), replace(asked, learns_granularity=True)
        if asked.effort is None:
            with without_diagnostics():
                trial = replace(asked, effort=usual_effort(model.operator), checkpoint=None, callback=None)
                model = fit_with_physics(model, data, mask, trial).model
    model, start, record = _resolved(model, data, mask, asked.start, asked.support, asked.progress)
    posterior = cells_driver.drive(model, data, mask, replace(asked, start=start))
    return diagnosed(posterior.replace(attrs=posterior.attrs | record))


def _resolved(
    model: GaussMarkovPotts, data: Any, mask: Any, start: Any, support: Any, progress: bool | None
) -> tuple[GaussMarkovPotts, Any, dict[str, Any]]:
    """The model with numbers for "auto", its start, and a record of those choices."""
    start = start if support is not None else usual_start(model, start)
    if not model.is_automatic:
        return model, start, {}
    with progress_bar(progress) as report:
        model, found, record = resolve(model, data, mask, report)
    return model, found if start is None and support is None else start, record


def _may_learn_granularity(model: GaussMarkovPotts) -> bool:
    return model.granularity is None and may_be_learned(model)


def _full_effort(model: GaussMarkovPotts, chains: int, draws: int, warmup: int | None, kept: int | None) -> Effort:
    """For the arguments of `Gibbs.fit`."""
    lengths = gibbs_driver.plan_chains(model, 0, chains, draws, warmup, kept)[1:]
    return Effort(*lengths, usual_effort(model.operator).pace, keeps_volumes=True)


def _check_settings(engine: VBA | JMAP) -> None:
    check_is_model(type(engine).__name__, engine.model)
    checks.whole_number("max_sweeps", engine.max_sweeps, 1)
    if engine.tolerance is not None:
        checks.real_number("tolerance", engine.tolerance, least=0)


def _own_data(posterior: Posterior, data: ArrayLike | None) -> np.ndarray:
    if data is None:
        return posterior.data
    operator, used = posterior.model.operator, posterior.mask
    data = unlisted(operator, "data", data)
    given = complex_array(data, operator) if operator.is_complex else checks.real_array("data", data)
    checks.same_shape("data", given.shape, used.shape, "the result was fitted to data of shape")
    if not np.allclose(given[used], posterior.data[used], rtol=0, atol=1e-4 * np.nanmax(np.abs(posterior.data))):
        raise InputError("These are not the data that the result was fitted to. Leave data out to use its own.")
    return np.where(used, given, np.nan)
