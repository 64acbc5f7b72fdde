"""Gibbs sampling of the whole hierarchy: the reference that approximations are measured against."""

__all__: list[str] = []
