"""The parts of a fit in slabs, for a volume that is too large for memory or for one process."""
