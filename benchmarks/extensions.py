"""The figures of the gallery's pages on channels, texture and emission counts."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.optimize import linear_sum_assignment

from benchmarks.gallery import SEEDS, against_tv, rmse
from benchmarks.tuned_tv import tuned_tv
from gmp_model import Channels, Convolution, GaussMarkovPotts, Identity, LinearOperator
from gmp_model.phantoms import ellipses
from gmp_model.scans.simulation import gaussian_psf, projector_around
from inference import VBA, refine

_SHAPE = (64, 64)
_LEVELS = np.array([0, 0.5, 1])
# Materials 1 and 2 are alike in the first channel, and 2 and 3 in the second.
_TWO_CHANNELS = np.array([[0, 0.5, 0.5, 1], [0, 0.5, 1, 1]])
_EMISSION = (("none", 20), ("blur", 20), ("CT", 20), ("CT", 200))


def _operator(name: str) -> LinearOperator:
    if name == "blur":
        return Convolution(_SHAPE, gaussian_psf(1, _SHAPE))
    return Identity(_SHAPE) if name == "none" else projector_around("parallel", _SHAPE, views=32)


def wrong_labels(labels: np.ndarray, truth: np.ndarray) -> int:
    """Under the best matching of classes to materials."""
    counts = np.zeros((labels.max() + 1, truth.max() + 1))
    np.add.at(counts, (labels, truth), 1)
    return int(truth.size - counts[linear_sum_assignment(counts, maximize=True)].sum())


def channels(_: Path) -> Iterator[dict[str, Any]]:
    """Wrong labels. A channel alone is fitted with three classes and with four, and the better fit counts."""
    for name, noise in (("none", 0.15), ("blur", 0.05), ("CT", 0.6)):
        operator, wrong = _operator(name), []
        for seed in SEEDS:
            rng, labels = np.random.default_rng([seed, 1]), ellipses(_SHAPE, levels=range(4), seed=seed).labels
            data = [rng.normal(operator.forward(rng.normal(levels[labels], 0.02)), noise) for levels in _TWO_CHANNELS]
            fits = [[VBA(GaussMarkovPotts(operator, k)).fit(own, progress=False) for k in (3, 4)] for own in data]
            fits.append([VBA(GaussMarkovPotts(Channels([operator] * 2), 4)).fit(data, progress=False)])
            wrong.append([min(wrong_labels(fit.labels, labels) for fit in each) for each in fits])
        first, second, both = np.transpose(wrong)
        means = {"first alone": first.mean(), "second alone": second.mean(), "both": both.mean()}
        yield {"operator": name, "noise": noise, **means, "worst ratio": np.max(both / np.minimum(first, second))}


def texture(_: Path) -> Iterator[dict[str, Any]]:
    """The texture is smoothed white noise, which is not a draw from the model. Air has none, except in the last row."""
    scenes = ("none", 0.1, (0, 0.1, 0.1)), ("blur", 0.03, (0, 0.1, 0.1)), ("CT", 0.5, (0, 0.1, 0.1))
    for name, noise, stds in (*scenes, ("none", 0.1, (0.15, 0.15, 0.15))):
        operator, errors, counts = _operator(name), [], []
        for seed in SEEDS[5:]:
            rng, labels = np.random.default_rng([seed, 1]), ellipses(_SHAPE, seed=seed).labels
            fields = ndimage.gaussian_filter(rng.normal(size=(3, *_SHAPE)), (0, 2, 2), mode="wrap")
            # TV is bounded by zero, so the darkest texture must lie above that.
            levels = _LEVELS + 4 * stds[0]
            truth = levels[labels] + np.array(stds)[labels] * np.choose(labels, fields / fields.std())
            data = rng.normal(operator.forward(truth), noise)
            white = VBA(GaussMarkovPotts(operator, 3)).fit(data, progress=False)
            fit = VBA(GaussMarkovPotts(operator, 3, correlation="auto")).fit(data, progress=False)
            drawn = refine(fit, progress=False)
            errors.append(
                [rmse(each, truth) for each in (tuned_tv(operator, data, truth), white.mean, fit.mean, drawn.mean)]
            )
            counts.append([wrong_labels(drawn.labels, labels), drawn.label_doubt.sum()])
        row = {"operator": name, "noise": noise, "texture": max(stds)}
        row |= dict(zip(("tuned TV", "white classes", "VBA", "refined"), np.mean(errors, axis=0), strict=True))
        row["VBA beats TV"] = sum(ours < theirs for theirs, _, ours, _ in errors)
        yield row | dict(zip(("wrong labels", "expected"), np.mean(counts, axis=0), strict=True))


def emission(_: Path) -> Iterator[dict[str, Any]]:
    """The counts are those of all measurements, over the image's pixels. Each has a background of one more."""
    for name, per_pixel in _EMISSION:
        operator, errors, counts = _operator(name), [], []
        for seed in SEEDS:
            volume, labels = ellipses(_SHAPE, class_std=0, seed=seed)
            scale = per_pixel * volume.size / float(operator.forward(volume).sum())
            data = np.random.default_rng([seed, 1]).poisson(np.maximum(operator.forward(scale * volume), 0) + 1.0)
            fit = VBA(GaussMarkovPotts(operator, 3, noise="poisson", background=1)).fit(data, progress=False)
            best = tuned_tv(operator, data.astype(float), scale * volume, counts_background=1.0)
            errors.append([rmse(each / scale, volume) for each in (fit.mean, best)])
            counts.append([wrong_labels(fit.labels, labels), fit.label_doubt.sum()])
        labels_row = dict(zip(("wrong labels", "expected"), np.mean(counts, axis=0), strict=True))
        yield {"operator": name, "counts a pixel": per_pixel, **against_tv(errors), **labels_row}
