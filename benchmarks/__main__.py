"""Run some benchmarks, and print a Markdown table of each. By default, those that measure speed and memory."""

import argparse
import inspect
import os
import sys
from functools import partial
from pathlib import Path

from benchmarks import (
    accuracy,
    calibration,
    closed_pores,
    extensions,
    gallery,
    gauges,
    helix,
    inspection,
    lab_scans,
    large_page,
    moves,
    processes,
    selection,
    short_arcs,
    speed,
    sweep,
    unknowns,
    warnings_raised,
)
from benchmarks.peers import PEERS
from benchmarks.staging import SCENES
from benchmarks.tools import OURS
from validation.tables import cell, text_table

SPEED = {
    "projectors": speed.projectors,
    "parallel": partial(speed.fits, geometry="parallel"),
    "cone": partial(speed.fits, geometry="cone"),
    "growth": speed.growth,
    "slabs": speed.slabs,
}
OTHERS = {
    "processes": processes.table,
    "helix-projections": helix.projections,
    "helix": helix.fits,
    "sweep": sweep.shares,
    "moves": moves.table,
    "refined": speed.refining,
    "largest": speed.largest,
    "accuracy": accuracy.table,
    "calibration": calibration.simulated,
    "calibration-discs": calibration.discs,
    "lab-scans": lab_scans.table,
    "lab-cone": lab_scans.cone,
    "lab-rock": lab_scans.rock,
    "closed-pores": closed_pores.table,
    "flaws": lab_scans.flaws,
    "lab-cost": lab_scans.cost,
    "faults": warnings_raised.faults,
    "planted": warnings_raised.planted,
    "short-arcs": short_arcs.short_arcs,
    "like": short_arcs.likeness,
    "features": inspection.features,
    "gauges": gauges.sizes,
    "gauge-decisions": gauges.decisions,
    "gauge-probabilities": gauges.probabilities,
    "gauge-detection": gauges.detection,
    "gauge-porosity": gauges.porosity,
    "gauge-cost": gauges.cost,
    "sphere": inspection.sphere,
    "large-result": inspection.large,
    "large-page": large_page.cost,
    "channels": extensions.channels,
    "texture": extensions.texture,
    "emission": extensions.emission,
    "classes": selection.classes,
    "granularity": selection.granularity,
    "fourier": gallery.fourier,
    "faint": gallery.faint,
    "blind": unknowns.blind,
    "blind-gibbs": unknowns.blind_gibbs,
    "comparing": unknowns.comparing,
    "text": gallery.text,
    "inpainting": gallery.inpainting,
}


def main() -> None:
    benchmarks = SPEED | OTHERS
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(benchmarks)}")
    parser.add_argument("--data", type=Path, default=os.environ.get("GMP_DATA", "../shared/data"), help="measured data")
    choices = {"scenes": list(SCENES), "tools": [*PEERS, *OURS], "runs": processes.RUNS}
    for option, among in choices.items():
        users = "processes, parallel and cone" if option == "tools" else "processes"
        parser.add_argument(f"--{option}", nargs="+", choices=among, default=(), help=f"for {users}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(benchmarks):
        parser.error(f"there is no benchmark {unknown.pop()!r}: choose from {', '.join(benchmarks)}")
    for name in arguments.names or SPEED:
        taken = choices.keys() & inspect.signature(benchmarks[name]).parameters.keys()
        rows = []
        for row in benchmarks[name](arguments.data, **{option: getattr(arguments, option) for option in taken}):
            rows.append(row)
            print("; ".join(f"{key}: {cell(value)}" for key, value in row.items()), file=sys.stderr, flush=True)
        print(f"\n{name}\n\n{text_table(rows)}", flush=True)


if __name__ == "__main__":
    main()
