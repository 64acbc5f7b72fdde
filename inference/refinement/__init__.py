"""Expectation propagation from a VBA fit, for error bars that match MCMC."""

from inference.refinement.engine import refine

__all__ = ["refine"]
