import threading

import jax
import numpy as np
import pytest

from gmp_model import GaussMarkovPotts, Identity, Physics
from inference import pose, vba
from inference.cells import ahead
from inference.cells import vba as cells_vba
from inference.cells.tally import Tally
from inference.vba.ahead import compile_ahead
from tests.inference.test_cells import SLICE, first_state, new_chain, scene


def wait_for_the_compiler():
    for thread in threading.enumerate():
        if thread.name.startswith("gmp-compile"):
            thread.join()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
def test_moves_that_were_compiled_ahead_are_not_compiled_again(caplog, monkeypatch):
    monkeypatch.setattr(ahead, "num_threads", lambda: 2)
    operator = SLICE.replace(shape=(9, 11))
    (data, given), model = scene(operator, 2), GaussMarkovPotts(operator, 2, physics=Physics(cells=2))
    target, state = first_state(model, data, given)
    ahead.compile_ahead(target)
    wait_for_the_compiler()
    with jax.log_compiles():
        cells_vba.step(target, state, 1)
        chain = new_chain(model, data, given)
        chain.step(0, 4)
        Tally(0, np.zeros(0), False).add(chain)
    compiled = " ".join(message for message in caplog.messages if "XLA compilation" in message)
    assert "jit(_first)" in compiled
    names = "linear_model_at", "solve", "describe", "_begin", "_advance"
    assert not [name for name in names if f"jit({name})" in compiled]


def test_sweeps_that_were_compiled_ahead_are_not_compiled_again(caplog):
    data = np.random.default_rng(0).random((513, 517), np.float32)
    problem = pose(GaussMarkovPotts(Identity(data.shape), 2), data).problem
    compile_ahead(problem, "monotone")
    wait_for_the_compiler()
    with jax.log_compiles():
        vba.step(
            problem, vba.init(problem, problem.data, (problem.data > 0.5).astype(np.uint8), "monotone"), "monotone"
        )
    compiled = " ".join(message for message in caplog.messages if "XLA compilation" in message)
    assert "jit(greater)" in compiled and "jit(step)" not in compiled and "jit(init)" not in compiled
