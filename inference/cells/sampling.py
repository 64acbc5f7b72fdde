"""Chains that begin from VBA's mean field, and run side by side."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gmp_model.operators._cpu.native import num_threads
from inference.cells import potts_fit, tally
from inference.cells.chain import Chain
from inference.cells.effort import Effort
from inference.cells.potts_fit import Learned
from inference.cells.state import Target
from inference.cells.tally import Tally
from inference.cells.vba import State

# Between looks at Ctrl-C and the checkpoint, small problems make this many draws.
_DRAWS_AT_ONCE = 4


class Run:
    """`done` counts each chain's steps, from the start of the warm-up."""

    def __init__(self, target: Target, starts: list[State], effort: Effort, learned: Learned, seed: int) -> None:
        """The chains take the mean fields of `starts` in turn. The warm-up finds what is to be `learned`."""
        self.target, self.effort, self.learned, self.seed, self.done = target, effort, learned, seed, 0
        origin = tally.describe(target.setting, starts[0].point, starts[0].labels.matter().shares)[0]
        kept = (np.arange(1, effort.num_kept + 1) * effort.num_draws) // effort.num_kept - 1
        self.tallies = [Tally(origin, kept, effort.keeps_volumes) for _ in range(effort.num_chains)]

        def begin(number: int, rng: np.random.Generator) -> Chain:
            point, field, noise = starts[number % len(starts)]
            chain = Chain(target, effort.pace, point, field.drawn(rng), noise, rng)
            chain.disperse()
            return chain

        self.chains = [begin(*each) for each in enumerate(np.random.default_rng(seed).spawn(effort.num_chains))]

    @property
    def length(self) -> int:
        return self.effort.num_warmup + self.effort.num_draws

    def finish(self, between: Callable[["Run"], object]) -> None:
        """`between` is called before each few steps, when all chains have made as many."""
        at_once = _DRAWS_AT_ONCE if self.effort.pace.may_correct else 1
        with ThreadPoolExecutor(min(num_threads(), len(self.chains))) as pool:
            while self.done < self.length:
                between(self)
                # The first step compiles, which threads would do twice.
                steps = range(self.done, min(self.done + (at_once if self.done else 1), self.length))
                run: Any = pool.map if self.done else map
                list(run(self._advance, self.chains, self.tallies, [steps] * len(self.chains)))
                self.done = steps.stop
                if any(self.learned) and self.done <= self.effort.num_warmup * 3 // 4:
                    self._learn(len(steps))

    def retarget(self, numbers: np.ndarray) -> None:
        """To the granularity and the class weights of these `potts_fit.numbers_of`."""
        posed = self.target.posed._replace(model=potts_fit.with_numbers(self.target.model, numbers))
        self.target = dataclasses.replace(self.target, posed=posed)
        for chain in self.chains:
            chain.target = self.target
            chain.labels.retarget(self.target)

    def _advance(self, chain: Chain, record: Tally, steps: range) -> None:
        for number in steps:
            if number == self.effort.num_warmup and any(self.learned):
                chain.labels.recount()
            chain.step(number, self.effort.num_warmup)
            if number >= self.effort.num_warmup:
                record.add(chain)

    def _learn(self, num_steps: int) -> None:
        """Stochastic EM. The later estimates are averaged, as each has the noise of one draw."""
        model, rng = self.target.model, np.random.default_rng([self.seed, self.done])
        found = potts_fit.estimate(model, [chain.labels.field for chain in self.chains], self.learned, rng)
        if self.learned.granularity:
            found[0] = min(found[0], self.target.most_share * model.lattice.default_granularity)
        now, averaged = potts_fit.numbers_of(model), max(self.done - self.effort.num_warmup // 2, 0) / num_steps
        self.retarget(now + (found - now) / (1 + averaged))
