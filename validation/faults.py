"""Scans with one mistake each, and sound ones, on which to count what the warnings catch."""

from typing import Any, NamedTuple

import numpy as np

from gmp_model import FanBeam, ParallelBeam, checks
from gmp_model.phantoms import ellipses
from gmp_model.scans import Scan, ScanOptions
from gmp_model.scans.simulation import project_finer

FAULTS = {
    "range": "angle",
    "slightly off range": "angle",
    "order": "order",
    "direction": "direction",
    "axis": "axis",
    "magnification": "magnification",
    "counts": "counts",
    "too many classes": "fewer --classes",
    "missing material": "more --classes",
    "overrun": "overruns",
    "motion": "moved",
}
"""Each with a word that the true warning holds, or the note that says how it was put right."""
SOUND = ("sound", "sound fan", "zingers", "uneven angles")
_PHOTONS, _SIZE, _VIEWS = 10_000, 64, 60


class Case(NamedTuple):
    scan: Scan
    num_classes: int
    options: ScanOptions


def faulty_scan(kind: str, seed: int = 0) -> Case:
    """A random phantom of three materials, simulated on a finer grid, and described with the mistake `kind`."""
    checks.one_of("kind", kind, [*FAULTS, *SOUND])
    rng = np.random.default_rng(seed)
    is_fan = kind in ("direction", "magnification", "sound fan")
    # On a full turn, a wrong direction is put right before the fit.
    angles = np.arange(_VIEWS) * (220 if kind == "direction" else 360 if is_fan or kind == "range" else 180) / _VIEWS
    angles = np.sort(rng.uniform(0, 180, _VIEWS)) if kind == "uneven angles" else angles
    lengths: dict[str, Any] = (
        {"source_origin": 2.0 * _SIZE, "source_detector": 4.0 * _SIZE, "pixel_size": 2.0} if is_fan else {}
    )
    geometry = {"angles_deg": angles, "num_columns": _SIZE, "voxel_size": 1.7 if kind == "overrun" else 0.9, **lengths}
    operator = (FanBeam if is_fan else ParallelBeam)((_SIZE, _SIZE), **geometry)
    fine = ellipses((3 * _SIZE,) * 2, seed=seed).volume * 0.04
    integrals = project_finer(operator, fine)
    if kind == "motion":
        columns, shifts = np.arange(_SIZE), rng.normal(0, 0.8, _VIEWS)
        integrals = np.array(
            [np.interp(columns + by, columns, view) for by, view in zip(shifts, integrals, strict=True)]
        )
    counts = rng.poisson(_PHOTONS * np.exp(-integrals))
    if kind == "zingers":
        counts = np.where(rng.random(counts.shape) < 0.003, 3 * counts, counts)

    told = {
        "range": angles / 2,
        "slightly off range": angles * 1.12,
        "order": angles[np.argsort(np.argsort(np.arange(_VIEWS).astype(str)))],
        "direction": -angles,
    }.get(kind, angles)
    if kind == "magnification":
        lengths |= {"source_origin": 20.0 * _SIZE, "source_detector": 40.0 * _SIZE}
    flats = None if kind == "counts" else np.full(_SIZE, _PHOTONS)
    return Case(
        Scan(counts, told, counts=kind != "counts", flats=flats, **lengths),
        {"too many classes": 5, "missing material": 2}.get(kind, 3),
        ScanOptions(center=_SIZE / 2 + 1.5 if kind == "axis" else None),
    )
