"""`gmp reconstruct` under a limit on its memory, beside the same command without one.

    python -m benchmarks.slabs SLICES WIDTH VIEWS [--cone] [--quick] [--max-memory 2GB] [--alone] [--folder FOLDER]

The object is a stack of phantoms, each 64 slices high, and the counts have Poisson noise. With a folder, the same
command goes on after Ctrl-C, SIGTERM or a crash, and adds up the time of all sittings.
"""

import argparse
import json
import signal
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from benchmarks.commands import HEIGHT, Command, as_flags, write_scan
from gmp_model.files import atomic_write
from inference import load


def sittings(result: Path, *arguments: object) -> list[dict[str, float]]:
    """The figures of each run that it took to make the `result`. They are saved as it goes, in case of a crash."""
    log = result.with_suffix(".json")
    found = json.loads(log.read_text()) if log.exists() else []
    # A stopped fit in memory also writes a result, but keeps its stages.
    if result.exists() and not Path(f"{result}.checkpoint.stages").exists():
        return found
    command = Command(*arguments, "-o", result, *["--resume"] * bool(found))

    def saved() -> list[dict[str, float]]:
        runs = [*found, {name: getattr(command, name) for name in ("seconds", "cpu_seconds", "peak_gb")}]
        with atomic_write(log) as scratch:
            scratch.write_text(json.dumps(runs))
        return runs

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: command.process.terminate())
    while command.process.poll() is None:
        time.sleep(2)
        saved()
    print(command.finished().waiting())
    return saved()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("slices", "width", "views"):
        parser.add_argument(name, type=int)
    parser.add_argument("--max-memory", default="2GB")
    parser.add_argument("--cone", action="store_true")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--alone", action="store_true", help="leave out the run without a limit")
    parser.add_argument("--folder", type=Path, help="where the scan and the results are kept")
    given = parser.parse_args()
    with nullcontext(given.folder) if given.folder else tempfile.TemporaryDirectory() as kept:
        folder, labels = Path(kept), {}
        folder.mkdir(parents=True, exist_ok=True)
        name = f"{given.slices}x{given.width}x{given.views}{'-cone' * given.cone}"
        scan = folder / f"{name}.npy"
        options, truth = write_scan(scan, given.slices, given.width, given.views, given.cone)
        for way, limit in {
            "slabs": ["--max-memory", given.max_memory],
            **({} if given.alone else {"whole": []}),
        }.items():
            result = folder / f"{name}-{way}{'-quick' * given.quick}.nc"
            runs = sittings(result, scan, *as_flags(options), *["--quick"] * given.quick, *limit)
            seconds, cpu_seconds = (sum(run[each] for run in runs) for each in ("seconds", "cpu_seconds"))
            fit = load(result, lazy=True)
            labels[way], plan = fit.labels, fit.attrs["plan"]
            wrong = np.mean([np.mean(fit.labels[z] != truth[z % HEIGHT]) for z in range(given.slices)])
            print(
                f"{way} ({plan['slabs']['choice']}; {fit.engine}): {seconds:.0f} s in {len(runs)} sittings, "
                f"{1e9 * cpu_seconds / (fit.mean.size * given.views):.0f} ns of CPU time a voxel and view, "
                f"peak {max(run['peak_gb'] for run in runs):.2f} GB of {plan['estimates']['memory_bytes'] / 1e9:.2f} "
                f"estimated, {wrong:.3%} of labels wrong",
                flush=True,
            )
        if not given.alone:
            print(f"The labels agree on {np.mean(labels['slabs'][:] == labels['whole'][:]):.3%} of voxels.")


if __name__ == "__main__":
    main()
