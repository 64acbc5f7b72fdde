"""The best fit of a scan that this process's memory allows."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax

from gmp_model import GaussMarkovPotts, Physics
from gmp_model.scans import Scan, ScanOptions
from gmp_model.scans.geometry import plan_operator
from inference.runtime import memory
from inference.scan_fit.fitting import checked
from inference.scan_fit.large.fitting import can_split, least_bytes
from inference.scan_fit.large.run import estimator
from inference.scan_fit.solver import Solver


class Way(NamedTuple):
    model: GaussMarkovPotts
    """With the grid and the physics, before anything is read."""
    in_slabs: bool


def choose_way(
    scan: Scan,
    num_classes: int | str,
    options: ScanOptions,
    solver: Solver,
    quick: bool,
    in_slabs: bool | None = None,
    cells: int | None = None,
    monochromatic: bool = False,
    **model_options: Any,
) -> Way:
    """With physics in memory, or else in slabs, or else the same without. `in_slabs` is how a stopped run began."""
    plain = GaussMarkovPotts(plan_operator(scan, options), num_classes, **model_options)
    may_split = can_split(scan, plain.operator) and in_slabs is not False
    physics = usual_physics(scan, options)
    physics = replace(physics, cells=cells, hardening=physics.hardening and not monochromatic)
    for model in [plain] if quick else [plain.replace(physics=physics), plain]:
        whole = estimator(model, solver)(model.operator)
        should_split = in_slabs or jax.process_count() > 1 or whole > memory.free_bytes()
        if may_split and should_split and least_bytes(model, solver) <= memory.available_bytes():
            return Way(model, True)
        if whole <= memory.available_bytes():
            return Way(model, False)
    # Either refuses, with the memory that it would need.
    return Way(plain, True) if may_split else Way(checked(plain, solver), False)


def usual_physics(scan: Scan, options: ScanOptions) -> Physics:
    """All of it, less what the orbit and `options` rule out."""
    if not scan.is_circular:
        return Physics.only("shares", "shading")
    hardens = options.beam_hardening == "auto" or (options.beam_hardening is None and not scan.is_monochromatic)
    return Physics(offsets=options.stripes, hardening=hardens)
