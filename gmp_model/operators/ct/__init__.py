"""X-ray projectors. `footprints` defines the matrix; `portable` and `kernels` both apply it."""
