"""Compiling on a spare core what a fit will need later."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from jax.stages import Lowered


def in_background(programs: Iterable[Lowered]) -> None:
    """A later call finds the code in JAX's cache, or waits for it, and raises any error itself."""
    pool = ThreadPoolExecutor(1, "gmp-compile")
    # Tracing stays in this thread, whose JAX settings another would not have.
    for program in programs:
        pool.submit(program.compile)
    pool.shutdown(wait=False)
