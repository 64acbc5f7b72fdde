"""Why the default's error bars miss on the noisy rock: the same few slices, with one thing changed at a time."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import scenes
from gmp_model import GaussMarkovPotts, ParallelBeam, Physics, ResultWarning
from gmp_model.phantoms import Phantom
from inference.scan_fit import Solver

_TRIALS: dict[str, dict[str, Any]] = {
    "24 draws": {},
    "240 draws": {"draws": 240},
    "no shading": {"shading": False},
    "granularity 0.22": {"granularity": 0.22},
    "both": {"shading": False, "granularity": 0.22},
}


def table(folder: Path) -> Iterator[dict[str, Any]]:
    """Eight slices from the half of the rock that no constant was tuned on. The fraction's figures are in points."""
    grains = scenes.rock(folder).volume[180:196]
    operator = ParallelBeam((8, 128, 128), angles_deg=np.arange(64) * 180 / 64, num_columns=184)
    data, truth = scenes.measure(operator, grains), Phantom(grains, grains.astype(np.int16)).coarsened(2).volume
    for name, changes in _TRIALS.items():
        physics = Physics(shading=changes.get("shading", True))
        model = GaussMarkovPotts(operator, 2, granularity=changes.get("granularity"), physics=physics)
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            fit = Solver(draws=changes.get("draws", 24)).fit(model, scenes.ATTENUATION * data)
        mean, std = (np.asarray(each) / scenes.ATTENUATION for each in (fit.mean, fit.std))
        yield {
            "fit": name,
            "granularity": fit.model.granularity,
            "RMSE": scenes.rmse(mean, truth),
            "cut voxels held": np.mean((np.abs(mean - truth) < 1.96 * std)[(truth > 0.05) & (truth < 0.95)]),
            "error of the solid's fraction": 100 * (fit.volume_fractions[1] - truth.mean()),
            "half-width": 50 * np.subtract(*fit.volume_fraction_interval(0.95)[::-1])[1],
            "solid's level": fit.class_means[1] / scenes.ATTENUATION,
        }
