"""Other optima, where the data leave much open."""

from inference.exploration.mixing import leaves_much_open, with_other_optima

__all__ = ["leaves_much_open", "with_other_optima"]
