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
from inference.results import cell_draws, region
from inference.results.posterior import Interrupted, Posterior
from inference.results.reading import load
from inference.runtime import memory, progress
from inference.runtime.store import Found
from inference.scan_fit import estimates, reasons
from inference.scan_fit.corrections import rough_classes
from inference.scan_fit.further_parts import notes_of
from inference.scan_fit.job import Job
from inference.scan_fit.large import joined_draws, layout, materials, parts, totals
from inference.scan_fit.large.draft import Draft
from inference.scan_fit.large.result_file import ResultFile
from inference.scan_fit.large.slab_checks import checked
from inference.scan_fit.large.team import Team
from inference.scan_fit.setbacks import DRAWING, PHYSICS, REFINING, Setbacks
from inference.scan_fit.solver import Whole
from inference.scan_fit.stages import FitSlab, Readings, Task
from inference.scan_fit.surroundings import overrun_note
from inference.selection import resolve


class InSlabs:
    def __init__(self, job: Job, readings: Readings, team: Team) -> None:
        assert job.output is not None and job.store.folder is not None
        self.job, self.readings, self.team = job, readings, team
        self.output, self.folder, self.warnings = job.output, job.store.folder, list(readings.warnings)
        prepared, self.record = self.readings.corrected.prepared, self.readings.record
        shape = (prepared.wider_operator or prepared.operator).shape
        self.draft = Draft(prepared, DiskArray(self.folder / "draft", shape), rough_classes(self.readings.model))

    def start(self) -> None:
        """Lay out the slabs, make a draft of the volume, and survey the materials and the instrument in it."""
        plan, operator, box = self.job.plan, self.draft.prepared.operator, self.readings.region
        progress.enter("layout", "laying out the slabs")
        laid_out = self.team.once("layout", self._lay_out)
        # An earlier release learned the materials in the slabs themselves, and looked for no further parts.
        is_earlier, self.scales = "pilot_depth" not in laid_out, Scales(*laid_out["scales"])
        depths = layout.Depths(laid_out["depth"], laid_out["wide_depth"], laid_out.get("pilot_depth"))
        self.cuts = layout.cuts(operator, self.draft.wide, depths, box)
        self.file = ResultFile(self.folder / "result.nc", operator, self.cuts.slabs, box)
        self.draft = replace(self.draft, fringes=laid_out.get("fringes", 0.0))
        schedule = estimates.in_slabs(self.readings.model, plan.solver, self.cuts, self.team.count)
        progress.expect(schedule)
        self._record_slabs()
        with sharing_scales(self.scales):
            self._draft_and_survey("")
            shown = {"shifts": None} if is_earlier else self.team.once("parts", self._find_parts)
            if shown["shifts"] is not None:
                self.draft = replace(self.draft, shifts=shown["shifts"])
                progress.expect(schedule)
                self._draft_and_survey("aligned-")
        self._add_parts(shown)
        memory.forget_compiled()

    def fit_each_slab(self, fit_slab: FitSlab) -> None:
        """First the pilots, from which the materials are learned. The processes then share the other slabs."""
        slabs, self.taught, self.tallies = self.cuts.slabs, list[totals.Pilot](), dict[int, Found]()
        self.shared = materials.nothing_learned(self.model, self.survey["levels"])
        try:
            with sharing_scales(self.scales):
                for turn, (slab, teaches) in enumerate(self.pilots):
                    progress.enter(f"pilot-{turn}", "learning the materials")
                    number = slabs.index(slab) if slab in slabs else None
                    name = f"pilot-{turn}" if number is None else f"slab-{number}"
                    tally = self.team.once(name, partial(self._fit_one, fit_slab, slab, teaches))
                    self.tallies |= {} if number is None else {number: tally}
                    self.taught.append(totals.Pilot(slab, teaches, tally))
                    self.shared = _unprefixed(tally)
                if not self.tallies:
                    # The other slabs have another shape than the pilots.
                    memory.forget_compiled()
                rest = [number for number in range(len(slabs)) if number not in self.tallies]
                self.tallies |= self.team.each("slab", rest[::-1], partial(self._fit_from_the_top, fit_slab))
        except Interrupted:
            # One slab is no result of the scan.
            raise KeyboardInterrupt from None

    def write(self) -> Posterior:
        """Add the model and the numbers of the whole to the slabs' arrays, and give the file its name."""
        first = load(self.folder / "first.nc", lazy=False)
        known = np.where(first.model.known_means == 0, 0, self.model.known_means)
        whole = self.file.model_of(first.model).replace(
            class_means=None if np.isnan(known).all() else known, class_stds=self.model.class_stds
        )
        tallies = [self.tallies[number] for number in range(len(self.cuts.slabs))]
        summary = totals.summed_up(first, self.cuts.slabs, tallies, self.taught, self.shared, self.file.box is not None)
        sentences, attrs = (*self.warnings, *summary.warnings), summary.attrs | self.survey["choices"] | self.record
        summary = summary.replace(model=whole, attrs=attrs, warnings=(*self.readings.file_warnings, *sentences))
        self.team.finish(partial(self.file.finish, summary, tallies, self.output))
        for sentence in sentences if self.team.leads else ():
            warnings.warn(sentence, ResultWarning, stacklevel=5)
        return load(self.output, lazy=True)

    def _lay_out(self) -> Found:
        """As the plan did, but on the corrected geometry."""
        draft, model, plan = self.draft, self.readings.model, self.job.plan
        of_a_fit = partial(plan.solver.peak_bytes, model)
        of_a_draft = partial(memory.estimate_bytes, num_classes=draft.num_classes)
        depths = layout.depths(
            model.operator, draft.wide, of_a_fit, of_a_draft, plan.budget, self.readings.region, bool(model.physics)
        )
        memory.require(
            layout.bytes_for(draft.wide, depths.of_draft, partial(memory.estimate_bytes, num_classes=1)),
            "The thinnest slab of all that the rays meet",
            "Use --bin or --views, or allow more.",
        )
        DiskArray.create(draft.volume.path, draft.volume.shape)
        scales = draft.begin(plan.budget.room)
        sync(draft.volume.path)
        found = dict(zip(("depth", "wide_depth", "pilot_depth"), depths, strict=True))
        return found | {"scales": list(scales), "fringes": parts.fringes_of(model, draft.prepared)}

    def _record_slabs(self) -> None:
        slabs, box, grid = self.cuts.slabs, self.readings.region, self.readings.model.operator.shape
        count, depth = len(slabs), slabs[0].depth
        self._note(f"Fitted in {count} slabs of {depth} slices, which overlap." if count > 1 else "Fitted as one slab.")
        if self.draft.prepared.wider_operator is not None:
            self._note(overrun_note(self.draft.wide.shape))
        if box is not None:
            self.record |= region.placed(box, grid, reasons.region_note(box, grid, self.cuts.all_fitted.shape))
        self.record["plan"]["slabs"]["choice"] = layout.in_words(slabs)

    def _note(self, note: str) -> None:
        self.team.tell(note)
        self.record["notes"] = [*self.record["notes"], note]

    def _draft_and_survey(self, prefix: str) -> None:
        """The `prefix` names the records of a second draft."""
        cuts = self.cuts
        self._make_draft(prefix, cuts.drafted)
        progress.enter("survey", "surveying the materials")
        self.survey = self.team.once(f"{prefix}survey", self._survey)
        settings = {name: self.survey[name] for name in ("num_classes", "granularity", "class_weights")}
        self.model = self.readings.model.replace(**settings)
        chosen = materials.pilots(self.survey["counts"], cuts.candidates, [*map(cuts.nearness, cuts.candidates)])
        self.pilots = [(cuts.candidates[number], teaches) for number, teaches in chosen.items()]
        self._make_draft(prefix, cuts.met_by([slab for slab, _ in self.pilots]))

    def _make_draft(self, prefix: str, numbers: list[int]) -> None:
        def improve(number: int) -> Found:
            memory.give_back()
            self.draft.improve(self.cuts.of_draft[number])
            sync(self.draft.volume.path)
            return {}

        for turn in range(layout.draft_passes(self.draft.wide)):
            self.team.each(f"draft-{turn}", numbers, improve, prefix)

    def _survey(self) -> Found:
        model, like, choices, cuts = self.readings.model, self.job.options.like, Found(), self.cuts
        if model.is_automatic:
            drafted = [slab for slab in cuts.candidates if cuts.is_drafted[slab.slices].all()] or cuts.candidates
            fullest = max(drafted, key=lambda slab: self.draft.slices(slab.kept_slices).std())
            chosen, _, choices = resolve(*self.draft.posed_on(fullest, model), None)
            model = model.replace(num_classes=chosen.num_classes, granularity=chosen.granularity)
        found = materials.survey(model, self.draft, cuts, None if like is None else like.class_means)
        return found | {"num_classes": model.num_classes, "granularity": model.granularity, "choices": choices}

    def _find_parts(self) -> Found:
        keeps_axis = self.job.plan.preparing.center is not None
        return parts.shown_by(self.draft, self.pilots[0][0], self.model, self.survey["levels"], keeps_axis)

    def _add_parts(self, shown: Found) -> None:
        shifts, physics = shown["shifts"], self.model.physics
        found = [
            name for name, is_there in (("motion", shifts is not None), ("fringes", self.draft.fringes)) if is_there
        ]
        if found and physics:
            self.model = self.model.replace(physics=replace(physics, **dict[str, Any](dict.fromkeys(found, True))))
        for note in notes_of(found, shifts):
            self._note(note)
        self.record |= {} if shifts is None else {"view_shifts": shifts.tolist()}
        self.warnings += [parts.SCATTER] * bool(shown.get("has_scatter"))

    def _fit_from_the_top(self, fit_slab: FitSlab, number: int) -> Found:
        if not layout.keeps_draft(self.model.operator, self.team.count):
            self.draft.drop_above(self.cuts.slabs[number])
        return self._fit_one(fit_slab, self.cuts.slabs[number], np.zeros(self.model.num_classes, bool))

    def _fit_one(self, fit_slab: FitSlab, slab: layout.Slab, teaches: np.ndarray) -> Found:
        """Write the slab's arrays, and return its tally. It learns only the classes that it `teaches`."""
        memory.give_back()
        shared, is_kept = self.shared, slab in self.cuts.slabs
        self.team.tell_of_own_work(f"Fitting {slab}." if is_kept else f"Learning the materials in {slab}.")
        fit = fit_slab(task := self._task(slab, teaches))
        progress.doing("writing")
        # From the slab's own line integrals. The whole ones hold what a cone's rays met in other slabs too.
        learned = materials.learned(shared, fit, teaches, self.model.physics is not None)
        fit = self.draft.with_whole_readings(slab, materials.with_uncertain_means(fit, shared["mean_variances"]))
        whole, fit = fit, self.file.within_region(fit) if is_kept else fit
        # A run that an earlier release began has no room for draws.
        if has_draws := cell_draws.GROUP in fit.groups and ("scores" in shared or materials.is_first(shared)):
            own = joined_draws.scores(fit, slab.kept["z"])
            fit = joined_draws.aligned(fit, own, wanted := shared.get("scores", own))
            if teaches.any():
                learned["scores"] = np.where([*teaches, False], joined_draws.scores(fit, slab.kept["z"]), wanted)
        if materials.is_first(shared):
            self.file.reserve(whole)
            _one_slice(whole.replace(groups=fit.groups)).save(self.folder / "first.nc")
        tally = totals.tally(fit, slab, [*task.setbacks.sentences, *fit.warnings], has_draws)
        tally |= self.file.write(fit, slab, has_draws) if is_kept else {}
        return tally | {f"shared.{name}": value for name, value in learned.items()}

    def _task(self, slab: layout.Slab, teaches: np.ndarray) -> Task:
        shared, solver, later = self.shared, self.job.plan.solver.keeping(None), self.job.plan.after_the_fit
        # An earlier release may have begun this run with pure voxels.
        if shared["is_pure"]:
            solver, later = replace(solver, refine=True, partial_volume=False), ("refine", "check")
        model, data = self.draft.posed_on(slab, materials.sharing(self.model, shared, teaches), shared["bend"])
        volume, counts = self.draft.slices(slab.slices), self.survey["counts"]
        most = np.max(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), axis=0)
        # All slabs must be of one kind of fit, and finished ones are worth resuming.
        may_go_quick = self.job.may_go_quick and self.team.count == 1 and materials.is_first(shared)
        return Task(
            model=model,
            data=data,
            start=(volume, materials.nearest(volume, self.survey["levels"])),
            solver=solver,
            after_the_fit=later,
            check=partial(checked, self.draft, slab, teaches, most, self.record),
            setbacks=Setbacks(self.folder, fatal=(DRAWING, REFINING, *[PHYSICS] * (not may_go_quick))),
            part_of=Whole(self.model.operator, materials.median_granularity(shared)),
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
