"""Whether to believe a result: exact answers, MCMC references, and comparisons with them."""

from validation.comparison import Comparison, compare
from validation.exact import exact_posterior
from validation.ranks import Ranks, rank_study
from validation.stock_sampler import stock_posterior
from validation.studies import Study, run_study

__all__ = ["Comparison", "Ranks", "Study", "compare", "exact_posterior", "rank_study", "run_study", "stock_posterior"]
