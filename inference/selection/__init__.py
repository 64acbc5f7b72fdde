"""Choosing the granularity and the number of classes from the data, and scores that compare models."""

from inference.selection.automatic import resolve
from inference.selection.partition import log_evidence, log_partition

__all__ = ["log_evidence", "log_partition", "resolve"]
