"""A model and its data in the form that `inference.vba.init` and `step` take."""

from inference.core.problem import Posed, Problem, Units, pose

__all__ = ["Posed", "Problem", "Units", "pose"]
