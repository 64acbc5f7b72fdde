"""The NumPyro model, against densities written out with SciPy and against enumeration."""

import itertools
import subprocess
import sys

import numpy as np
import numpyro
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from gmp_model import GaussMarkovPotts, Identity, InputError, MatrixOperator, Priors
from gmp_model.potts import Lattice

PRIORS = Priors(mean_loc=0.3, mean_std=2, class_shape=2, class_rate=0.1, noise_shape=3, noise_rate=0.5)


def agreement(labels, neighbourhood):
    total = 0.0
    for a, b in itertools.combinations(np.ndindex(labels.shape), 2):
        step = np.abs(np.subtract(a, b))
        if step.max() == 1 and (neighbourhood == "full" or step.sum() == 1) and labels[a] == labels[b]:
            total += 1 / np.sqrt(step.sum())
    return total


@pytest.mark.parametrize("neighbourhood", ["full", "faces"])
@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 2)])
def test_log_density_is_the_hierarchy(shape, neighbourhood):
    rng = np.random.default_rng(0)
    matrix, data, volume = rng.normal(size=(5, 12)), rng.normal(size=5), rng.normal(size=shape)
    labels = rng.integers(2, size=shape)
    means = rng.normal(size=2)
    precisions = rng.gamma(2, size=2)
    noise = rng.gamma(2, size=5)
    model = GaussMarkovPotts(
        MatrixOperator(matrix, shape),
        2,
        granularity=0.7,
        neighbourhood=neighbourhood,
        class_weights=[1, 3],
        priors=PRIORS,
    )
    sites = {"inferred_class_means": means, "inferred_class_precisions": precisions, "noise_precision": noise}
    expected = [
        stats.norm(0.3, 2).logpdf(means),
        stats.gamma(2, scale=10).logpdf(precisions),
        stats.gamma(3, scale=2).logpdf(noise),
        np.log([0.25, 0.75])[labels],
        0.7 * agreement(labels, neighbourhood),
        stats.norm(means[labels], precisions[labels] ** -0.5).logpdf(volume),
        stats.norm(matrix @ volume.ravel(), noise**-0.5).logpdf(data),
    ]
    actual, _ = log_density(model, (data,), {}, sites | {"labels": labels, "volume": volume})
    assert actual == pytest.approx(sum(map(np.sum, expected)), rel=1e-5)


def test_label_draws_follow_the_potts_distribution():
    fields = np.array(list(itertools.product(range(2), repeat=6))).reshape(-1, 2, 3)
    weights = np.array([0.4, 0.6])
    exact = np.array([weights[field].prod() * np.exp(0.5 * agreement(field, "full")) for field in fields])
    rng, lattice = np.random.default_rng(0), Lattice((2, 3))
    draws = [lattice.sample(rng, 0.5, weights, 8).ravel() @ 2 ** np.arange(5, -1, -1) for _ in range(1500)]
    assert stats.chisquare(np.bincount(draws, minlength=64), 1500 * exact / exact.sum()).pvalue > 1e-3


def test_simulate_draws_a_potts_field_and_its_data():
    known = {"class_means": [0, 1], "class_stds": 0.1, "noise_std": 0.3, "neighbourhood": "faces"}
    draw = GaussMarkovPotts(Identity((64, 64)), 2, granularity=0.6, **known).simulate(0)
    # Onsager's nearest-neighbour correlation at a coupling of 0.3 is 0.3522.
    assert np.mean(draw.labels[1:] == draw.labels[:-1]) == pytest.approx((1 + 0.3522) / 2, abs=0.03)
    assert np.std(draw.volume - draw.labels) == pytest.approx(0.1, rel=0.05)
    assert np.std(draw.data - draw.volume) == pytest.approx(0.3, rel=0.05)


def test_default_priors_follow_the_units():
    model, data = GaussMarkovPotts(Identity((5, 5)), 2), np.random.default_rng(0).random((5, 5))
    small, large = (model.with_defaults(scale * data).priors for scale in (1, 1e6))
    assert large.mean_std == pytest.approx(1e6 * small.mean_std, rel=1e-4)
    assert large.class_rate == pytest.approx(1e12 * small.class_rate, rel=1e-4)
    assert large.noise_rate == pytest.approx(1e12 * small.noise_rate, rel=1e-4)


def test_the_model_renders():
    graph = numpyro.render_model(GaussMarkovPotts(Identity((2, 2)), 2), (np.eye(2),))
    assert "labels -> volume" in graph.source and "volume -> data" in graph.source


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_classes": 0}, "at least 1"),
        ({"granularity": -1}, "granularity"),
        ({"neighbourhood": "all"}, "'full' or 'faces'"),
        ({"class_means": [0, 1, 2]}, "2 finite numbers"),
        ({"class_stds": [0, 1]}, "above zero"),
        ({"noise_std": float("nan")}, "noise_std"),
        ({"noise_weights": np.ones(7)}, "broadcast"),
        ({"operator": np.eye(4)}, "MatrixOperator"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        GaussMarkovPotts(**{"operator": Identity((2, 2)), "num_classes": 2} | options)


def test_importing_changes_no_jax_setting_and_starts_no_backend():
    code = """
import jax
before = dict(jax.config.values)
import gmp_model, gmp_model.scans, inference, validation, gmp_cli.main
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)
assert jax.device_count() == 2
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
