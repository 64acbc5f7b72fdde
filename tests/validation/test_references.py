import itertools

import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

from gmp_model import GaussMarkovPotts, Identity, InputError, MatrixOperator, Priors
from inference import VBA, Gibbs
from inference.results.diagnostics import mcse_mean
from validation import compare, exact_posterior, stock_posterior

MATRIX = np.random.default_rng(0).uniform(-0.2, 1, (6, 4))
DATA = MATRIX @ [0, 0.2, 1, 0.8] + 0.4 * np.random.default_rng(1).standard_normal(6)
MODEL = GaussMarkovPotts(MatrixOperator(MATRIX, (2, 2)), 2, granularity=0.4)
KNOWN = MODEL.replace(class_means=[0, 1], class_stds=[0.3, 0.5], noise_std=0.4, class_weights=[2, 1])


def test_enumeration_matches_the_models_log_density():
    """At any volume, p(z, g) = p(z, f, g) / p(f | z, g); here p(f | z, g) is worked out in data space."""
    weights, used = np.linspace(0.5, 2, 6), np.arange(6) != 2
    model = KNOWN.replace(noise_weights=weights)
    labellings = np.array(list(itertools.product(range(2), repeat=4)))
    log_joint, log_prior, means, squares = [], [], [], []
    for labels in labellings:
        mean = model.class_means[labels]
        prior = np.diag(model.class_stds[labels] ** 2)
        matrix = MATRIX[used]
        gain = prior @ matrix.T @ np.linalg.inv(matrix @ prior @ matrix.T + np.diag(0.4**2 / weights[used]))
        mean = mean + gain @ (DATA[used] - matrix @ mean)
        covariance = prior - gain @ matrix @ prior
        sites = {"labels": labels.reshape(2, 2), "volume": mean.reshape(2, 2)}
        total, trace = log_density(model, (DATA, used), {}, sites)
        log_joint.append(float(total) - stats.multivariate_normal.logpdf(mean, mean, covariance))
        log_prior.append(sum(trace[name]["fn"].log_prob(trace[name]["value"]).sum() for name in ("labels", "potts")))
        means.append(mean)
        squares.append(mean**2 + np.diag(covariance))
    shares = np.exp(log_joint - logsumexp(log_joint))

    exact = exact_posterior(model, DATA, mask=used)
    assert exact.attrs["log_evidence"] == pytest.approx(logsumexp(log_joint) - logsumexp(log_prior), abs=1e-4)
    np.testing.assert_allclose(exact.mean.ravel(), shares @ means, atol=1e-5)
    np.testing.assert_allclose(exact.std.ravel() ** 2, shares @ squares - (shares @ means) ** 2, atol=1e-5)
    np.testing.assert_allclose(exact.label_probabilities[..., 1].ravel(), shares @ labellings, atol=1e-5)
    volumes = exact.to_arviz().posterior["volume"].values
    assert (np.abs(volumes.mean(axis=(0, 1)) - exact.mean) < 4 * exact.std / np.sqrt(1000)).all()


def assert_within_monte_carlo_error(first, second):
    """Of two arrays of (chain, draw, ...) draws."""
    means, errors = zip(*((side.mean(axis=(0, 1)), mcse_mean(side)) for side in (first, second)), strict=True)
    assert (np.abs(means[0] - means[1]) <= 4 * np.hypot(*errors) + 1e-6).all()


def test_stock_sampler_agrees_with_enumeration():
    exact = exact_posterior(KNOWN, DATA)
    stock = stock_posterior(KNOWN, DATA, num_draws=1000, num_warmup=300)
    assert stock.converged
    volumes, labels = (stock.groups["voxel_draws"][name].values for name in ("volume", "labels"))
    expected = exact.mean, exact.std**2, exact.label_probabilities[..., 1]
    for draws, value in zip((volumes, (volumes - exact.mean) ** 2, labels), expected, strict=True):
        assert (np.abs(draws.mean(axis=(0, 1)) - value) < 4 * mcse_mean(draws)).all()
    assert compare(stock, exact).overall.mean_error_mcse < 2.5


@pytest.mark.study
@pytest.mark.parametrize("noise", ["per_measurement", "shared"])
def test_gibbs_and_the_stock_sampler_agree_when_everything_is_inferred(noise):
    priors = Priors(
        mean_loc=0.5,
        mean_std=0.6,
        class_shape=4,
        class_rate=0.8,
        noise_shape=4,
        noise_rate=0.8,
        noise_rate_shape=4,
    )
    model, mask = MODEL.replace(priors=priors, noise=noise), np.arange(6) != 2
    gibbs = Gibbs(model).fit(DATA, mask=mask, num_draws=20_000, num_voxel_draws=2000)
    stock = stock_posterior(model, DATA, mask=mask, num_draws=1500, num_warmup=300)
    assert gibbs.converged and stock.converged
    for group in ("posterior", "voxel_draws"):
        for name, draws in gibbs.groups[group].items():
            for power in (1, 2):
                assert_within_monte_carlo_error(draws.values**power, stock.groups[group][name].values ** power)


@pytest.mark.parametrize("seed", range(4))
def test_the_free_energy_is_below_the_evidence(seed):
    model = KNOWN.replace(granularity=0.4 * seed, class_stds=[0.1, 0.2])
    data = model.simulate(seed).data
    exact = exact_posterior(model, data).attrs
    bound = VBA(model).fit(data).free_energy[-1] - exact["log_partition"]
    assert exact["log_evidence"] - 5 < bound < exact["log_evidence"]


def test_vba_is_exact_where_mean_field_is():
    model = KNOWN.replace(operator=Identity((3, 3)), granularity=0)
    data = model.simulate(0).data
    exact, fit = exact_posterior(model, data), VBA(model, tolerance=1e-7).fit(data)
    for name in ("mean", "std", "label_probabilities", "conditional_means", "conditional_stds"):
        np.testing.assert_allclose(getattr(fit, name), getattr(exact, name), atol=1e-3)
    assert exact.attrs["log_partition"] == pytest.approx(0, abs=1e-12)
    assert fit.free_energy[-1] == pytest.approx(exact.attrs["log_evidence"], abs=1e-4)


def test_one_class_is_a_gaussian():
    model = GaussMarkovPotts(Identity((9, 9)), 1, class_means=[1], class_stds=0.3, noise_std=0.4)
    exact = exact_posterior(model, np.full((9, 9), 2.0))
    np.testing.assert_allclose([exact.mean[4, 4], exact.std[4, 4]], [1.36, 0.24])


@pytest.mark.parametrize(
    ("reference", "model", "message"),
    [
        (exact_posterior, MODEL, "known parameters"),
        (exact_posterior, KNOWN.replace(operator=Identity((5, 5))), "too many"),
        (stock_posterior, KNOWN.replace(operator=Identity((11, 11))), "limited to"),
    ],
)
def test_what_a_reference_cannot_do_is_refused(reference, model, message):
    with pytest.raises(InputError, match=message):
        reference(model, np.ones(model.operator.data_shape))
