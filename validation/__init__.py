"""Whether to believe a result: exact answers, MCMC references, and comparisons with them."""

from validation.comparison import Comparison, compare
from validation.exact import exact_posterior
from validation.stock_sampler import stock_posterior

__all__ = ["Comparison", "compare", "exact_posterior", "stock_posterior"]
