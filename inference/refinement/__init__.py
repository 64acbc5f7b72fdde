"""Expectation propagation from a VBA fit, for error bars that match MCMC. Read `algorithm` first."""

__all__: list[str] = []
