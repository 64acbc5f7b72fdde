"""Fitting a model with `Physics`: shares, in turn with the instrument and shading. Read `algorithm` first."""
