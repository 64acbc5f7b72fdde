"""Mean-field variational Bayes: the `VBA` class, and the pure functions under it."""

from inference.vba.algorithm import init, step
from inference.vba.driver import Sweep
from inference.vba.engine import VBA

__all__ = ["VBA", "Sweep", "init", "step"]
