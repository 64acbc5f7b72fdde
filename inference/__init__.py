"""How the model is solved, and the result."""

from inference import gibbs, refinement, vba
from inference.comparing import compare_variants
from inference.engines import JMAP, VBA, Gibbs, refine
from inference.limits import check_limits
from inference.problem import Problem, pose
from inference.results.posterior import Interrupted, Posterior
from inference.results.reading import load
from inference.scan_fit.reconstruction import reconstruct
from inference.selection import log_evidence
from inference.slabs import fit_in_slabs

__all__ = [
    "JMAP",
    "VBA",
    "Gibbs",
    "Interrupted",
    "Posterior",
    "Problem",
    "check_limits",
    "compare_variants",
    "fit_in_slabs",
    "load",
    "log_evidence",
    "pose",
    "reconstruct",
    "refine",
]

# Each engine is also public under its algorithm's package, which lies below `engines` and cannot import it.
for _package, _engine in ((vba, VBA), (gibbs, Gibbs), (refinement, refine)):
    setattr(_package, _engine.__name__, _engine)
    _package.__all__.append(_engine.__name__)
