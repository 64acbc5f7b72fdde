"""A volume on disk, which is fitted and written one slab at a time. The team does each step once."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gmp_model import ResultWarning
from gmp_model.files import sync
from gmp_model.scales import Scales, sharing_scales
from gmp_model.scans.on_disk import DiskArray
from inference.results import in_parts
from inference.results.posterior import Interrupted, Posterior
from inference.results.reading import load
from inference.results.writing import to_tree
from inference.runtime import memory
from inference.runtime.store import Found
from inference.scan_fit.corrections import rough_classes
from inference.scan_fit.job import Job
from inference.scan_fit.large import layout, materials, totals
from inference.scan_fit.large.draft import CONE_PASSES, Draft
from inference.scan_fit.large.slab_checks import checked
from inference.scan_fit.large.team import Team
from inference.scan_fit.setbacks import DRAWING, PHYSICS, REFINING, Setbacks
from inference.scan_fit.stages import FitSlab, Readings, Task
from inference.scan_fit.surroundings import overrun_note
from inference.selection import resolve


class InSlabs:
    def __init__(self, job: Job, readings: Readings, team: Team) -> None:
        assert job.output is not None and job.store.folder is not None
        self.job, self.readings, self.team = job, readings, team
        self.output, self.folder = job.output, job.store.folder
        prepared, self.record = self.readings.corrected.prepared, self.readings.record
        shape = (prepared.wider_operator or prepared.operator).shape
        self.draft = Draft(prepared, DiskArray(self.folder / "draft", shape), rough_classes(self.readings.model))

    def start(self) -> None:
        """Lay out the slabs, make a draft of the whole volume, and survey the materials in it."""
        laid_out = self.team.once("layout", self._lay_out)
        self.slabs, self.scales = (
            layout.cut(self.draft.prepared.operator, laid_out["depth"]),
            Scales(*laid_out["scales"]),
        )
        self._record_slabs()
        with sharing_scales(self.scales):
            self._make_draft(layout.cut(self.draft.wide, laid_out["wide_depth"]))
            self.survey = self.team.once("survey", self._survey)
        settings = {name: self.survey[name] for name in ("num_classes", "granularity", "class_weights")}
        self.model = self.readings.model.replace(**settings)

    def fit_each_slab(self, fit_slab: FitSlab) -> None:
        """First the pilots, from which the materials are learned. The processes then share the others."""
        self.pilots, self.tallies = materials.pilots(self.survey["counts"], self.slabs), {}
        self.shared = materials.nothing_learned(self.model, self.survey["levels"])
        try:
            with sharing_scales(self.scales):
                for number, teaches in self.pilots.items():
                    tally = self.team.once(f"slab-{number}", partial(self._fit_one, fit_slab, teaches, number))
                    self.tallies[number], self.shared = tally, _unprefixed(tally)
                rest = [number for number in range(len(self.slabs)) if number not in self.pilots]
                found = self.team.each("slab", rest[::-1], partial(self._fit_from_the_top, fit_slab))
        except Interrupted:
            # One slab is no result of the scan.
            raise KeyboardInterrupt from None
        self.tallies |= {number: found[number] for number in rest}

    def write(self) -> Posterior:
        """Add the model and the numbers of the whole to the slabs' arrays, and give the file its name."""
        first, readings = load(self.folder / "first.nc", lazy=False), self.readings
        known = np.where(first.model.known_means == 0, 0, self.model.known_means)
        whole = first.model.replace(
            operator=self.model.operator,
            noise_weights=None,
            class_means=None if np.isnan(known).all() else known,
            class_stds=self.model.class_stds,
        )
        summary = totals.summed_up(first, self.slabs, self.tallies, self.pilots, self.shared)
        sentences, attrs = (*readings.warnings, *summary.warnings), summary.attrs | self.survey["choices"] | self.record
        tree = to_tree(summary.replace(model=whole, attrs=attrs, warnings=(*readings.file_warnings, *sentences)))
        # A run that was killed at the very end has put the file in place already.
        written = self.folder / "result.nc"
        self.team.finish(lambda: in_parts.finish(written, tree, self.output) if written.exists() else None)
        for sentence in sentences if self.team.leads else ():
            warnings.warn(sentence, ResultWarning, stacklevel=5)
        return load(self.output, lazy=True)

    def _lay_out(self) -> Found:
        """As the plan did, but on the corrected geometry."""
        draft, estimate = self.draft, partial(self.job.plan.solver.peak_bytes, self.readings.model)
        budget = self.job.plan.budget
        depth = layout.deepest(draft.prepared.operator, estimate, budget)
        wide_depth = layout.deepest(draft.wide, partial(memory.estimate_bytes, num_classes=draft.num_classes), budget)
        memory.require(
            layout.bytes_for(draft.wide, wide_depth, partial(memory.estimate_bytes, num_classes=1)),
            "The thinnest slab of all that the rays meet",
            "Use --bin or --views, or allow more.",
        )
        DiskArray.create(draft.volume.path, draft.volume.shape)
        scales = draft.begin(budget.room)
        sync(draft.volume.path)
        return {"depth": depth, "wide_depth": wide_depth, "scales": list(scales)}

    def _record_slabs(self) -> None:
        count, depth = len(self.slabs), self.slabs[0].slices.stop
        notes = [f"Fitted in {count} slabs of {depth} slices, which overlap." if count > 1 else "Fitted as one slab."]
        notes += [] if self.draft.prepared.wider_operator is None else [overrun_note(self.draft.wide.shape)]
        for note in notes:
            self.team.tell(note)
        self.record["notes"] = [*self.record["notes"], *notes]
        self.record["plan"]["slabs"]["choice"] = layout.in_words(self.slabs)

    def _make_draft(self, slabs: list[layout.Slab]) -> None:
        def improve(number: int) -> Found:
            memory.give_back()
            self.draft.improve(slabs[number])
            sync(self.draft.volume.path)
            return {}

        for turn in range(CONE_PASSES if self.draft.is_cone else 1):
            self.team.each(f"draft-{turn}", range(len(slabs)), improve)
        memory.forget_compiled()

    def _survey(self) -> Found:
        model, like, choices = self.readings.model, self.job.options.like, Found()
        if model.is_automatic:
            fullest = max(self.slabs, key=lambda slab: self.draft.slices(slab.kept_slices).std())
            chosen, _, choices = resolve(*self.draft.posed_on(fullest, model), None)
            model = model.replace(num_classes=chosen.num_classes, granularity=chosen.granularity)
        found = materials.survey(model, self.draft, self.slabs, None if like is None else like.class_means)
        return found | {"num_classes": model.num_classes, "granularity": model.granularity, "choices": choices}

    def _fit_from_the_top(self, fit_slab: FitSlab, number: int) -> Found:
        if not layout.keeps_draft(self.model.operator, self.team.count):
            self.draft.drop_above(self.slabs[number])
        return self._fit_one(fit_slab, False, number)

    def _fit_one(self, fit_slab: FitSlab, teaches: Any, number: int) -> Found:
        """Write the slab's arrays, and return its tally. It learns only the classes that it `teaches`."""
        memory.give_back()
        slab, shared, path = self.slabs[number], self.shared, self.folder / "result.nc"
        self.team.tell_of_own_work(f"Fitting {slab}.")
        fit = fit_slab(task := self._task(slab, teaches))
        # From the slab's own line integrals. The whole ones hold what a cone's rays met in other slabs too.
        learned = materials.learned(shared, fit, teaches, self.model.physics is not None)
        fit = self.draft.with_whole_readings(slab, materials.with_uncertain_means(fit, shared["mean_variances"]))
        tree = to_tree(fit)
        if materials.is_first(shared):
            in_parts.reserve(path, tree, self.model.operator)
            _one_slice(fit).save(self.folder / "first.nc")
        in_parts.write_part(path, tree, slab.kept_slices, slab.kept_rows, slab.kept)
        tally = totals.tally(fit, slab, [*task.setbacks.sentences, *fit.warnings])
        return tally | {f"shared.{name}": value for name, value in learned.items()}

    def _task(self, slab: layout.Slab, teaches: Any) -> Task:
        shared, solver, later = self.shared, self.job.plan.solver.keeping(None), self.job.plan.after_the_fit
        # An earlier release may have begun this run with pure voxels.
        if shared["is_pure"]:
            solver, later = replace(solver, refine=True, partial_volume=False), ("refine", "check")
        model, data = self.draft.posed_on(slab, materials.sharing(self.model, shared, teaches), shared["bend"])
        volume = self.draft.slices(slab.slices)
        # All slabs must be of one kind of fit, and finished ones are worth resuming.
        may_go_quick = self.job.may_go_quick and self.team.count == 1 and materials.is_first(shared)
        return Task(
            model=model,
            data=data,
            start=(volume, materials.nearest(volume, self.survey["levels"])),
            solver=solver,
            after_the_fit=later,
            check=partial(checked, self.draft, slab, shared, bool(np.all(teaches)), self.record),
            setbacks=Setbacks(self.folder, fatal=(DRAWING, REFINING, *[PHYSICS] * (not may_go_quick))),
        )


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
