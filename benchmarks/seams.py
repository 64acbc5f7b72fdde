"""The default fit in slabs, and that of a region, beside the fit in memory and the truth.

    python -m benchmarks.seams FOLDER [--cone] [--kind all] [--seed 4] [--draws N] [--depth 20] [--region Z,Y,X ...]

The scan is a lab scan of a ball on 48^3 voxels. Results that are in the folder already are not fitted again.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model import Physics
from gmp_model.scans import ScanOptions
from gmp_model.scans.geometry import plan_operator
from inference import Posterior, load, reconstruct
from inference.results.region import Box, parse_region
from inference.runtime import memory
from inference.scan_fit import Solver, fit_scan_in_slabs
from inference.scan_fit.large import layout
from validation.lab_scans import LabScan, lab_scan

_SIZE = 48


def figures(fit: Posterior, own: Any, truth: LabScan, box: Any) -> str:
    """Of the voxels `own` of the fit, which are those in the `box` of the truth."""
    volume, shares = truth.volume[box], truth.shares[box]
    on_edges, (lower, upper) = shares.max(axis=-1) < 1, (end[own] for end in fit.interval())
    error, std = (np.sqrt(np.mean(each[on_edges] ** 2)) for each in (fit.mean[own] - volume, fit.std[own]))
    holds, wrong = np.mean(((lower <= volume) & (volume <= upper))[on_edges]), fit.labels[own] != shares.argmax(axis=-1)
    drawn = 100 * fit.measure(lambda each: each[own].mean(axis=(0, 1, 2), dtype=float))
    true = 100 * shares.mean(axis=(0, 1, 2), dtype=float)
    fractions = ", ".join(
        f"{off:+.3f} (sd {sd:.3f})" for off, sd in zip(drawn.mean(0) - true, drawn.std(0), strict=True)
    )
    return (
        f"edges: error {error:.5f}, sd {std:.5f}, {holds:.1%} within their interval; {wrong.sum()} wrong labels, "
        f"{fit.label_doubt[own].sum():.0f} expected; error of the volume fractions in points: {fractions}"
    )


def steps(fit: Posterior, truth: LabScan, faces: list[int]) -> str:
    """How much the error changes from one slice to the next within the body: at the faces, and at all slices."""
    in_body, errors = truth.shares[..., 1] == 1, fit.mean - truth.volume
    is_used = in_body[1:] & in_body[:-1]
    found = []
    for name, values in (("mean", errors), ("sd", fit.std)):
        jumps = np.sum(np.diff(values, axis=0) * is_used, axis=(1, 2)) / np.maximum(is_used.sum(axis=(1, 2)), 1)
        at_faces = ", ".join(f"{jumps[face - 1]:+.6f}" for face in faces)
        found.append(
            f"{name} {at_faces} (rms of all {np.sqrt(np.mean(jumps[is_used.sum(axis=(1, 2)) > 100] ** 2)):.6f})"
        )
    return f"steps in the body's {'; '.join(found)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cone", action="store_true")
    parser.add_argument("--kind", default="all")
    parser.add_argument("--seed", type=int, default=4)
    parser.add_argument("--draws", type=int)
    parser.add_argument("--depth", type=int, default=20, help="of a slab; 0 leaves the fit in slabs out")
    parser.add_argument("--region", action="append", default=[])
    given = parser.parse_args()
    truth = lab_scan(given.kind, _SIZE, cone=given.cone, ball=True, seed=given.seed)
    operator = plan_operator(truth.scan, ScanOptions())

    def fitted(name: str, max_memory: int | None = None, **options: Any) -> Posterior:
        if not (path := given.folder / f"{'cone' if given.cone else 'parallel'}-{given.kind}-{name}.nc").exists():
            began = time.process_time()
            if max_memory:
                solver = Solver(draws=given.draws)
                fit_scan_in_slabs(truth.scan, 3, path, max_memory=max_memory, solver=solver, physics=Physics())
            else:
                reconstruct(truth.scan, 3, output=path, draws=given.draws, **options)
            print(f"{name}: {time.process_time() - began:.0f} s of CPU time")
        return load(path, lazy=False)

    whole, everything = fitted("whole"), parse_region(None, operator.shape)
    if given.depth:
        room = layout.bytes_for(operator, given.depth, partial(memory.estimate_bytes, num_classes=3, physics=True))
        faces = [slab.kept_slices.start for slab in layout.cut(operator, given.depth)[1:]]
        beside = np.ravel([(face - 1, face) for face in faces])
        for name, fit in (("whole", whole), ("slabs", fitted("slabs", max_memory=room))):
            print(f"{name}: {figures(fit, everything, truth, everything)}")
            print(
                f"  beside the faces: {figures(fit, beside, truth, beside)}\n  {steps(fit, truth, faces)}", flush=True
            )
    for text in given.region:
        box: Box = parse_region(text, operator.shape)
        print(f"{text} of the whole: {figures(whole, box, truth, box)}")
        print(f"  as a region: {figures(fitted(text.replace(':', '-'), region=text), ..., truth, box)}", flush=True)


if __name__ == "__main__":
    main()
