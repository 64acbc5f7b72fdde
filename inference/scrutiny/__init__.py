"""Reasons not to believe a result, found from the result alone."""

from inference.scrutiny.remedies import advising
from inference.scrutiny.verdict import scrutinised, unscrutinised

__all__ = ["advising", "scrutinised", "unscrutinised"]
