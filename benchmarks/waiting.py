"""When the preview of a long run is on disk, and how well the run knows the time that it has left.

    python -m benchmarks.waiting SLICES WIDTH VIEWS [--cone] [--quick] [--max-memory 2GB] [--phases]

With --phases, the run is in this process, and each phase's time is given beside the planned one instead. The rates in
inference/scan_fit/estimates.py are set from those.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.commands import CLASSES, Command, as_flags, write_scan
from inference import reconstruct
from inference.runtime import progress
from inference.runtime.forecast import Forecast


def time_phases(scan: Path, **options: Any) -> None:
    forecast = Forecast()
    with mock.patch.object(progress, "Forecast", lambda: forecast):
        reconstruct(scan, CLASSES, counts=True, **options)
    for name, ((planned, taken), *others) in forecast.stretches.items():
        rest = f"; the rest {sum(each[1] for each in others):.1f} s of {sum(each[0] for each in others):.1f}"
        print(f"{name}: the first stretch took {taken:.1f} s of {planned:.1f} planned{rest * bool(others)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("slices", "width", "views"):
        parser.add_argument(name, type=int)
    for name in ("--cone", "--quick", "--phases"):
        parser.add_argument(name, action="store_true")
    parser.add_argument("--max-memory")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        options, _ = write_scan(scan := Path(folder) / "scan.npy", given.slices, given.width, given.views, given.cone)
        options |= {"output": Path(folder) / "result.nc"} | (
            {"max_memory": given.max_memory} if given.max_memory else {}
        )
        if given.phases:
            time_phases(scan, quick=given.quick, **options)
        else:
            run = Command(scan, *as_flags(options), *["--quick"] * given.quick).finished()
            print(f"The run took {run.seconds:.0f} s. {run.waiting()}")


if __name__ == "__main__":
    main()
