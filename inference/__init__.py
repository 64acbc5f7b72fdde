"""How the model is solved, and the result."""

from inference.gibbs import Gibbs
from inference.posterior import Posterior
from inference.result_file import load
from inference.vba import VBA

__all__ = ["VBA", "Gibbs", "Posterior", "load"]
