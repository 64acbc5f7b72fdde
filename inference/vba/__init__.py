"""Mean-field variational Bayes: the `VBA` class, and the pure functions under it."""

from inference.vba.algorithm import init, step
from inference.vba.engine import VBA, Sweep

__all__ = ["VBA", "Sweep", "init", "step"]
