"""Geweke's test: sweeping, then redrawing the data, must keep the model's own joint distribution."""

import itertools
from functools import cache

import jax
import numpy as np
import numpyro
import pytest

from gmp_model import GaussMarkovPotts, Identity, MatrixOperator, Priors
from inference.core.problem import pose
from inference.gibbs import sweep
from inference.gibbs.relabel import NO_PIVOT
from inference.gibbs.target import Chain, build_target
from inference.gibbs.warmup import NO_VOXELS
from inference.results.diagnostics import mcse_mean

SHAPE = (2, 2)
MATRIX = np.random.default_rng(0).uniform(-0.3, 1, (5, 4))
PRIORS = {
    "mean_loc": 0.3,
    "mean_std": 0.7,
    "class_shape": 4,
    "class_rate": 1,
    "noise_shape": 4,
    "noise_rate": 2,
}
VARIANTS = {
    "student": {"noise_weights": [1, 2, 0.5, 1, 3]},
    "shared": {"noise": "shared", "class_means": [0, None], "class_stds": [None, 0.4]},
    "fixed rate": {"priors": Priors(**PRIORS), "class_weights": [1, 2], "neighbourhood": "faces"},
    "denoising": {"operator": Identity(SHAPE)},
}
# Of about 20 z-scores a variant, one passes 4 by chance less than once in 500 seeds.
LIMIT = 4


@cache
def posed_variant(name):
    model = GaussMarkovPotts(
        MatrixOperator(MATRIX, SHAPE), 2, granularity=0.5, priors=Priors(**PRIORS, noise_rate_shape=5)
    ).replace(**VARIANTS[name])
    mask = np.arange(np.prod(model.operator.data_shape)).reshape(model.operator.data_shape) != 1
    return pose(model, np.arange(mask.size).reshape(mask.shape), mask)


def statistics(labels, volume, means, stds, noise_precisions, rate, residuals):
    """Functions of a state that do not depend on the classes' names."""
    own_means, own_stds = (np.take_along_axis(values, labels, 1) for values in (means, stds))
    plain = [
        labels[:, 0] == labels[:, 1],
        labels[:, 0] == labels[:, 3],
        np.log(noise_precisions[:, 0] * rate),
        (volume[:, 0] - own_means[:, 0]) / own_stds[:, 0],
        residuals[:, 0] * np.sqrt(noise_precisions[:, 0]),
        volume[:, 0],
        own_means[:, 0],
        np.log(own_stds[:, 0]),
        np.log(noise_precisions[:, 0]),
        np.log(noise_precisions[:, -1]),
        np.log(rate),
    ]
    return np.stack(plain + [values**2 for values in plain[3:]], axis=1)


@cache
def from_the_model(name, count=100_000):
    """Independent draws through the NumPyro model, with exact Potts labels."""
    model, mask = posed_variant(name).model, ~np.isnan(posed_variant(name).data)
    labellings = np.array(list(itertools.product(range(2), repeat=4))).reshape(-1, *SHAPE)
    odds = model.class_weights[labellings].prod(axis=(1, 2))
    odds *= np.exp(model.granularity * np.asarray(model.lattice.agreement(labellings)))
    labels = np.random.default_rng(1).choice(labellings, count, p=odds / odds.sum())

    def draw(key, labels):
        seeded = numpyro.handlers.substitute(numpyro.handlers.seed(model, key), {"labels": labels})
        return {name: site["value"] for name, site in numpyro.handlers.trace(seeded).get_trace(None, mask).items()}

    sites = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), count), labels)
    flat = {name: np.asarray(values).reshape(count, -1) for name, values in sites.items() if values.size}
    residuals = flat["data"] - flat["volume"] @ model.operator.to_sparse().T
    rate = flat.get("noise_rate", np.full((count, 1), PRIORS["noise_rate"]))[:, 0]
    parts = (flat[name] for name in ("labels", "volume", "class_means", "class_stds", "noise_precision"))
    return statistics(*parts, rate, residuals)


def from_the_sampler(name, advance, count):
    problem, units, model, _ = posed_variant(name)
    target, rng = build_target(problem), np.random.default_rng(2)
    matrix = model.operator.to_sparse().toarray() * float(problem.gain)
    means, precisions = (
        np.nan_to_num(np.array(known, float), nan=1) for known in (problem.known_means, problem.known_precisions)
    )
    rate = np.array([target.noise_rate])
    chain = Chain(np.zeros(4, np.uint8), np.zeros(4), means, precisions, np.ones(len(matrix)), rate)
    record, states = sweep.Record.empty(chain, 1), []
    for _ in range(count):
        noise = rng.standard_normal(len(matrix)) / np.sqrt(np.maximum(target.weights, 1e-9) * chain.noise_precisions)
        target.data[:] = matrix @ chain.volume + noise
        advance(target, chain, record, NO_PIVOT, NO_VOXELS, rng)
        states.append([*(part.copy() for part in chain), target.data - matrix @ chain.volume])
    labels, volume, means, precisions, noise, rate, residuals = map(np.array, zip(*states[200:], strict=True))
    return statistics(
        labels.astype(int),
        units.volume * volume,
        units.volume * means,
        units.volume / np.sqrt(precisions),
        noise / units.noise**2,
        rate[:, 0] * units.noise**2,
        units.data * residuals,
    )


def worst_score(name, advance, count):
    expected, found = from_the_model(name), from_the_sampler(name, advance, count)
    error = np.hypot(mcse_mean(found[None]), expected.std(axis=0) / np.sqrt(len(expected)))
    return np.max(np.abs(found.mean(axis=0) - expected.mean(axis=0)) / (error + 1e-5))


@pytest.mark.parametrize("name", VARIANTS)
def test_a_sweep_keeps_the_joint_distribution(name):
    assert worst_score(name, sweep.advance, 15_000) < LIMIT


@pytest.mark.parametrize(
    ("name", "move", "fault"),
    [
        (
            "student",
            "draw_voxels",
            lambda t: {"couplings": t.couplings._replace(values=2 * t.couplings.values)},
        ),
        ("student", "draw_classes", lambda t: {"class_shape": t.class_shape + 1}),
        ("student", "draw_noise", lambda t: {"noise_shape": t.noise_shape + 0.5}),
        ("student", "move_classes_with_voxels", lambda t: {"mean_variance": t.mean_variance * 2}),
        ("denoising", "trade_variances", lambda t: {"class_shape": t.class_shape + 2}),
    ],
)
def test_a_broken_conditional_is_caught(name, move, fault, monkeypatch):
    right = getattr(sweep, move)
    monkeypatch.setattr(sweep, move, lambda target, *rest: right(target._replace(**fault(target)), *rest))
    assert worst_score(name, sweep.advance.py_func, 6_000) > LIMIT
