"""The figures of the gallery's pages on Fourier data, fine detail and missing pixels."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tuned_tv import tuned_tv
from gmp_model import Fourier, GaussMarkovPotts
from gmp_model.scans.simulation import simulate_scan
from inference import VBA

# Defaults were tuned on seeds below 100.
SEEDS = range(100, 110)


def fourier(_: Path) -> Iterator[dict[str, Any]]:
    """A quarter of the frequencies: at random, and on whole lines as in Cartesian MRI."""
    for pattern, snr_db in (("points", 20), ("points", 30), ("lines", 20), ("lines", 30)):
        errors = []
        for seed in SEEDS:
            operator = Fourier.random((64, 64), 0.25, seed)
            if pattern == "lines":
                operator = Fourier((64, 64), np.tile(Fourier.random((64,), 0.25, seed).mask, (64, 1)))
            truth, data = simulate_scan(operator, snr_db=snr_db, seed=seed)
            fit = VBA(GaussMarkovPotts(operator, 3)).fit(data, progress=False)
            errors.append([rmse(each, truth.volume) for each in (fit.mean, tuned_tv(operator, data, truth.volume))])
        yield {"samples": pattern, "SNR, dB": snr_db, **_against_tv(errors)}


def rmse(volume: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((volume - truth) ** 2)))


def _against_tv(errors: list[list[float]]) -> dict[str, float]:
    ours, theirs = np.transpose(errors)
    ratios = {"ratio": ours.mean() / theirs.mean(), "worst ratio": (ours / theirs).max()}
    return {"RMSE": ours.mean(), "tuned TV": theirs.mean(), **ratios}
