"""The first stage of a job: open its store, then read and correct the scan."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gmp_model import GaussMarkovPotts, InputError
from gmp_model.files import check_room, check_writable
from gmp_model.scans import PreparedScan, Scan
from gmp_model.scans.account import account
from gmp_model.scans.preparation import describe
from inference.results.region import parse_region
from inference.runtime.checkpoint import stored_run
from inference.runtime.store import Found
from inference.scan_fit.corrections import Corrected, corrected
from inference.scan_fit.job import Job
from inference.scan_fit.large.team import Team
from inference.scan_fit.stages import Readings

# What a resumed run in memory may set otherwise, and the records that this outdates. The sweeps so far stay valid.
_MAY_CHANGE = {"max_sweeps": ("fitted", "plain", "restart-*"), "draws": ("fitted", "restart-*"), "refine": ()}


@contextmanager
def resuming(job: Job, team: Team) -> Iterator[None]:
    """Within this block the store holds this run's records, and those of the stopped run if it is resumed."""
    solver, checkpoint, in_slabs = job.plan.solver, job.store.checkpoint, job.plan.slabs is not None
    if checkpoint is None:
        yield
        return
    if solver.resume and solver.max_sweeps and (done := stored_run(checkpoint)[1]) > solver.max_sweeps:
        raise InputError(
            f"The checkpoint {checkpoint} is after {done} sweeps, and cannot go back to {solver.max_sweeps}. "
            f"Give --max-sweeps of at least {done}, or run without resuming to start afresh."
        )
    if in_slabs and job.output:
        check_same_disk(job.output, checkpoint)
    with team.working(job.key(), solver.resume, {} if in_slabs else _MAY_CHANGE):
        yield


def read_and_correct(job: Job, team: Team) -> Readings:
    scan, plan, store = job.scan, job.plan, job.store
    folder = None if plan.slabs is None else store.folder

    def read() -> Found:
        return corrected(scan, plan.preparing, plan.model, job.options.like, team.tell, folder).packed()

    if job.output and team.leads:
        check_room(job.output, plan.cost.disk_bytes - store.num_bytes)
    for line in (told := account(scan, plan.preparing)):
        team.tell(line)
    found = Corrected.unpacked(team.once("corrected", read), folder)
    prepared = found.prepared if folder is None else found.prepared.replace(noise_weights=None)
    record = describe(prepared, scan, plan.preparing) | {"beam_hardening": found.hardening, "read": told}
    box = None if plan.region is None else parse_region(job.options.region, prepared.operator.shape)
    return Readings(
        corrected=found,
        model=_posed_on(prepared, plan.model, scan),
        record=record | {"plan": plan.record()} | job.attrs,
        warnings=(*filter(None, [plan.shortfall]), *prepared.warnings),
        file_warnings=scan.doubts,
        region=box,
    )


def _posed_on(prepared: PreparedScan, model: GaussMarkovPotts, scan: Scan) -> GaussMarkovPotts:
    model = model.replace(operator=prepared.operator, noise_weights=prepared.noise_weights)
    if model.physics and not prepared.is_transmission:
        model = model.replace(physics=dataclasses.replace(model.physics, transmission=False))
    if scan.aspect != 1 and scan.is_circular and model.axis_weights is None and len(model.operator.shape) == 3:
        return model.replace(axis_weights=(1 / scan.aspect, 1, 1))
    return model


def check_same_disk(output: Path, checkpoint: Path) -> None:
    if check_writable(checkpoint).parent.stat().st_dev != output.parent.stat().st_dev:
        raise InputError(
            f"The result is written beside the checkpoint {checkpoint} and then renamed, but {output} is on "
            "another disk. Put both on one, or leave the checkpoint out."
        )
