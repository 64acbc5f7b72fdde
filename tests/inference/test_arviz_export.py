"""Runs under ArviZ 0.23 and, by `make test-arviz1`, under 1.x."""

import os
import subprocess
import sys

import arviz as az
import matplotlib
import numpy as np
import pytest
from scipy import integrate, stats

from gmp_model import GaussMarkovPotts, InputError, ParallelBeam, Priors
from gmp_model.phantoms import ellipses
from inference import VBA, Gibbs, load
from inference.results import diagnostics

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
matplotlib.use("agg")

OPERATOR = ParallelBeam((10, 12), angles_deg=np.arange(0, 180, 20), num_columns=16)
MODEL = GaussMarkovPotts(OPERATOR, 3, granularity=0.4, class_stds=0.05, noise_weights=np.linspace(0.5, 2, 16))
DATA = np.asarray(OPERATOR.forward(ellipses((10, 12)).volume)) + np.random.default_rng(0).normal(0, 0.3, (9, 16))


@pytest.fixture(scope="module")
def fits():
    return {"VBA": VBA(MODEL).fit(DATA), "Gibbs": Gibbs(MODEL).fit(DATA, num_draws=300, num_voxel_draws=100)}


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("engine", ["VBA", "Gibbs"])
def test_arviz_reads_a_loaded_result(fits, engine, masked, tmp_path):
    data = np.where(np.arange(16) == 3, np.nan, DATA) if masked else DATA
    fits[engine].replace(data=data).save(tmp_path / "result.nc")
    tree = load(tmp_path / "result.nc").to_arviz(posterior_predictive=True, log_likelihood=True, num_draws=100)

    assert tree.posterior["volume"].dims == tree.posterior["labels"].dims == ("chain", "draw", "y", "x")
    assert tree.posterior.attrs["sampling"] == {"VBA": "independent", "Gibbs": "mcmc"}[engine]
    assert {"VBA": "free_energy", "Gibbs": "lp"}[engine] in tree.sample_stats
    assert tree.observed_data["data"].dims == (("measurement",) if masked else ("view", "column"))
    assert tree.observed_data["data"].size == np.isfinite(data).sum()

    summary = az.summary(tree, var_names=["class_means"], round_to="none")
    np.testing.assert_allclose(summary["mean"], fits[engine].class_means, atol=0.03)
    assert np.isnan(summary["r_hat"].astype(float)).all() == (engine == "VBA")
    loo = az.loo(tree)
    # Gaussian noise of sd 0.3 has a mean log density of -0.2.
    assert -0.7 < (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) / np.isfinite(data).sum() < 0
    if masked:
        az.plot_trace(tree, var_names=["noise_std"])
    predictive_plot = az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist
    predictive_plot(tree)
    matplotlib.pyplot.close("all")


def test_vba_draws_keep_the_value_coupled_to_the_label(fits):
    fit = fits["VBA"]
    draws = fit.to_arviz().posterior
    labels, volumes = draws["labels"].values[0], draws["volume"].values[0]
    assert fit.label_doubt.max() > 0.05
    shares = np.mean(labels[..., None] == np.arange(3), axis=0)
    np.testing.assert_allclose(shares, fit.label_probabilities, atol=4 * 0.5 / np.sqrt(len(labels)))
    y, x = np.indices(fit.mean.shape)
    scores = (volumes - fit.conditional_means[y, x, labels]) / fit.conditional_stds[y, x, labels]
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-3


def test_chains_are_whole_without_voxels_and_in_step_with_them(fits):
    assert fits["Gibbs"].to_arviz(voxels=False).posterior.sizes["draw"] == 300
    draws = fits["Gibbs"].to_arviz().posterior
    assert draws.sizes["draw"] == 100
    np.testing.assert_allclose((draws["labels"] == 1).mean(("y", "x")), draws["volume_fractions"].sel(material=1))


@pytest.mark.parametrize("noise", ["learned rate", "fixed rate", "shared"])
def test_log_likelihood_and_replicates_follow_the_models_noise(fits, noise):
    options = {"shared": {"noise": "shared"}, "fixed rate": {"priors": Priors(noise_shape=5, noise_rate=0.4)}}
    fit = Gibbs(MODEL.replace(**options.get(noise, {}))).fit(DATA, num_draws=20, num_chains=2)
    tree = fit.to_arviz(posterior_predictive=True, log_likelihood=True)
    draw = tree.posterior.isel(chain=1, draw=5)
    variance = float(draw["noise_std"]) ** 2
    projection = np.asarray(OPERATOR.forward(draw["volume"].values))
    # Precisions from Gamma(5, rate) make noise of variance rate / 4.
    rate = 0.4 if noise == "fixed rate" else 4 * variance

    def density(precision):
        return stats.norm.pdf(DATA[2, 15], projection[2, 15], (2 * precision) ** -0.5)

    mixed, _ = integrate.quad(lambda value: density(value) * stats.gamma.pdf(value, 5, scale=1 / rate), 0, 500)
    expected = density(1 / variance) if noise == "shared" else mixed
    assert tree.log_likelihood["data"].values[1, 5, 2, 15] == pytest.approx(np.log(expected), abs=1e-4)

    projections = [[OPERATOR.forward(volume) for volume in chain] for chain in tree.posterior["volume"].values]
    squares = (tree.posterior_predictive["data"].values - projections) ** 2 * MODEL.noise_weights
    assert squares.mean() == pytest.approx(0.1 if noise == "fixed rate" else fit.noise_std**2, rel=0.1)


def test_a_slab_of_a_result_has_draws_but_cannot_predict(fits):
    mixture = "label_probabilities", "conditional_means", "conditional_stds"
    slab = fits["VBA"].replace(**{name: getattr(fits["VBA"], name)[2:6] for name in mixture})
    assert slab.to_arviz().posterior["volume"].shape[2] == 4
    with pytest.raises(InputError, match="One slab"):
        slab.to_arviz(log_likelihood=True)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(diagnostics.r_hat, az.rhat), (diagnostics.ess_bulk, az.ess), (diagnostics.mcse_mean, az.mcse)],
)
def test_vectorised_diagnostics_are_arvizs(ours, theirs):
    noise = np.random.default_rng(0).standard_normal((4, 201))
    smooth = noise + np.roll(noise, 1, axis=1) + np.roll(noise, 2, axis=1)
    series = [noise, smooth, noise.cumsum(axis=1), noise * [[1], [1], [1], [3]], np.round(smooth)]
    expected = [np.asarray(theirs(draws)).item() for draws in series]
    np.testing.assert_allclose(ours(np.stack(series, axis=-1)), expected, rtol=0.01)


def test_a_constant_has_no_r_hat_and_no_error():
    constant = np.ones((4, 50, 1))
    assert np.isnan([diagnostics.r_hat(constant), diagnostics.ess_bulk(constant)]).all()
    assert diagnostics.mcse_mean(constant) == 0


def test_a_cache_that_cannot_be_written_does_not_stop_the_export(tmp_path):
    (blocked := tmp_path / "a file").touch()
    VBA(MODEL).fit(DATA).save(tmp_path / "result.nc")
    program = "import inference, os; print(inference.load('result.nc').to_arviz().posterior.class_means.shape[-1])"
    printed = subprocess.check_output(
        [sys.executable, "-c", f"{program}; print(os.environ['XDG_CACHE_HOME'])"],
        cwd=tmp_path,
        env=os.environ | {"XDG_CACHE_HOME": str(blocked)},
        text=True,
    )
    assert printed.splitlines() == ["3", str(blocked)]
