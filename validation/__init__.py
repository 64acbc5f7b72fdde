"""Whether to believe a result: exact answers, MCMC references, and comparisons with them."""

from validation.comparison import Comparison, compare
from validation.exact import exact_posterior
from validation.stock_sampler import stock_posterior
from validation.studies import Study, run_study

__all__ = ["Comparison", "Study", "compare", "exact_posterior", "run_study", "stock_posterior"]
