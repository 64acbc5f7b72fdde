"""Run some benchmarks, and print a Markdown table of each. By default, those that measure speed and memory."""

import argparse
import os
from functools import partial
from pathlib import Path

from benchmarks import accuracy, calibration, doubts, lab_scans, selection, speed
from validation.tables import text_table

SPEED = {
    "projectors": speed.projectors,
    "parallel": partial(speed.fits, geometry="parallel", peer="svmbir"),
    "cone": partial(speed.fits, geometry="cone", peer="mbirjax"),
    "growth": speed.growth,
    "slabs": speed.slabs,
}
OTHERS = {
    "refined": speed.refining,
    "largest": speed.largest,
    "accuracy": accuracy.table,
    "calibration": calibration.simulated,
    "calibration-discs": calibration.discs,
    "lab-scans": lab_scans.table,
    "lab-cone": lab_scans.cone,
    "lab-rock": lab_scans.rock,
    "lab-cost": lab_scans.cost,
    "faults": doubts.faults,
    "classes": selection.classes,
    "granularity": selection.granularity,
}


def main() -> None:
    benchmarks = SPEED | OTHERS
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(benchmarks)}")
    parser.add_argument("--data", type=Path, default=os.environ.get("GMP_DATA", "../shared/data"), help="measured data")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(benchmarks):
        parser.error(f"there is no benchmark {unknown.pop()!r}: choose from {', '.join(benchmarks)}")
    for name in arguments.names or SPEED:
        print(f"\n{name}\n\n{text_table(list(benchmarks[name](arguments.data)))}", flush=True)


if __name__ == "__main__":
    main()
