"""How the model is solved, and the result."""

from inference.gibbs import Gibbs
from inference.interrupts import Interrupted
from inference.posterior import Posterior
from inference.refinement import refine
from inference.result_file import load
from inference.selection import log_evidence
from inference.slabs import fit_in_slabs
from inference.vba import VBA

__all__ = ["VBA", "Gibbs", "Interrupted", "Posterior", "fit_in_slabs", "load", "log_evidence", "refine"]
