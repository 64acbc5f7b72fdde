"""Fitting a model with `Physics`: VBA on cells, in turn with the instrument and shading. Read `algorithm` first."""
