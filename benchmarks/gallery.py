"""The figures of the gallery's pages on Fourier data, fine detail and missing pixels."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from string import ascii_letters
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from benchmarks.tuned_tv import tuned_tv, tv_volumes
from gmp_model import Convolution, Fourier, GaussMarkovPotts, Identity
from gmp_model.phantoms import Phantom, ellipses
from gmp_model.scans.simulation import gaussian_psf, simulate_scan
from inference import VBA, Gibbs, refine

Scene = tuple[GaussMarkovPotts, np.ndarray, Phantom]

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
        yield {"samples": pattern, "SNR, dB": snr_db, **against_tv(errors)}


def faint(_: Path) -> Iterator[dict[str, Any]]:
    """The level of the densest material, which is 1, from blurred counts. The fixed granularity is the default."""
    operator = Convolution((32, 32), gaussian_psf(1, (32, 32)))
    scans = [simulate_scan(operator, photons=50, num_inclusions=4, seed=seed) for seed in range(300, 320)]
    model = GaussMarkovPotts(operator, 3, photons=50)
    for name, granularity in (("fixed", model.lattice.default_granularity), ("left open", None)):
        fits = [VBA(model.replace(granularity=granularity)).fit(counts, progress=False) for _, counts in scans]
        levels = np.array([fit.class_means.max() for fit in fits])
        errors = [rmse(fit.mean, truth.volume) for fit, (truth, _) in zip(fits, scans, strict=True)]
        found = {"lowest level": levels.min(), "highest level": levels.max(), "above 2": int(np.sum(levels > 2))}
        yield {"granularity": name, **found, "RMSE": np.mean(errors)}


def blurred_text(seed: int, height: int = 20, blur: float = 1.0) -> Scene:
    rng, operator = np.random.default_rng(seed), Convolution((64, 64), gaussian_psf(blur, (64, 64)))
    page = Image.new("L", operator.shape)
    for top in range(0, 64 - height, height + 1):
        ImageDraw.Draw(page).text((2, top), "".join(rng.choice(list(ascii_letters), 12)), 255, font_size=height)
    ink = (np.asarray(page) > 110).astype(int)
    data = np.asarray(operator.forward(ink)) + rng.normal(0, 0.05, ink.shape)
    return GaussMarkovPotts(operator, 2), data, Phantom(ink.astype(float), ink)


def with_gaps(seed: int, noise: float = 0.05) -> Scene:
    rng, truth = np.random.default_rng([seed, 1]), ellipses((64, 64), seed=seed)
    data = np.where(rng.random((64, 64)) < 0.7, np.nan, rng.normal(truth.volume, noise))
    return GaussMarkovPotts(Identity((64, 64)), 3), data, truth


def text(_: Path) -> Iterator[dict[str, Any]]:
    for height, blur in ((20, 1.0), (26, 1.5)):
        for row in _by_method([blurred_text(seed, height, blur) for seed in SEEDS[:5]]):
            yield {"height": height, "blur": blur, **row}


def inpainting(_: Path) -> Iterator[dict[str, Any]]:
    for noise in (0.05, 0.1):
        for row in _by_method([with_gaps(seed, noise) for seed in SEEDS]):
            yield {"noise": noise, **row}


def _by_method(scenes: list[Scene]) -> Iterator[dict[str, Any]]:
    """Means over the scenes. TV is cut halfway between the true levels, at the best weight for each figure."""
    scores: dict[str, list[tuple[float, ...]]] = defaultdict(list)
    for model, data, truth in scenes:
        volumes, count = tv_volumes(model.operator, data), model.num_classes
        wrong = np.sum(np.digitize(volumes, (np.arange(count - 1) + 0.5) / (count - 1)) != truth.labels, axis=(1, 2))
        scores["tuned TV"].append((min(rmse(volume, truth.volume) for volume in volumes), wrong.min(), np.nan))
        fit = VBA(model).fit(data, progress=False)
        fits = {
            "VBA, fixed granularity": VBA(model.with_defaults(data)).fit(data, progress=False),
            "VBA": fit,
            "refined": refine(fit, progress=False),
            "Gibbs": Gibbs(model).fit(data, num_chains=2, num_draws=400, num_warmup=300, progress=False),
        }
        for name, each in fits.items():
            scores[name].append(
                (rmse(each.mean, truth.volume), np.sum(each.labels != truth.labels), each.label_doubt.sum())
            )
    for name, rows in scores.items():
        yield {"method": name} | dict(zip(("RMSE", "wrong labels", "expected"), np.mean(rows, axis=0), strict=True))


def rmse(volume: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((volume - truth) ** 2)))


def against_tv(errors: list[list[float]]) -> dict[str, float]:
    ours, theirs = np.transpose(errors)
    ratios = {"ratio": ours.mean() / theirs.mean(), "worst ratio": (ours / theirs).max()}
    return {"RMSE": ours.mean(), "tuned TV": theirs.mean(), **ratios}
