"""VBA across devices and processes, each of which holds a slab of slices and a band of detector rows."""

from inference.slabs.fitting import fit_in_slabs

__all__ = ["fit_in_slabs"]
