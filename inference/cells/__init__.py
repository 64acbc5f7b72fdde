"""The fit of a model with physics, whose labels lie on cells: a start, then VBA, then draws."""
