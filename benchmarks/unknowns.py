"""The figures of the gallery's pages on a blur of unknown width, and on comparing variants."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from benchmarks.gallery import SEEDS, rmse
from gmp_model import Convolution, GaussMarkovPotts
from gmp_model.phantoms import Phantom, ellipses
from inference import VBA, Gibbs, Posterior, compare_variants

_SHAPE = (48, 48)


def blind(_: Path) -> Iterator[dict[str, Any]]:
    yield _blind_fits(lambda model, data: VBA(model).fit(data, progress=False), range(100, 140))


def blind_gibbs(_: Path) -> Iterator[dict[str, Any]]:
    options: dict[str, Any] = {"num_chains": 2, "num_draws": 600, "num_warmup": 300, "progress": False}
    yield _blind_fits(lambda model, data: Gibbs(model).fit(data, **options), range(200, 220))


def comparing(_: Path) -> Iterator[dict[str, Any]]:
    models = {"true": _model(1.2), "blur 1.0": _model(1.0), "blur 1.5": _model(1.5)}
    models["two classes"], tables = models["true"].replace(num_classes=2), []
    for seed in SEEDS:
        data = _scene(seed, 1.2)[1]
        fits = {name: VBA(model).fit(data, progress=False) for name, model in models.items()}
        tables.append(compare_variants(fits, progress=False))
    for name, rows in pd.concat(tables).groupby(level=0, sort=False):
        firsts = {"first, held out": (rows["rank"] == 0).sum(), "first, evidence": (rows["evidence_diff"] == 0).sum()}
        yield {"variant": name, **firsts, **rows[["elpd_diff", "dse", "evidence_diff"]].mean()}


def _model(width: Any) -> GaussMarkovPotts:
    return GaussMarkovPotts(Convolution.gaussian(_SHAPE, width, 7), 3)


def _blind_model(data: np.ndarray) -> None:
    _model(numpyro.sample("width", dist.LogNormal(0.3, 0.5)))(data)


def _scene(seed: int, width: float) -> tuple[Phantom, np.ndarray]:
    truth = ellipses(_SHAPE, num_inclusions=5, seed=seed)
    return truth, np.random.default_rng([seed, 1]).normal(_model(width).operator.forward(truth.volume), 0.04)


def _blind_fits(fit: Callable[[Any, np.ndarray], Posterior], seeds: range) -> dict[str, Any]:
    rows = []
    for seed, width in zip(seeds, np.linspace(0.8, 2, len(seeds)), strict=True):
        truth, data = _scene(seed, width)
        found, told = fit(_blind_model, data), fit(_model(width), data)
        draws = found.groups["posterior"]["width"].values
        errors = [rmse(each.mean, truth.volume) for each in (found, told)]
        rows.append((np.mean(draws < width), draws.mean() / width - 1, *errors))
    ranks, misses, ours, known = np.transpose(rows)
    inside = {f"inside {prob:.0%}": int(np.sum(np.abs(ranks - 0.5) < prob / 2)) for prob in (0.9, 0.95)}
    errors = {"width's error": np.sqrt(np.mean(misses**2)), "RMSE": ours.mean(), "RMSE, width known": known.mean()}
    return {"phantoms": len(seeds), **inside, **errors, "worst ratio": (ours / known).max()}
