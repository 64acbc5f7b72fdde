"""A volume that is one slab and stays in memory. Its start can use the whole scan, and so finds more than slabs do."""

from functools import partial

import numpy as np

from gmp_model import Projector
from gmp_model.scales import Scales
from inference.diagnostics import diagnosed
from inference.diagnostics.places import PLACE, REST, place_warnings
from inference.exploration import OutlinePrior
from inference.results import region
from inference.results.indications import indications_of
from inference.results.posterior import Interrupted, Posterior
from inference.runtime import progress
from inference.runtime.store import Found
from inference.scan_fit import likeness, reasons
from inference.scan_fit.further_parts import with_parts
from inference.scan_fit.inclusions import BrightPlaces
from inference.scan_fit.job import Job
from inference.scan_fit.large.team import Team
from inference.scan_fit.metal import OpaqueParts, starvation_warnings, with_deep_readings
from inference.scan_fit.setbacks import PHYSICS, Setbacks, with_warnings
from inference.scan_fit.stages import FitSlab, Readings, Task
from inference.scan_fit.starts import find_start

_ORIGINS = {
    "outline": "The object's outline, carried on from the part that the arc shows, is a prior and guides the start.",
    "earlier result": "The earlier result's shape suits these data too, so it is the start, and its edges are a prior.",
}


class InMemory:
    def __init__(self, job: Job, readings: Readings, team: Team) -> None:
        self.job, self.readings, self.team = job, readings, team
        self.setbacks = Setbacks(job.store.checkpoint, fatal=() if job.may_go_quick else (PHYSICS,))

    def start(self) -> None:
        """Find a start, and complete the model with what it shows."""
        job, (corrected, model, record, *_) = self.job, self.readings
        plan, like, (prepared, hardening, outline) = job.plan, job.options.like, corrected
        keeps_axis = plan.preparing.center is not None
        progress.enter("start", "finding a start")
        start = job.store.once("start", partial(find_start, model, corrected, plan.solver, like, keeps_axis))

        model, data, notes = with_parts(model.replace(**start["settings"]), prepared, start)
        if like is not None and start["origin"] == "earlier result" and not model.terms:
            model = model.replace(terms=[likeness.edge_map(like)])
        if prepared.is_transmission and (opaque := OpaqueParts.of(model, data, start["labels"])):
            model = model.replace(terms=[opaque])
        has_inclusions = "class_weights" in start["settings"] and isinstance(model.operator, Projector)
        if has_inclusions and model.physics and not model.terms:
            model = model.replace(terms=[BrightPlaces.of(model, data, start["volume"], start["labels"])])
        support = outline.support(model.operator) if outline and start["origin"] == "outline" else None
        if support is not None and not support.all():
            air = int(np.bincount(start["labels"][~support]).argmax())
            model = model.replace(terms=[*model.terms, OutlinePrior.around(support, model.num_classes, air)])
        masked = data
        if job.scan.holds_counts(plan.preparing.i0) and hardening is None:
            model, data = with_deep_readings(model, data)
        starved = starvation_warnings(masked, bool(model.physics and model.physics.light_floor))
        self.warnings = [*self.readings.warnings, *starved * prepared.is_transmission]

        for note in (notes := list(filter(None, [*notes, _ORIGINS.get(start["origin"])]))):
            self.team.tell(note)
        self.record: Found = start["choices"] | record | {"notes": [*record["notes"], *notes]}
        self.record |= {"view_shifts": start["shifts"].tolist()} if "shifts" in start else {}
        self.task = Task(
            model=model,
            data=data,
            start=(start["volume"], start["labels"]),
            solver=plan.solver,
            after_the_fit=plan.after_the_fit,
            check=lambda fit: diagnosed(fit.replace(attrs=fit.attrs | self.record), places=True),
            setbacks=self.setbacks,
            store=job.store,
            scales=Scales(*start["scales"]) if "scales" in start else None,
            support=support,
        )

    def fit_each_slab(self, fit_slab: FitSlab) -> None:
        """After Ctrl-C, the result so far is written."""
        progress.enter("fit", "fitting")
        try:
            self.posterior = fit_slab(self.task)
        except Interrupted as stop:
            self.job.write(so_far := self._completed(stop.posterior), False)
            raise Interrupted(so_far) from None

    def write(self) -> Posterior:
        self.job.write(result := self._completed(self.posterior), True)
        return result

    def _completed(self, fit: Posterior) -> Posterior:
        fit = fit.replace(attrs=fit.attrs | self.record, warnings=(*self.readings.file_warnings, *fit.warnings))
        fit = with_warnings(fit, [*self.setbacks.sentences, *self.warnings])
        return fit if self.readings.region is None else _region_of(fit, self.readings.region)


def _region_of(fit: Posterior, box: region.Box) -> Posterior:
    """Its warnings name only the places within it, by its own indices."""
    part = region.cropped(fit, box)
    others = [each for each in fit.warnings if not each.startswith((PLACE, REST))]
    places = place_warnings(indications_of(part)) if len(others) < len(fit.warnings) else []
    attrs = part.attrs | region.placed(box, fit.shape, reasons.region_note(box, fit.shape, fit.shape))
    return part.replace(attrs=attrs, warnings=(*others, *places))
