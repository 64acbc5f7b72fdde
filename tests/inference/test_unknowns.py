"""Sites of a user's own model, against sums over all labellings and quadrature."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

from gmp_cli.experiments.jobs import build_job
from gmp_model import Convolution, GaussMarkovPotts, Identity, InputError, MatrixOperator, Priors
from inference import JMAP, VBA, Gibbs, load, log_evidence
from inference.results.diagnostics import mcse_mean

MIXING = np.random.default_rng(0).normal(size=(6, 3))
SIGNAL = np.array([2.1, -0.4, 2.6, 1.9, 0.3, 3.2])


def mixed(data):
    """An operator's entries, a prior's scale and a class sd are all sampled."""
    leak, spread, width = numpyro.sample("scales", dist.LogNormal(-0.5, 0.5).expand([3]).to_event(1))
    operator = MatrixOperator(np.tile(np.eye(3), (2, 1)) + leak * MIXING, (3,))
    settings = {"class_stds": width, "noise_std": 0.5, "class_means": [0, None], "granularity": 0.5}
    GaussMarkovPotts(operator, 2, priors=Priors(mean_loc=1, mean_std=spread), **settings)(data)


@pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
def test_gibbs_agrees_with_a_sum_over_all_labellings():
    """Given the scales and the labels, the data are normal. Draws from the prior are weighted by that density."""
    scales = np.random.default_rng(1).lognormal(-0.5, 0.5, (20_000, 3))
    leak, spread, width = scales.T[..., None, None]
    matrices, terms = np.tile(np.eye(3), (2, 1)) + leak * MIXING, []
    for labels in map(np.array, itertools.product([0, 1], repeat=3)):
        of_volume = spread**2 * np.outer(labels, labels) + width**2 * np.eye(3)
        covariances, errors = matrices @ of_volume @ matrices.mT + 0.25 * np.eye(6), SIGNAL - matrices @ labels
        squares = np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], axis=1)
        terms.append(0.5 * np.sum(np.diff(labels) == 0) - (squares + np.linalg.slogdet(covariances)[1]) / 2)
    weights = np.exp(logsumexp(terms, axis=0) - logsumexp(terms))
    expected = weights @ np.log(scales)
    own_error = np.sqrt(weights**2 @ (np.log(scales) - expected) ** 2)

    draws = np.log(Gibbs(mixed).fit(SIGNAL, num_chains=2, num_draws=1500).groups["posterior"]["scales"].values)
    errors = np.hypot(mcse_mean(draws), own_error)
    assert (np.abs(draws.mean(axis=(0, 1)) - expected) < 4 * errors).all()
    # The data move the scales by more than this test could miss.
    assert np.abs((expected + 0.5) / errors).max() > 8


def levels(data):
    level, noise = numpyro.sample("level", dist.Normal(1, 1)), numpyro.sample("noise", dist.LogNormal(-1, 1))
    settings = {"class_means": [0, level], "class_stds": 0.1, "noise_std": noise, "granularity": 0}
    GaussMarkovPotts(Identity((12, 12)), 2, **settings)(data)


def test_vba_agrees_with_quadrature_where_the_voxels_are_independent(tmp_path):
    rng = np.random.default_rng(0)
    data = rng.normal(1.3 * rng.integers(2, size=(12, 12)), 0.4)
    level, log_noise = np.meshgrid(np.linspace(0.8, 1.8, 101), np.linspace(-1.5, -0.4, 111))
    std = np.hypot(0.1, np.exp(log_noise))[..., None]
    each = (stats.norm.pdf(data.ravel(), 0, std) + stats.norm.pdf(data.ravel(), level[..., None], std)) / 2
    joint = np.log(each).sum(axis=-1) + stats.norm.logpdf(level, 1) + stats.norm.logpdf(log_noise, -1)
    weights = np.exp(joint - logsumexp(joint))

    energies = []
    VBA(levels).fit(data, callback=lambda sweep: energies.append(sweep.free_energy)).save(tmp_path / "fit.nc")
    fit = load(tmp_path / "fit.nc")
    assert (np.diff(energies) > -1e-3).all() and "level: 1." in fit.summary()
    assert log_evidence(fit) == pytest.approx(logsumexp(joint) + 2 * np.log(0.01), abs=0.15)
    draws = fit.groups["posterior"]
    for found, grid in ((draws["class_means"].values[..., 1], level), (np.log(draws["noise"].values), log_noise)):
        mean = np.sum(weights * grid)
        std = np.sqrt(np.sum(weights * (grid - mean) ** 2))
        assert found.mean() == pytest.approx(mean, abs=0.3 * std) and found.std() == pytest.approx(std, rel=0.15)

    values = fit.site_values()
    own = stats.norm.logpdf(values["level"], 1) + stats.lognorm.logpdf(values["noise"], 1, scale=np.exp(-1))
    whole, inner = (float(log_density(model, (data,), {}, values)[0]) for model in (levels, fit.model))
    assert whole == pytest.approx(inner + own, abs=1e-2)


def test_an_experiment_infers_the_width_of_a_blur():
    operator = {"type": "blur", "sigma": 1.0, "sigma_range": [0.7, 2.3]}
    phantom = {"shape": [32, 32], "num_inclusions": 2, "snr_db": 25}
    fit, scores = build_job(
        {"phantom": phantom, "operator": operator, "model": {"classes": 3}, "engine": {}}, ["blur"]
    )()
    widths = fit.groups["posterior"]["sigma"].values
    assert abs(widths.mean() - 1) < 4 * widths.std() < 0.15 and scores["wrong_labels"] < 0.02


def drawing(prior, build):
    return lambda data: build(numpyro.sample("own", prior))(data)


def blurred(width, **settings):
    return GaussMarkovPotts(Convolution.gaussian((6,), width, 2), 2, **settings)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (drawing(dist.Poisson(2), lambda own: blurred(1 + own)), "discrete"),
        (drawing(dist.LogNormal(), lambda own: blurred(1, granularity=own)), "normaliser"),
        (drawing(dist.LogNormal(), lambda own: blurred(np.sqrt(own))), "jax.numpy"),
        (drawing(dist.LogNormal(), lambda own: blurred(1, noise_weights=own * jnp.ones(6))), "cannot be a traced"),
        (drawing(dist.LogNormal(), lambda own: blurred(own, correlation=0.5)), "with a correlation"),
    ],
)
def test_what_cannot_be_inferred_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        VBA(model).fit(SIGNAL)


@pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
def test_other_engines_refuse_a_site_unless_it_is_fixed():
    model = drawing(dist.LogNormal(), blurred)
    with pytest.raises(InputError, match=r"'own'.*Gibbs\.fit"):
        JMAP(model).fit(SIGNAL)
    fixed = JMAP(handlers.condition(model, {"own": 0.8})).fit(SIGNAL)
    np.testing.assert_allclose(fixed.model.operator.psf, blurred(0.8).operator.psf)
