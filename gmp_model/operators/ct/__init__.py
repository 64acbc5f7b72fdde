"""X-ray projectors. `..footprints` defines the matrix; `portable` and the kernels in `.._cpu` both apply it."""
