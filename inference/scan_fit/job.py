"""A planned fit of a scan, with where its result goes, and how a stopped run of it is recognised."""

import dataclasses
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.scans import Scan
from gmp_model.scans.pixels import sample_views
from gmp_model.storage import describe_model
from inference.results.posterior import Posterior
from inference.results.region import as_text
from inference.runtime.store import Found, Store
from inference.scan_fit.plan import Options, Plan, make_plan


@dataclass(frozen=True, kw_only=True)
class Job:
    scan: Scan
    options: Options
    plan: Plan
    store: Store
    tell: Callable[[str], object]
    output: Path | None = None
    """The result's file. Slabs are written into it one by one."""
    write: Callable[[Posterior, bool], object] = lambda posterior, is_finished: None
    """Called with a result in memory, and with whether it is finished."""
    preview: Callable[[], object] = lambda: None
    """Called by one process, before any long work."""
    attrs: dict[str, Any] = field(default_factory=dict)
    remedy: str = "give physics=Physics()"
    """How the user gets a fit with physics, for the warnings of one without. Empty if there is no way."""

    @property
    def may_go_quick(self) -> bool:
        """Whether a quick fit takes over if that of the physics fails."""
        return not self.options.needs_physics

    def without_physics(self, why: str) -> "Job":
        """The quick fit that takes over. In memory it keeps no records, so the stopped run's stay as they are."""
        in_slabs, solver = self.plan.slabs is not None, self.plan.solver.keeping(None)
        options = dataclasses.replace(self.options, why_quick=why, in_slabs=in_slabs, solver=solver)
        plan = dataclasses.replace(make_plan(self.scan, options, self.plan.budget), shortfall=why)
        return dataclasses.replace(self, options=options, plan=plan, store=self.store if in_slabs else Store(None))

    def key(self) -> Found:
        """What a resumed run must share with the stopped one. Only a sample of the views is read for it."""
        scan, plan, digest = self.scan, self.plan, hashlib.sha256()
        settings, arrays = describe_model(plan.model)
        frames = [each[:1] for each in (scan.flats, scan.darks) if each is not None]
        views = [sample_views(scan.readings[:, :: -(-scan.readings.shape[1] // 256)])]
        for array in (*views, *frames, *arrays.values(), *([] if scan.vectors is None else [scan.vectors])):
            digest.update(np.ascontiguousarray(array).data)
        unneeded = ("readings", "flats", "darks", "vectors", "name", "notes", "pixel_source", "angles_deg", "doubts")
        described = {field.name: getattr(scan, field.name) for field in dataclasses.fields(scan)}
        # Stages from before these were known have none of them.
        described |= {name: described[name] or None for name in ("axis_is_rough", "is_mirrored", "is_monochromatic")}
        return {
            "in_slabs": plan.slabs is not None,
            "arrays": digest.hexdigest(),
            "shape": scan.readings.shape,
            "angles_deg": np.round(scan.angles_deg, 6).tolist(),
            "scan": {name: value for name, value in described.items() if name not in unneeded},
            "options": dataclasses.asdict(plan.preparing),
            "model": settings,
            "solver": plan.solver.key(),
            "region": None if plan.region is None else as_text(plan.region),
        }
