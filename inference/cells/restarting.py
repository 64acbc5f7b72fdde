"""Further chains of a settled model, each from a start of its own."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gmp_model import GaussMarkovPotts
from gmp_model.operators._cpu.native import num_threads
from inference.cells import result, start
from inference.cells.choices import settled_target
from inference.cells.effort import Effort
from inference.cells.kernel.layout import build_layout
from inference.cells.sampling import Run
from inference.cells.state import pose_plainly
from inference.results.posterior import Posterior
from inference.runtime.sweeps import Loop
from inference.start import start_from


def chains_from(
    model: GaussMarkovPotts, data: Any, starts: list[Any], effort: Effort, seed: int, between: Callable[[], object]
) -> list[Posterior]:
    """One result for each of the `starts`, which are as `VBA.fit` takes one. `between` is called now and then."""
    plain = pose_plainly(model, data, None)
    firsts = [start_from(plain, each) for each in starts]
    target = settled_target(model, plain, firsts[0])
    layout = build_layout(target.model, float(plain.problem.gain))
    with ThreadPoolExecutor(min(num_threads(), len(firsts))) as pool:
        states = list(pool.map(lambda first: start.begin(target, layout, first, lambda _: between()), firsts))
    run = Run(target, states, effort._replace(num_chains=len(states)), False, seed)
    del states
    run.finish(Loop(), lambda _: between())
    record = {"engine": "", "settings": {}, "converged": False, "stop_reason": ""}
    return [
        result.of_draws(target, [chain], [tally], **record)
        for chain, tally in zip(run.chains, run.tallies, strict=True)
    ]
