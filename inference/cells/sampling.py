"""Chains that begin from VBA's mean field, and run side by side."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gmp_model.operators._cpu.native import num_threads
from inference.cells import granularity, tally
from inference.cells.chain import Chain
from inference.cells.effort import Effort
from inference.cells.mixing import monte_carlo_error
from inference.cells.state import Target
from inference.cells.tally import Tally
from inference.cells.vba import State
from inference.runtime.sweeps import Loop

# Between looks at Ctrl-C and the checkpoint, small problems make this many draws.
_DRAWS_AT_ONCE = 4
_LONGEST_LEG = 40


class Run:
    """`done` counts each chain's steps, from the start of the warm-up."""

    def __init__(
        self,
        target: Target,
        starts: list[State],
        effort: Effort,
        is_learned: bool,
        seed: int,
        median: float | None = None,
    ) -> None:
        """The chains take the mean fields of `starts` in turn.

        If the granularity `is_learned`, the warm-up finds its median. The draws then come in legs, each of which holds
        one value from its prior and first drops some steps, while the rest settles. A `median` that was found
        elsewhere takes the place of the warm-up's own.
        """
        self.median, self.num_draws = median, effort.num_draws
        self.target, self.effort, self.is_learned, self.seed, self.done = target, effort, is_learned, seed, 0
        origin = tally.describe(target.setting, starts[0].point, starts[0].labels.matter().shares)[0]
        kept = (np.arange(1, effort.num_kept + 1) * effort.num_draws) // effort.num_kept - 1
        self.tallies = [Tally(origin, kept, effort.keeps_volumes) for _ in range(effort.num_chains)]

        def begin(number: int, rng: np.random.Generator) -> Chain:
            point, field, noise = starts[number % len(starts)]
            chain = Chain(target, effort.pace, point, field.drawn(rng), noise, rng)
            chain.labels.num_chains = effort.num_chains
            chain.disperse()
            return chain

        self.chains = [begin(*each) for each in enumerate(np.random.default_rng(seed).spawn(effort.num_chains))]

    @property
    def length(self) -> int:
        return self._steps_for(self.num_draws)

    def double(self) -> None:
        self.num_draws *= 2
        for each in self.tallies:
            each.double()

    def finish(self, loop: Loop, after: Callable[["Run"], object] = lambda run: None) -> None:
        """One step of the `loop` is a few steps of every chain. `after` is called after each."""
        # The linear algebra is small, and its idle threads would spin on the chains' cores.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(min(num_threads(), len(self.chains))) as pool:
            for run in loop.states(lambda run: run._step(pool), self, lambda run: run.done >= run.length):
                after(run)

    def _step(self, pool: ThreadPoolExecutor) -> "Run":
        at_once = _DRAWS_AT_ONCE if self.effort.pace.may_correct else 1
        # The first step compiles, which threads would do twice.
        steps = range(self.done, min(self.done + (at_once if self.done else 1), self._steps_for(self._next_look)))
        run: Any = pool.map if self.done else map
        list(run(partial(self._advance, steps=steps), range(len(self.chains))))
        self.done = steps.stop
        if self.is_learned and self.done <= self._learned_by:
            self._learn(len(steps))
        self.stop_or_go_on()
        return self

    def stop_or_go_on(self) -> None:
        """End the draws if their Monte Carlo error is small enough, or else double them if that is allowed."""
        effort, made = self.effort, len(self.tallies[0])
        if effort.mc_error is None or made not in (self._first_look, self.num_draws):
            return
        if self.done == self._steps_for(made) and monte_carlo_error(self.tallies) <= effort.mc_error:
            self.num_draws = made
        elif made == self.num_draws < effort.num_draws * 2**effort.most_doublings:
            self.double()

    @property
    def _first_look(self) -> int:
        """After half the draws, if there is a rule to stop by and the chains have then covered the granularity."""
        effort, half = self.effort, self.effort.num_draws // 2
        covers = not self.is_learned or half * effort.num_chains % (self._legs[0] * len(granularity.SCORES)) == 0
        return half if effort.mc_error and half and covers else effort.num_draws

    @property
    def _next_look(self) -> int:
        return self._first_look if len(self.tallies[0]) < self._first_look else self.num_draws

    def _steps_for(self, num_draws: int) -> int:
        leg, dropped = self._legs
        return self.effort.num_warmup + num_draws + (num_draws - 1) // leg * dropped

    def retarget(self, median: float) -> None:
        self.target = self.target.with_granularity(median)
        for chain in self.chains:
            chain.retarget(self.target)

    @property
    def _learned_by(self) -> int:
        return self.effort.num_warmup * 2 // 3

    @property
    def _legs(self) -> tuple[int, int]:
        """The draws of each, and the steps that are dropped before it. Together the chains cover the prior."""
        effort = self.effort
        if not self.is_learned:
            return effort.num_draws, 0
        count = math.ceil(len(granularity.SCORES) / effort.num_chains)
        leg = math.ceil(effort.num_draws / count / math.ceil(effort.num_draws / count / _LONGEST_LEG))
        return leg, leg // 4

    def _advance(self, place: int, steps: range) -> None:
        chain, num_warmup, (length, dropped) = self.chains[place], self.effort.num_warmup, self._legs
        for number in steps:
            leg, within = divmod(max(number - num_warmup + dropped, 0), length + dropped)
            if self.is_learned and (number >= num_warmup or steps.start >= self._learned_by):
                wanted = granularity.of_leg(self.target.model, place, leg)
                if wanted != chain.target.model.granularity:
                    chain.retarget(self.target.with_granularity(wanted))
            chain.step(number, num_warmup, within < dropped)
            if number >= num_warmup and within >= dropped:
                self.tallies[place].add(chain)

    def _learn(self, num_steps: int) -> None:
        """Stochastic EM. The later estimates are averaged, as each has the noise of one draw."""
        model, rng = self.target.model, np.random.default_rng([self.seed, self.done])
        found = self.median or granularity.estimate(
            model, [chain.labels.field for chain in self.chains], self.target.has_fine_pores * self.target.is_clear, rng
        )
        averaged = max(self.done - self.effort.num_warmup // 2, 0) / num_steps
        self.retarget(model.granularity + (found - model.granularity) / (1 + averaged))
