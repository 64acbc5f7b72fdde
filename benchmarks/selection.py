"""How often "auto" finds the number of classes and the granularity."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import scenes
from gmp_model import GaussMarkovPotts, Identity
from gmp_model.phantoms import ellipses
from inference import VBA
from validation import cases


def classes(_: Path) -> Iterator[dict[str, Any]]:
    """Five phantoms for each number of materials, from 45 views at 35 dB. Odd seeds come from a finer grid."""
    operator = scenes.geometry("parallel 2D", 128, 45)
    for count in range(2, 6):
        found = []
        for seed in range(5):
            rng, factor = np.random.default_rng([count, seed]), 1 + 2 * (seed % 2)
            levels = [
                0,
                *rng.permutation(np.arange(1, count) + rng.uniform(-0.15, 0.15, count - 1)) / (count - 1),
            ]
            truth = ellipses((128 * factor,) * 2, levels=levels, class_std=0.02 * factor, seed=10 * count + seed)
            fit = VBA(GaussMarkovPotts(operator, "auto")).fit(
                scenes.measure(operator, truth.volume, 35, seed), progress=False
            )
            found.append(fit.model.num_classes)
        yield {"materials": count, "found": " ".join(map(str, found))}


def granularity(_: Path) -> Iterator[dict[str, Any]]:
    """Noisy Potts fields with every parameter inferred, then the label error on CT against a grid of values."""
    for neighbourhood, count, gamma in (
        ("faces", 2, 0.6),
        ("faces", 3, 0.8),
        ("full", 2, 0.3),
        ("full", 3, 0.4),
    ):
        model = GaussMarkovPotts(Identity((96, 96)), count, granularity="auto", neighbourhood=neighbourhood)
        source = model.replace(granularity=gamma, class_means=range(count), class_stds=0.05, noise_std=0.3)
        found = [VBA(model).fit(source.simulate(seed).data, progress=False).model.granularity for seed in range(3)]
        yield {
            "problem": f"{count} classes, {neighbourhood}, gamma {gamma}",
            "found": _listed(found),
            "errors over best": None,
        }
    for name in cases.SCANS:
        problems = [cases.ct(name, seed=seed) for seed in range(3)]
        gammas = ("auto", 0.8, 1.2, 1.6, 2.0, 2.5, 3.0)
        fits = [
            [VBA(case.model.replace(granularity=gamma)).fit(case.data, progress=False) for case in problems]
            for gamma in gammas
        ]
        wrong = [
            sum(np.sum(fit.labels != case.truth.labels) for fit, case in zip(row, problems, strict=True))
            for row in fits
        ]
        found = [fit.model.granularity for fit in fits[0]]
        yield {
            "problem": f"case {name}",
            "found": _listed(found),
            "errors over best": f"{wrong[0] / min(wrong[1:]):.2f}",
        }


def _listed(values: list[float]) -> str:
    return " ".join(f"{value:.2f}" for value in values)
