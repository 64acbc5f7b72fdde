"""The steps of a fit in slabs: correct, lay out, draft, survey, and fit each slab."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model import ConeBeam, GaussMarkovPotts
from gmp_model.files import check_room, sync
from gmp_model.scales import Scales, sharing_scales
from gmp_model.scans import Scan, ScanOptions
from gmp_model.scans.account import account
from gmp_model.scans.on_disk import DiskArray
from gmp_model.scans.preparation import describe
from inference.results import in_parts
from inference.results.posterior import Posterior
from inference.results.reading import load
from inference.results.writing import bytes_to_write, to_tree
from inference.runtime import memory
from inference.scan_fit.corrections import Corrected, corrected, rough_classes
from inference.scan_fit.large import layout, materials, totals
from inference.scan_fit.large.draft import CONE_PASSES, Draft
from inference.scan_fit.large.slab_fit import fit_slab, posed_on_slab
from inference.scan_fit.large.team import Team
from inference.scan_fit.solver import Solver
from inference.scan_fit.stages import Found
from inference.scan_fit.surroundings import overrun_note
from inference.scrutiny.camera_offset import offset_doubts
from inference.selection import resolve

# With several processes: the slabs that each should get, as one is fitted before all others, and their least depth.
_SLABS_A_PROCESS, _WORTHWHILE_DEPTH = 2, 16


def estimator(model: GaussMarkovPotts, solver: Solver) -> Callable[[Any], int]:
    kind: dict[str, Any] = {"physics": model.physics is not None, "cells": model.physics and model.physics.cells}
    return partial(memory.estimate_bytes, num_classes=model.num_classes, refining=solver.refines, **kind)


class Run:
    """Each step is a stage that the team does once."""

    def __init__(self, team: Team, solver: Solver, tell: Callable[[str], object]) -> None:
        self.team, self.solver, self.tell = team, solver, tell
        self.folder: Any = team.stages.folder

    def correct(self, scan: Scan, options: ScanOptions, model: GaussMarkovPotts, like: Posterior | None) -> Found:
        """Read the scan to disk, correct it, and lay out the slabs. Returns what the result records of that."""

        def read() -> Found:
            operator, classes = model.operator, rough_classes(model)
            scratch = 4 * math.prod(operator.shape) * self._keeps_draft(operator) + 8 * math.prod(operator.data_shape)
            check_room(self.folder / "result.nc", scratch + bytes_to_write(operator, classes, bool(model.physics)))
            found = corrected(scan, options, model, like, self.tell, self.folder)
            for array in filter(None, (found.prepared.line_integrals, found.prepared.noise_weights)):
                sync(array.path)
            return found.packed()

        for line in (told := account(scan, options)):
            if self.team.leads:
                self.tell(line)
        prepared, hardening, _ = Corrected.unpacked(self.team.once("corrected", read), self.folder)
        operator, wide = prepared.operator, prepared.wider_operator or prepared.operator
        self.draft = Draft(prepared, DiskArray(self.folder / "draft", wide.shape), rough_classes(model))
        self.plan = self.team.once("layout", lambda: self._plan(model))
        self.slabs = layout.cut(operator, self.plan["depth"])
        count, depth = len(self.slabs), self.slabs[0].slices.stop
        notes = [f"Fitted in {count} slabs of {depth} slices, which overlap." if count > 1 else "Fitted as one slab."]
        notes += [] if prepared.wider_operator is None else [overrun_note(wide.shape)]
        for note in notes if self.team.leads else ():
            self.tell(note)
        record = describe(prepared.replace(notes=(*prepared.notes, *notes)), scan, options)
        self.record = record | {"beam_hardening": hardening, "read": told}
        return self.record

    def fit(self, model: GaussMarkovPotts, like: Posterior | None) -> Posterior:
        """Write every slab's arrays. Returns a slab that carries the model and the numbers of the whole."""
        team, slabs = self.team, self.slabs
        with sharing_scales(Scales(*self.plan["scales"])):
            self._make_draft()
            found = team.once("survey", lambda: self._survey(model, like))
            model = model.replace(**{name: found[name] for name in ("num_classes", "granularity", "class_weights")})
            self.levels, pilots = found["levels"], materials.pilots(found["counts"], slabs)
            shared, tallies = materials.nothing_learned(model, self.levels), {}
            for number, teaches in pilots.items():
                tallies[number] = team.once(f"slab-{number}", partial(self._fit_one, model, shared, teaches, number))
                shared = _unprefixed(tallies[number])
            rest = [number for number in range(len(slabs)) if number not in pilots]
            found_in = team.each("slab", rest[::-1], partial(self._fit_from_the_top, model, shared))
            tallies |= {number: found_in[number] for number in rest}
        first = load(self.folder / "first.nc", lazy=False)
        known = np.where(first.model.known_means == 0, 0, model.known_means)
        whole = first.model.replace(
            operator=model.operator,
            noise_weights=None,
            class_means=None if np.isnan(known).all() else known,
            class_stds=model.class_stds,
        )
        summary = totals.summed_up(first, slabs, tallies, pilots, shared)
        return summary.replace(model=whole, attrs=summary.attrs | found["choices"])

    def finish(self, summary: Posterior, path: Path) -> None:
        # A run that was killed at the very end has put the file in place already.
        written = self.folder / "result.nc"
        self.team.finish(lambda: in_parts.finish(written, to_tree(summary), path) if written.exists() else None)

    def _plan(self, model: GaussMarkovPotts) -> Found:
        room, draft, operator = memory.free_bytes(), self.draft, self.draft.prepared.operator
        depth = layout.deepest(operator, estimator(model, self.solver), room)
        wide_depth = layout.deepest(draft.wide, partial(memory.estimate_bytes, num_classes=draft.num_classes), room)
        if self.team.count > 1:
            most = max(operator.shape[0] // (_SLABS_A_PROCESS * self.team.count) + 6, _WORTHWHILE_DEPTH)
            depth, wide_depth = min(depth, most), min(wide_depth, most)
        memory.require(
            layout.bytes_for(draft.wide, wide_depth, partial(memory.estimate_bytes, num_classes=1)),
            "The thinnest slab of all that the rays meet",
            "Use --bin or --views, or allow more.",
        )
        DiskArray.create(draft.volume.path, draft.volume.shape)
        scales = draft.begin(room)
        sync(draft.volume.path)
        return {"depth": depth, "wide_depth": wide_depth, "scales": list(scales)}

    def _make_draft(self) -> None:
        slabs = layout.cut(self.draft.wide, self.plan["wide_depth"])

        def improve(number: int) -> Found:
            memory.give_back()
            self.draft.improve(slabs[number])
            sync(self.draft.volume.path)
            return {}

        for turn in range(CONE_PASSES if self.draft.is_cone else 1):
            self.team.each(f"draft-{turn}", range(len(slabs)), improve)
        memory.forget_compiled()

    def _survey(self, model: GaussMarkovPotts, like: Posterior | None) -> Found:
        choices: Found = {}
        if model.is_automatic:
            fullest = max(self.slabs, key=lambda slab: self.draft.slices(slab.kept_slices).std())
            chosen, _, choices = resolve(*posed_on_slab(model, self.draft, fullest), None)
            model = model.replace(num_classes=chosen.num_classes, granularity=chosen.granularity)
        found = materials.survey(model, self.draft, self.slabs, None if like is None else like.class_means)
        return found | {"num_classes": model.num_classes, "granularity": model.granularity, "choices": choices}

    def _keeps_draft(self, operator: Any) -> bool:
        """Otherwise it shrinks as the result grows."""
        return self.team.count > 1 or isinstance(operator, ConeBeam)

    def _fit_from_the_top(self, model: GaussMarkovPotts, shared: Found, number: int) -> Found:
        if not self._keeps_draft(model.operator):
            self.draft.drop_above(self.slabs[number])
        return self._fit_one(model, shared, False, number)

    def _fit_one(self, model: GaussMarkovPotts, shared: Found, teaches: Any, number: int) -> Found:
        memory.give_back()
        slab, path = self.slabs[number], self.folder / "result.nc"
        self.tell(f"Fitting {slab}.")
        fit, doubts, found = fit_slab(model, self.solver, self.draft, slab, self.levels, shared, teaches)
        tree = to_tree(fit)
        if materials.is_first(shared):
            # Otherwise its rays also cross what the slab's fit does not hold.
            if not self.draft.is_cone and self.draft.prepared.wider_operator is None:
                doubts += offset_doubts(fit.replace(attrs=self.record))
            in_parts.reserve(path, tree, model.operator)
            _one_slice(fit).save(self.folder / "first.nc")
        in_parts.write_part(path, tree, slab.kept_slices, slab.kept_rows, slab.kept)
        return totals.tally(fit, slab, doubts) | {f"shared.{name}": value for name, value in found.items()}


def _unprefixed(tally: Found) -> Found:
    return {name.removeprefix("shared."): value for name, value in tally.items() if name.startswith("shared.")}


def _one_slice(fit: Posterior) -> Posterior:
    """Its numbers, without the bulk."""
    one = slice(0, 1)
    on_grid = ("label_probabilities", "conditional_means", "conditional_stds", "mixed_shares")
    on_data = ("data", "residuals", "noise_precisions")
    return fit.replace(
        groups={name: group for name, group in fit.groups.items() if name in ("posterior", "instrument")},
        model=fit.model.replace(operator=layout.part_of(fit.model.operator, one, one), noise_weights=None),
        **{name: array[one] for name in on_grid if (array := getattr(fit, name)) is not None},
        **{name: array[:, one] for name in on_data if np.ndim(array := getattr(fit, name))},
    )
