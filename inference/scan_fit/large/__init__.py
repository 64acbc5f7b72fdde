"""A volume that is too large for memory, or for one process: fitted and written in slabs, by way of the disk."""
