"""Mean-field variational Bayes, as pure functions."""

from inference.vba.algorithm import init, step
from inference.vba.driver import Sweep

__all__ = ["Sweep", "init", "step"]
