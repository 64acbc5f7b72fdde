"""A granularity that is left open is lowered where the default would mislead, and only there."""

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive

from benchmarks.gallery import blurred_text, rmse, with_gaps
from benchmarks.tuned_tv import tuned_tv
from gmp_model import Convolution, GaussMarkovPotts, Identity, ResultWarning
from gmp_model.phantoms import ellipses
from gmp_model.scans.simulation import gaussian_psf, simulate_scan
from inference import VBA, Gibbs
from validation import cases

BLUR = Convolution((32, 32), gaussian_psf(1, (32, 32)))


@pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
def test_a_faint_inclusion_does_not_collapse_into_spikes(tmp_path):
    model = GaussMarkovPotts(BLUR, 3, photons=50)
    _, counts = simulate_scan(BLUR, photons=50, num_inclusions=4, seed=201)
    assert VBA(model.with_defaults(counts)).fit(counts).class_means.max() > 3
    fit = VBA(model).fit(counts, checkpoint=tmp_path / "state.npz")
    assert fit.class_means.max() == pytest.approx(1, abs=0.25)
    assert fit.attrs["learned_granularity"]["value"] == fit.model.granularity < model.lattice.default_granularity
    resumed = VBA(model).fit(counts, checkpoint=tmp_path / "state.npz", resume=True)
    np.testing.assert_allclose(resumed.mean, fit.mean, atol=0.01)


@pytest.mark.study
def test_text_beats_tuned_total_variation_and_gibbs_expects_its_errors():
    model, data, truth = blurred_text(100)
    theirs = tuned_tv(model.operator, data, truth.volume)
    fit, drawn = VBA(model).fit(data), Gibbs(model).fit(data, num_chains=2, num_draws=400)
    assert rmse(fit.mean, truth.volume) < rmse(theirs, truth.volume)
    assert drawn.model.granularity == fit.model.granularity
    assert 0.5 < drawn.label_doubt.sum() / np.sum(drawn.labels != truth.labels) < 2


@pytest.mark.study
def test_inpainting_beats_tuned_total_variation_and_expects_its_errors():
    model, data, truth = with_gaps(100, noise=0.1)
    fit = VBA(model).fit(data)
    assert rmse(fit.mean, truth.volume) < rmse(tuned_tv(model.operator, data, truth.volume), truth.volume)
    assert 0.5 < fit.label_doubt.sum() / np.sum(fit.labels != truth.labels) < 2


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
def test_draws_under_a_wide_blur_keep_the_small_parts():
    truth, blur = ellipses((48, 48), num_inclusions=5, seed=6), Convolution.gaussian((48, 48), 2.2, 7)
    data, model = np.random.default_rng(0).normal(blur.forward(truth.volume), 0.04), GaussMarkovPotts(blur, 3)
    fixed, left_open = (
        Gibbs(each).fit(data, num_chains=2, num_draws=300) for each in (model.with_defaults(data), model)
    )
    np.testing.assert_allclose(left_open.class_means, [0, 0.5, 1], atol=0.2)
    assert rmse(left_open.mean, truth.volume) < rmse(fixed.mean, truth.volume)


def test_clear_smooth_regions_keep_the_default():
    case, sweeps = cases.denoising(64), []
    fit = VBA(case.model).fit(case.data, callback=sweeps.append)
    assert fit.model.granularity == case.model.lattice.default_granularity and len(sweeps) == fit.free_energy.size


def test_predictive_warns_unless_it_is_given_the_labels(recwarn):
    model, key = (
        GaussMarkovPotts(Identity((3, 3)), 2, class_means=[0, 1], class_stds=0.1, noise_std=1),
        jax.random.key(0),
    )
    Predictive(model, {"labels": np.zeros((1, 3, 3), int)})(key)
    model.simulate()
    assert not recwarn
    with pytest.warns(ResultWarning, match="without the Potts prior"):
        Predictive(model, num_samples=1)(key)
