"""The one runner, which takes a scan down the stages of its plan. A scan that fits in memory is one slab."""

import warnings
from functools import partial

from gmp_model import ResultWarning
from inference.diagnostics import advising
from inference.results.posterior import Posterior
from inference.runtime import memory, progress
from inference.scan_fit import stages
from inference.scan_fit.in_memory import InMemory
from inference.scan_fit.in_slabs import InSlabs
from inference.scan_fit.job import Job
from inference.scan_fit.large.team import Team
from inference.scan_fit.reading import read_and_correct, resuming
from inference.scan_fit.setbacks import GOING_ON_QUICKLY, PhysicsFailed


def carry_out(job: Job) -> Posterior:
    with memory.limited(job.plan.budget.limit), advising(job.remedy):
        try:
            result = _run_stages(job)
        except PhysicsFailed as failure:
            result, quick = None, job.without_physics(str(failure))
        if result is None:
            # From the readings again, as a quick fit corrects beforehand what the physics would have inferred.
            job.tell(GOING_ON_QUICKLY)
            result = _run_stages(quick)
    if job.plan.slabs is None:
        job.store.clear()
    return result


def _run_stages(job: Job) -> Posterior:
    plan = job.plan
    team = Team(job.store, job.tell, is_alone=plan.slabs is None)
    for sentence in plan.unused if team.leads else ():
        warnings.warn(sentence, ResultWarning, stacklevel=4)
    with resuming(job, team), progress.whole_run(job.tell, team.leads):
        progress.expect(plan.schedule)
        # The last process has nothing else to do while the first corrects the scan.
        if team.index == team.count - 1:
            job.preview()
        progress.enter("correct", "reading and correcting")
        readings = read_and_correct(job, team)
        volume = (InMemory if plan.slabs is None else InSlabs)(job, readings, team)
        volume.start()
        volume.fit_each_slab(fit_slab)
        progress.enter("write", "writing")
        return volume.write()


def fit_slab(task: stages.Task) -> Posterior:
    """A later stage that fails leaves the result as it was, with a warning."""
    posterior = stages.fit(task)
    for name in task.after_the_fit:
        title, stage = stages.AFTER_THE_FIT[name]
        posterior = task.setbacks.improved(posterior, title, partial(stage, task))
    return posterior
