"""Running chains side by side on threads, in memory that does not grow with their length."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from gmp_model.operators._cpu.native import num_threads
from inference.gibbs.relabel import choose_pivot
from inference.gibbs.sweep import Record, advance
from inference.gibbs.target import Chain, Target
from inference.gibbs.warmup import disperse, warm
from inference.runtime.progress import Report

# The warm-up's temperature changes in this many stages, each of which is one call into compiled code.
_WARMUP_STAGES = 100


class Plan(NamedTuple):
    seed: int
    num_chains: int
    num_warmup: int
    num_draws: int
    num_voxel_draws: int

    @property
    def kept(self) -> np.ndarray:
        """The draws whose voxels are stored. Each ends a batch of sweeps."""
        return np.arange(1, self.num_voxel_draws + 1) * self.num_draws // self.num_voxel_draws - 1


class Traces(NamedTuple):
    """What the chains leave behind. Every array has the chain first."""

    record: Record
    volumes: np.ndarray
    labels: np.ndarray
    batch_means: np.ndarray
    """Each voxel's conditional mean, averaged over each batch."""

    @classmethod
    def empty(cls, chain: Chain, plan: Plan, num_tracked: int) -> "Traces":
        shape = plan.num_chains, plan.num_voxel_draws, chain.volume.size
        parts = (np.stack([part] * plan.num_chains) for part in Record.empty(chain, plan.num_draws, num_tracked))
        return cls(Record(*parts), np.empty(shape, np.float32), np.empty(shape, np.uint8), np.empty(shape, np.float32))

    def keep(self, index: int, batch: int, chain: Chain, moments: np.ndarray, num_sweeps: int) -> None:
        """End a `batch` of the chain with this `index`, whose sweeps added up to these `moments`."""
        self.record.moments[index] += moments
        self.volumes[index, batch], self.labels[index, batch] = chain.volume, chain.labels
        self.batch_means[index, batch] = np.einsum("jk->j", moments[..., 1]) / num_sweeps


def run_chains(target: Target, guess: Chain, plan: Plan, track: np.ndarray, report: Report) -> Traces:
    rngs = np.random.default_rng(plan.seed).spawn(plan.num_chains)
    chains = [disperse(target, guess, rng) for rng in rngs]
    traces, done = Traces.empty(guess, plan, track.size), np.zeros(plan.num_chains)

    def count(index: int, sweeps: int, text: str) -> None:
        done[index] += sweeps
        report(text, done.mean() / (plan.num_warmup + plan.num_draws))

    def warm_up(index: int) -> Iterator[None]:
        for stage in np.array_split(np.arange(plan.num_warmup), _WARMUP_STAGES):
            if stage.size:
                warm(target, chains[index], stage[0] / plan.num_warmup, stage.size, rngs[index])
                count(index, stage.size, "warming up")
                yield

    def sample(index: int) -> Iterator[None]:
        chain, first = chains[index], 0
        moments, noise_sums, *rows = (part[index] for part in traces.record)
        for batch, end in enumerate(plan.kept + 1):
            part = Record(np.zeros_like(moments), noise_sums, *(values[first:end] for values in rows))
            advance(target, chain, part, pivot, track, rngs[index])
            traces.keep(index, batch, chain, part.moments, end - first)
            count(index, end - first, "sampling")
            yield
            first = end

    in_parallel(warm_up, plan.num_chains)
    pivot = choose_pivot(chains[0])
    in_parallel(sample, plan.num_chains)
    return traces


def in_parallel(work: Callable[[int], Iterator[None]], count: int) -> None:
    """Exhaust `work(index)` for each index. On Ctrl-C or an error, the threads stop at their next yield."""
    stop = threading.Event()

    def exhaust(index: int) -> None:
        for _ in work(index):
            if stop.is_set():
                return

    with ThreadPoolExecutor(min(count, num_threads())) as pool:
        try:
            list(pool.map(exhaust, range(count)))
        finally:
            stop.set()
