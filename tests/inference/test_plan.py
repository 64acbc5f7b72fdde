"""The plan follows from the scan's header, the options and the budget alone, and drops no option."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import psutil
import pytest

from gmp_model import InputError, Physics
from gmp_model.scans import Scan
from gmp_model.scans.stack import Stack
from inference import reconstruct
from inference.runtime import memory
from inference.runtime.memory import Budget
from inference.scan_fit import Solver
from inference.scan_fit.large import layout
from inference.scan_fit.plan import Options, make_plan

GB = 10**9


def header(rows, columns=256, arc=180):
    """A scan that fails the test if any of its readings is loaded."""
    readings = Stack.of(Path("unread.h5"), (90, rows, columns), lambda _: pytest.fail("The plan loaded readings."))
    return Scan(readings, np.arange(90) * arc / 90, counts=False)


def plan_for(scan, limit, processes=1, **options):
    return make_plan(scan, Options(num_classes=3, **options), Budget(int(limit), int(limit), processes))


def test_the_plan_is_the_same_whatever_memory_is_free(monkeypatch):
    machine, records = psutil.virtual_memory()._replace(total=8 * GB), []
    for free in (8 * GB, GB // 10):
        monkeypatch.setattr(psutil, "virtual_memory", lambda free=free: machine._replace(available=free, free=free))
        records.append([make_plan(header(rows), Options(num_classes=3), memory.budget()).record() for rows in (8, 900)])
    assert records[0] == records[1] == json.loads(json.dumps(records[0]))
    assert ["in memory" in record["slabs"]["choice"] for record in records[0]] == [True, False]


def test_less_memory_gives_more_slabs_and_then_the_quick_fit_and_then_a_refusal():
    plans = [plan_for(header(64), limit * GB) for limit in (8, 2, 1.6, 1.25)]
    assert plans[0].slabs is None and 1 < plans[1].slabs < plans[2].slabs
    assert [bool(plan.model.physics) for plan in plans] == [True, True, True, False]
    assert [bool(plan.shortfall) for plan in plans] == [False, False, False, True]
    assert all(plan.cost.memory_bytes <= plan.budget.limit for plan in plans)
    with pytest.raises(InputError, match=r"thinnest slab .* may use 1\.0 GB"):
        plan_for(header(64), GB)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plans[0].slabs = 2


@pytest.mark.parametrize("rows", [1, 64])
@pytest.mark.parametrize("asked", [{"model": {"physics": Physics()}}, {"cells": 2}, {"solver": Solver(draws=50)}])
def test_what_only_physics_can_honour_is_refused_where_there_is_no_room_for_it(asked, rows):
    assert plan_for(header(rows), 1.2 * GB).model.physics is None
    with pytest.raises(InputError, match="GB"):
        plan_for(header(rows), 1.2 * GB, **asked)


@pytest.mark.parametrize(
    ("arc", "options", "stages"),
    [
        (180, {}, "check"),
        (60, {}, "check explore"),
        (60, {"solver": Solver(draws=0)}, "check"),
        (60, {"solver": Solver(refine=True), "why_quick": "Asked for."}, "refine check"),
    ],
)
def test_the_stages_follow_from_the_scan_and_the_options(arc, options, stages):
    assert plan_for(header(1, arc=arc), 8 * GB, **options).stages == (
        "correct",
        "start",
        "fit",
        *stages.split(),
        "write",
    )


def test_with_physics_the_draws_refine():
    engines = plan_for(header(1), 8 * GB, solver=Solver(refine=True)).record()["engines"]
    assert "draws" in engines["choice"] and "--refine" in engines["reason"]
    with pytest.raises(InputError, match="--refine or --draws 0"):
        plan_for(header(1), 8 * GB, solver=Solver(refine=True, draws=0))


def test_a_setting_of_another_engine_is_named():
    (sentence,) = plan_for(header(1), 8 * GB, solver=Solver(num_chains=3)).unused
    assert "num_chains has no effect" in sentence


def test_processes_share_what_can_be_split():
    assert plan_for(header(64), 8 * GB, processes=2).slabs == 2
    assert "alone" in plan_for(header(1), 8 * GB, processes=2).record()["processes"]["reason"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "number of materials"),
        ({"num_classes": 3, "names": ["air", "resin"]}, "2 names for 3 classes"),
        ({"names": ["air", "Air"]}, "more than once"),
        ({"names": "air,,steel"}, "a name for each class"),
        ({"names": [0, 1]}, "a name for each class"),
        ({"num_classes": 3, "quick": True, "physics": Physics()}, "no physics"),
        ({"num_classes": 3, "resume": True}, "Give output"),
        ({"num_classes": 3, "rows": "0:1"}, "read already"),
        ({"num_classes": 3, "classes": 3}, "no option 'classes'"),
    ],
)
def test_a_mistake_is_refused_before_any_reading_is_loaded(arguments, message):
    with pytest.raises(InputError, match=message):
        reconstruct(header(1), **arguments)


def test_a_slab_gets_no_band_of_one_slice():
    budget, operator = Budget(8 * GB, 8 * GB, 1), plan_for(header(512), 80 * GB).model.operator

    def depth(most, has_cells):
        def estimate(part):
            return 0 if part.shape[0] <= most else 9 * GB

        depths = layout.depths(operator, operator, estimate, estimate, budget, None, has_cells)
        return layout.cut(operator, depths.of_fit)[0].depth

    assert [depth(most, True) for most in (20, 33, 57, 70)] == [20, 32, 57, 63]
    assert depth(33, False) == 33
