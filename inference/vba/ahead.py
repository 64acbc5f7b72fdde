"""Compiling the sweeps on a spare core, while the start is being found."""

import jax
import numpy as np

from inference.core.problem import Problem
from inference.runtime.compiling import in_background
from inference.vba.algorithm import Schedule, init, step


def compile_ahead(problem: Problem, schedule: Schedule) -> None:
    # A small problem's start ends too soon to gain from this, and a sharded one's layout is not known yet.
    if not problem.is_large or problem.data.sharding.num_devices > 1:
        return
    start = (jax.ShapeDtypeStruct(problem.lattice.shape, dtype) for dtype in (problem.data.dtype, np.uint8))
    first = init.trace(problem, *start, schedule)
    in_background([first.lower(), step.lower(problem, first.out_info, schedule)])
