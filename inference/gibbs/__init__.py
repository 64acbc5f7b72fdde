"""Gibbs sampling of the whole hierarchy: the reference that approximations are measured against."""

from inference.gibbs.engine import Gibbs

__all__ = ["Gibbs"]
