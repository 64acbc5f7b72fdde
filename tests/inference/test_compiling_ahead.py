import threading

import jax
import numpy as np

from gmp_model import GaussMarkovPotts, Identity
from inference import pose, vba
from inference.vba.ahead import compile_ahead


def test_sweeps_that_were_compiled_ahead_are_not_compiled_again(caplog):
    data = np.random.default_rng(0).random((513, 517), np.float32)
    problem = pose(GaussMarkovPotts(Identity(data.shape), 2), data).problem
    compile_ahead(problem, "monotone")
    for thread in threading.enumerate():
        if thread.name.startswith("gmp-compile"):
            thread.join()
    with jax.log_compiles():
        vba.step(
            problem, vba.init(problem, problem.data, (problem.data > 0.5).astype(np.uint8), "monotone"), "monotone"
        )
    compiled = " ".join(message for message in caplog.messages if "XLA compilation" in message)
    assert "jit(greater)" in compiled and "jit(step)" not in compiled and "jit(init)" not in compiled
