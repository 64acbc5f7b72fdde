"""Measurements that take too long for the tests. Run them with `python -m benchmarks`."""
