"""A whole VBA fit with unknowns."""

import math
from typing import Any

import numpy as np

from gmp_model.unknowns import Unknowns
from inference.core.prior_check import warn_of_misfit_priors
from inference.results.class_order import class_order
from inference.results.draws import DRAWS
from inference.results.posterior import Posterior
from inference.runtime import memory
from inference.runtime.progress import progress_bar
from inference.runtime.stopping import Limits
from inference.start import usual_start
from inference.unknowns.ascent import Climber, Joint
from inference.unknowns.draws import with_unknowns
from inference.unknowns.posing import Family
from inference.unknowns.search import find_start
from inference.vba.checkpoint import from_arrays, to_arrays
from inference.vba.driver import Sweeps, climb
from inference.vba.result import to_posterior

# A point is within a fraction of its sd only once a sweep gains far less than one nat, however many voxels there are.
_SETTLED_NATS = 0.01


def fit(
    unknowns: Unknowns, *, start: Any, support: Any, max_sweeps: int, tolerance: float | None, **options: Any
) -> Posterior:
    """The options are those of `VBA` and its `fit`."""
    climber, first, record = begin(unknowns, start, support, options["progress"])
    family, problem = climber.family, climber.family.base.problem

    def result(joint: Joint, **account: Any) -> Posterior:
        posterior = to_posterior(family.posed(joint.point), joint.state, attrs=record, **account)
        root = climber.response_root(joint)
        points = joint.point + np.random.default_rng(0).standard_normal((*DRAWS, len(root))) @ root.T
        # Laplace's approximation adds this to the free energy, to integrate over the point.
        log_volume = float(np.linalg.slogdet(math.sqrt(2 * math.pi) * root)[1])
        order = class_order(family.base.model, np.asarray(joint.state.classes.means.mean))
        return with_unknowns(posterior, family, points, joint.point, order, log_volume=log_volume)

    sweeps = Sweeps(
        lambda _: first,
        climber.sweep,
        lambda joint: to_arrays(problem, joint.state) | {"unknowns": joint.point},
        lambda arrays: Joint(from_arrays(problem, arrays), arrays["unknowns"]),
        result,
    )
    tolerance = _SETTLED_NATS / first.state.mean.size if tolerance is None else tolerance
    return climb(family.base, sweeps, "monotone", Limits.of(problem, tolerance, max_sweeps), **options)


def begin(unknowns: Unknowns, start: Any, support: Any, progress: bool | None) -> tuple[Climber, Joint, dict[str, Any]]:
    """What `find_start` gives, after the climber."""
    with progress_bar(progress) as report:
        report("finding a start", 0)
        family = Family(unknowns)
        memory.check_fits(family.written.operator, family.written.num_classes)
        warn_of_misfit_priors(family.base)
        climber = Climber(family)
        start = start if support is not None else usual_start(family.written, start)
        return climber, *find_start(climber, start, support)
