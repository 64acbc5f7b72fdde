"""The default fit by two processes on one core each, beside that by one process on one core.

    python -m benchmarks.team SLICES WIDTH VIEWS [--cone] [--draws N] [--max-memory 2GB] [--port 7700]

Every process has the same limit on its memory. The two meet on this machine's loopback address. The first run of a
size also compiles, so time a second one.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.commands import Command, as_flags, write_scan
from inference import load


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("slices", "width", "views"):
        parser.add_argument(name, type=int)
    parser.add_argument("--cone", action="store_true")
    parser.add_argument("--draws", type=int)
    parser.add_argument("--max-memory", default="2GB")
    parser.add_argument("--port", type=int, default=7700)
    given = parser.parse_args()
    pinned = [["taskset", "--cpu-list", str(core)] for core in sorted(os.sched_getaffinity(0))[:2]]
    with tempfile.TemporaryDirectory() as name:
        scan, outputs = Path(name) / "scan.npy", [Path(name) / f"{each}.nc" for each in ("one", "two")]
        flags = [scan, *as_flags(write_scan(scan, given.slices, given.width, given.views, given.cone)[0])]
        flags += ["--max-memory", given.max_memory, *([] if given.draws is None else ["--draws", str(given.draws)])]
        alone = Command(*flags, "-o", outputs[0], before=pinned[0]).finished()
        flags += ["-o", outputs[1], "--coordinator", f"127.0.0.1:{given.port}", "--processes", "2", "--process-id"]
        started = [Command(*flags, number, before=before) for number, before in enumerate(pinned)]
        pair = [command.finished() for command in started]
        seconds, cpu_seconds = (max(getattr(each, name) for each in pair) for name in ("seconds", "cpu_seconds"))
        print(
            f"One process: {alone.seconds:.0f} s. Two: {seconds:.0f} s, which is {seconds / alone.seconds:.2f} of that."
        )
        print(f"The busier of the two took {cpu_seconds / alone.cpu_seconds:.2f} of the one's CPU time.")

        one, two = (load(path, lazy=False) for path in outputs)
        print(*(f"Slabs: {fit.attrs['plan']['slabs']['choice']}." for fit in (one, two)))
        on_edges = np.maximum(one.shares.max(axis=-1), two.shares.max(axis=-1)) < 0.99
        apart = np.sqrt(np.mean((one.mean - two.mean)[on_edges] ** 2) / np.mean(one.std[on_edges] ** 2))
        # The means of two halves of the draws differ by twice the Monte Carlo error of all, and two runs by 1.41 times.
        values = one.measure(lambda shares: shares[on_edges] @ one.class_means)
        halves = np.subtract(*(half.mean(axis=0) for half in np.array_split(values, 2)))
        chance = np.sqrt(np.mean(halves**2) / 2 / np.mean(one.std[on_edges] ** 2))
        print(f"On edges, the means differ by {apart:.2f} sds (rms), where Monte Carlo error gives about {chance:.2f}.")
        spread = one.groups["posterior"]["volume_fractions"].values.std(axis=(0, 1))
        print(
            f"The volume fractions differ by {np.round((two.volume_fractions - one.volume_fractions) / spread, 2)} sds."
        )
        print(f"The labels agree on {np.mean(one.labels == two.labels):.3%} of voxels.")


if __name__ == "__main__":
    main()
