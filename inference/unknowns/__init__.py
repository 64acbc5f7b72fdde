"""VBA and Gibbs for a model that takes its operator or its priors from sites of the user's own."""

from inference.unknowns.draws import carried_over
from inference.unknowns.fitting import fit
from inference.unknowns.sampling import sample

__all__ = ["carried_over", "fit", "sample"]
