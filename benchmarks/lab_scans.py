"""A fit with physics, the plain fit and tuned total variation, on scans with what a laboratory adds."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from skimage.filters import threshold_multiotsu

from benchmarks.accuracy import total_variation
from benchmarks.scenes import rmse
from gmp_model import Physics
from inference import Posterior
from inference.scan_fit import fit_scan
from validation.lab_scans import KINDS, PHOTONS, LabScan, lab_scan

# Nothing was tuned on these.
_SEEDS = range(10, 15)


def tuned_total_variation(truth: LabScan) -> np.ndarray:
    scale = 1 / truth.volume.max()
    data = -scale * np.log(np.asarray(truth.scan.readings)[:, 0] / PHOTONS)
    images = [
        np.asarray(total_variation(truth.operator, data, scale * weight)) for weight in (0.03, 0.06, 0.1, 0.2, 0.4)
    ]
    return min(images, key=lambda image: rmse(image, scale * truth.volume)) / scale


def scores(fit: Posterior, truth: LabScan) -> dict[str, float]:
    lower, upper = fit.interval(0.95)
    least, most = fit.volume_fraction_interval(0.95)
    fractions = truth.shares.reshape(-1, truth.shares.shape[-1]).mean(axis=0)
    return {
        "RMSE": _error(fit.mean, truth),
        "wrong": _wrong(fit.labels, truth),
        "expected": float(fit.label_doubt.sum()),
        "edges held": float(
            np.mean(((lower <= truth.volume) & (truth.volume <= upper))[truth.shares.max(axis=-1) < 1])
        ),
        "fractions held": float(np.mean((least <= fractions) & (fractions <= most))),
        "half-width": float(np.mean(most - least) / 2),
    }


def table(_: Path, seeds: Iterable[int] = _SEEDS) -> Iterator[dict[str, Any]]:
    """Means over the seeds. RMSE is over the dense material's attenuation."""
    for kind in KINDS:
        rows = []
        for seed in seeds:
            truth = lab_scan(kind, seed=seed)
            image = tuned_total_variation(truth)
            row = {
                "TV: RMSE": _error(image, truth),
                "TV: wrong": _wrong(np.digitize(image, threshold_multiotsu(image, 3)), truth),
            }
            row["plain: RMSE"] = _error(fit_scan(truth.scan, 3).mean, truth)
            rows.append(row | scores(fit_scan(truth.scan, 3, physics=Physics()), truth))
        yield {"kind": kind} | {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def cone(_: Path) -> Iterator[dict[str, Any]]:
    truth = lab_scan("all", 48, cone=True, seed=_SEEDS[0])
    for name, physics in {"plain": None, "physics": Physics()}.items():
        yield {"fit": name} | scores(fit_scan(truth.scan, 3, physics=physics), truth)


def _error(volume: np.ndarray, truth: LabScan) -> float:
    return rmse(volume, truth.volume) / float(np.median(truth.volume[truth.shares[..., -1] == 1]))


def _wrong(labels: np.ndarray, truth: LabScan) -> float:
    """Labels of a material that does not fill the most of its voxel. Where two fill as much, either is half right."""
    is_most = truth.shares == truth.shares.max(axis=-1, keepdims=True)
    return float(np.sum(1 - np.take_along_axis(is_most, labels[..., None], -1)[..., 0] / is_most.sum(axis=-1)))
