"""Refinement against Gibbs, exact answers and known truths."""

import numpy as np
import pytest
from scipy.ndimage import binary_dilation

from gmp_model import GaussMarkovPotts, Identity, InputError, ResultWarning
from gmp_model.phantoms import ellipses
from gmp_model.scans import read_scan
from inference import VBA, Gibbs, load, refine
from inference.refinement import rounds
from inference.scan_fit import fit_scan
from validation import cases, compare, exact_posterior


@pytest.fixture(scope="module")
def sparse():
    case = cases.ct("B", 64, snr_db=26)
    return case, VBA(case.model).fit(case.data)


def test_error_bars_match_gibbs_where_vba_is_overconfident(sparse):
    case, fit = sparse
    reference = Gibbs(fit.model).fit(case.data, num_draws=1000)
    before, after = compare(fit, reference), compare(refine(fit, case.data), reference)
    assert before.doubtful.sd_ratio < 0.8
    assert 0.85 < after.doubtful.sd_ratio < 1.2 and 0.85 < after.rest.sd_ratio < 1.2
    assert after.overall.mean_error < 0.3
    for name, figures in after.parameters.items():
        assert abs(figures.error) < 1.5 and 0.6 < figures.sd_ratio < 1.5, name


def test_denoising_is_exact_up_to_sampling():
    model = GaussMarkovPotts(Identity((3, 4)), 2, granularity=0.4, class_means=[0, 1], class_stds=0.1, noise_std=0.5)
    data = 0.5 + 0.15 * np.random.default_rng(0).normal(size=(3, 4))
    fit = VBA(model).fit(data)
    runs = np.array([refine(fit, partial_volume=False, seed=seed).label_probabilities for seed in range(12)])
    exact = exact_posterior(model, data).label_probabilities
    assert (np.abs(runs.mean(axis=0) - exact) < 5 * runs.std(axis=0) / np.sqrt(12) + 1e-3).all()
    assert np.abs(fit.label_probabilities - exact).max() > 0.05


def test_a_cut_edge_gains_no_skin_of_the_middle_class(sparse):
    operator = sparse[0].model.operator
    fine = ellipses((320, 320), levels=(0, 1, 0.5), class_std=0.1, num_inclusions=5)
    clean = np.asarray(operator.replace(shape=(320, 320), voxel_size=0.2).forward(fine.volume))
    fit = VBA(sparse[0].model).fit(clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape))
    refined, truth = refine(fit), fine.coarsened(5)
    elsewhere = ~binary_dilation(truth.labels == 2, iterations=2)
    assert np.sum(fit.labels[elsewhere] == 1) > 40
    assert np.sum(refined.labels[elsewhere] == 1) <= 3 and refined.settings["partial_volume"]
    lower, upper = refined.interval(0.95)
    edge = binary_dilation(truth.labels == 0) & binary_dilation(truth.labels == 1)
    assert np.mean(((lower <= truth.volume) & (truth.volume <= upper))[edge]) > 0.9
    least, most = refined.volume_fraction_interval(0.95)
    assert least[0] < np.mean(fine.labels == 0) < most[0] < least[0] + 0.02


def test_small_inclusions_survive_under_a_blur():
    case = cases.deconvolution(64)
    fit = VBA(case.model).fit(case.data)
    refined = refine(fit)
    errors = [np.sqrt(np.mean((each.mean - case.truth.volume) ** 2)) for each in (fit, refined)]
    assert errors[1] < 1.1 * errors[0] and not refined.settings["partial_volume"]


def test_a_loaded_result_refines_in_any_units(sparse, tmp_path):
    case, fit = sparse
    VBA(case.model).fit(1e-6 * case.data).save(tmp_path / "fit.nc")
    refine(load(tmp_path / "fit.nc")).save(tmp_path / "refined.nc")
    small, plain = load(tmp_path / "refined.nc"), refine(fit)
    assert np.median(1e6 * small.std / plain.std) == pytest.approx(1, abs=0.1)
    assert np.mean(small.labels != plain.labels) < 0.005


@pytest.mark.parametrize("factor", [np.nan, 50.0])
def test_a_refinement_that_goes_astray_gives_vba_back(sparse, monkeypatch, factor):
    def astray(*arguments):
        beliefs = propagate(*arguments)
        return beliefs._replace(cavity=beliefs.cavity._replace(mean=factor * beliefs.cavity.mean))

    propagate = rounds.propagate
    monkeypatch.setattr(rounds, "propagate", astray)
    with pytest.warns(ResultWarning, match="abandoned"):
        result = refine(sparse[1])
    np.testing.assert_array_equal(result.mean, sparse[1].mean)
    assert "abandoned" in result.stop_reason


def test_other_data_are_refused(sparse):
    with pytest.raises(InputError, match="not the data"):
        refine(sparse[1], sparse[0].data[::-1])


@pytest.mark.study
def test_a_real_scan_with_little_noise_is_refined(measured_data):
    fit = fit_scan(read_scan(measured_data / "tooth" / "tooth.h5", rows="0:1"), 3)
    refined = refine(fit, partial_volume=True)
    assert refined.engine == "Refined VBA" and np.mean(refined.labels == fit.labels) > 0.99
