"""VBA and Gibbs for models with several channels, Gauss-Markov texture or emission counts, in any combination.

Each channel is an ordinary `Problem`, in units of its own, and takes the ordinary updates and moves wherever they hold.
"""

from inference.extended.fitting import fit
from inference.extended.sampling import sample

__all__ = ["fit", "sample"]
