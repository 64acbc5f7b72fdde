"""Reasons not to believe a result, found from the result alone."""

from inference.diagnostics.remedies import advising
from inference.diagnostics.verdict import diagnosed, without_diagnostics

__all__ = ["advising", "diagnosed", "without_diagnostics"]
