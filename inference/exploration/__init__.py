"""Other optima, where the data leave much open."""

from inference.exploration.optima import has_draws, leaves_much_open, with_other_optima
from inference.exploration.outlined import OutlinePrior, outlined_start

__all__ = ["OutlinePrior", "has_draws", "leaves_much_open", "outlined_start", "with_other_optima"]
