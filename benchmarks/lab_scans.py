"""A fit with physics, the plain fit and tuned total variation, on scans with what a laboratory adds."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from skimage.filters import threshold_multiotsu
from skimage.measure import block_reduce

from benchmarks import scenes
from benchmarks.accuracy import total_variation
from benchmarks.scenes import rmse
from gmp_model import ParallelBeam, Physics
from gmp_model.scans import Scan, ScanOptions
from inference import Posterior
from inference.scan_fit import fit_scan
from validation.flaw_scans import flaw_scan, measured_flaws
from validation.lab_scans import KINDS, PHOTONS, LabScan, lab_scan

# Nothing was tuned on these.
_SEEDS = range(10, 15)


def tuned_total_variation(truth: LabScan) -> np.ndarray:
    scale = 1 / truth.volume.max()
    data = -scale * np.log(np.reshape(truth.scan.readings, truth.operator.data_shape) / PHOTONS)
    images = [
        np.asarray(total_variation(truth.operator, data, scale * weight))
        for weight in (0.01, 0.03, 0.06, 0.1, 0.2, 0.4)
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


def table(_: Path, seeds: Iterable[int] = _SEEDS[:3]) -> Iterator[dict[str, Any]]:
    """Means over the seeds. RMSE is over the dense material's attenuation."""
    for kind in KINDS:
        rows = [_compare(lab_scan(kind, seed=seed)) for seed in seeds]
        yield {"kind": kind} | {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def cone(_: Path, seeds: Iterable[int] = _SEEDS[:2]) -> Iterator[dict[str, Any]]:
    for seed in seeds:
        yield {"seed": seed} | _compare(lab_scan("all", 48, cone=True, seed=seed))


def flaws(_: Path, seeds: Iterable[int] = _SEEDS) -> Iterator[dict[str, Any]]:
    """By size: the mean and the least share of a flaw's area that is found, and how often its interval holds."""
    scans = [flaw_scan(seed) for seed in seeds]
    tables, false = zip(
        *(measured_flaws(fit_scan(scan, 2, physics=Physics()), own) for scan, own in scans), strict=True
    )
    for (kind, size), rows in pd.concat(tables).groupby(["kind", "size"]):
        found = {"found": rows["found"].mean(), "least": rows["found"].min(), "over half": (rows["found"] > 0.5).mean()}
        yield {"kind": kind, "size": size, **found, "held": rows["held"].mean(), "most false pores": max(false)}


def rock(folder: Path) -> Iterator[dict[str, Any]]:
    """The half of the Ketton limestone that nothing was tuned on, at a quarter of its resolution. In points."""
    axis = np.arange(256) - 127.5
    grains = np.load(folder / "ketton" / "ketton.npz")["labels"]
    parts = {f"slice {z}": grains[z] for z in (140, 190, 240)}
    parts |= {"cube": grains[128:], "cylinder": grains[128:] * (np.hypot(axis, axis[:, None]) < 122)}
    for name, kept in parts.items():
        fit = fit_scan(rock_scan(kept, 4), 2, ScanOptions(size=64, voxel_size=1), physics=Physics())
        least, most = fit.volume_fraction_interval(0.95)
        error = fit.volume_fractions[0] - (1 - kept.mean())
        yield {"part": name, "error": 100 * error, "half-width": 50 * (most - least)[0]}


def rock_scan(grains: np.ndarray, factor: int) -> Scan:
    """In a parallel beam, with pixels of `factor` voxels and a blur of 0.8 pixels."""
    angles, columns, across = np.arange(60) * 3.0, 368 // factor, grains.ndim - 1
    paths = ParallelBeam(grains.shape, angles_deg=angles, num_columns=columns * factor).forward(grains * 1.5 / 256)
    light = gaussian_filter(np.exp(-np.asarray(paths)), (0, *[0.8 * factor] * across), mode="nearest")
    counts = np.random.default_rng(0).poisson(PHOTONS * block_reduce(light, (1, *[factor] * across), np.mean))
    return Scan(counts, angles, counts=True, flats=np.full(counts.shape[1:], PHOTONS))


def cost(folder: Path) -> Iterator[dict[str, Any]]:
    """Whole commands on the rock at 128^3 x 64 views, each with its code compiled by a run before."""
    for name in ("parallel", "cone"):
        operator: Any = scenes.geometry(name, 128, 64)
        lengths = {"source_origin": 384, "source_detector": 768, "pixel_size": 2} if name == "cone" else {}
        with tempfile.TemporaryDirectory() as scratch:
            data = 0.01 * scenes.measure(operator, scenes.rock(folder).volume)
            np.savez(Path(scratch) / "s.npz", line_integrals=data, angles_deg=operator.angles_deg, **lengths)
            command = [
                sys.executable,
                "-m",
                "gmp_cli",
                "reconstruct",
                "s.npz",
                "-k",
                "2",
                "--size",
                "128",
                "--voxel-size",
                "1",
            ]
            ours, theirs = (
                [_run([*command, *flags], scratch) for _ in range(2)][1] for flags in ([], ["--quick", "--refine"])
            )
        yield {
            "beam": name,
            "seconds": ours[0],
            "GB": ours[1],
            "time ratio": ours[0] / theirs[0],
            "memory ratio": ours[1] / theirs[1],
        }


def _run(command: list[str], folder: str) -> tuple[float, float]:
    """Its seconds, and its peak in GB."""
    began = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - began, usage.ru_maxrss / 1e6


def _compare(truth: LabScan) -> dict[str, float]:
    image = tuned_total_variation(truth)
    row = {
        "TV: RMSE": _error(image, truth),
        "TV: wrong": _wrong(np.digitize(image, threshold_multiotsu(image.ravel(), 3)), truth),
    }
    row["quick: RMSE"] = _error(fit_scan(truth.scan, 3).mean, truth)
    return row | scores(fit_scan(truth.scan, 3, physics=Physics()), truth)


def _error(volume: np.ndarray, truth: LabScan) -> float:
    return rmse(volume, truth.volume) / float(np.median(truth.volume[truth.shares[..., -1] == 1]))


def _wrong(labels: np.ndarray, truth: LabScan) -> float:
    """Labels of a material that does not fill the most of its voxel. Where two fill as much, either is half right."""
    is_most = truth.shares == truth.shares.max(axis=-1, keepdims=True)
    return float(np.sum(1 - np.take_along_axis(is_most, labels[..., None], -1)[..., 0] / is_most.sum(axis=-1)))
