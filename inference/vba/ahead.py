"""Compiling the sweeps on a spare core, while the start is being found."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from inference.core.problem import Problem
from inference.vba.algorithm import Schedule, init, step


def compile_ahead(problem: Problem, schedule: Schedule) -> None:
    """A later call of `init` or `step` finds the code in JAX's cache, or waits for it, and raises any error itself."""
    # A small problem's start ends too soon to gain from this, and a sharded one's layout is not known yet.
    if not problem.is_large or problem.data.sharding.num_devices > 1:
        return
    start = (jax.ShapeDtypeStruct(problem.lattice.shape, dtype) for dtype in (problem.data.dtype, np.uint8))
    first = init.trace(problem, *start, schedule)
    pool = ThreadPoolExecutor(1, "gmp-compile")
    # Tracing stays in this thread, whose JAX settings another would not have.
    for program in (first.lower(), step.lower(problem, first.out_info, schedule)):
        pool.submit(program.compile)
    pool.shutdown(wait=False)
