"""Complex measurements, against NumPy's transform, SciPy's densities and enumeration."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import log_likelihood
from scipy import stats

from gmp_cli.experiments.jobs import build_job
from gmp_model import Fourier, GaussMarkovPotts, InputError, MatrixOperator, ResultWarning, check_operator
from gmp_model.scans.simulation import simulate_scan
from inference import VBA, Gibbs, load
from validation import exact_posterior

OPERATOR = Fourier.random((24, 24), 0.3)
TRUTH, DATA = simulate_scan(OPERATOR, snr_db=30, num_inclusions=2)
MODEL = GaussMarkovPotts(OPERATOR, 3)


def transform_matrix(mask):
    units = np.eye(mask.size).reshape(-1, *mask.shape)
    return np.stack([np.fft.fftn(unit, norm="ortho")[mask] for unit in units], axis=1)


@pytest.fixture(scope="module")
def fit():
    return VBA(MODEL).fit(DATA)


@pytest.mark.parametrize("shape", [(7,), (2, 3, 4)])
def test_the_products_are_those_of_numpys_transform(shape):
    rng = np.random.default_rng(0)
    mask, volume = rng.random(shape) < 0.6, rng.normal(size=shape)
    operator, matrix = Fourier(shape, mask), transform_matrix(mask)
    values = matrix @ volume.ravel()
    found = jax.jit(lambda: (operator.forward(volume), operator.adjoint(values), operator.forward_squared(volume)))()
    for ours, theirs in zip(
        found, (values, (values @ matrix.conj()).real, abs(matrix) ** 2 @ volume.ravel()), strict=True
    ):
        np.testing.assert_allclose(ours.ravel(), theirs, atol=1e-5)
    check_operator(operator)


def test_a_fit_finds_the_labels_and_keeps_complex_values(fit, tmp_path):
    assert np.mean(fit.labels != TRUTH.labels) < 0.01 and (np.diff(fit.free_energy) > -1e-2).all()
    fit.save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.data, DATA)
    np.testing.assert_allclose(loaded.residuals, DATA - loaded.model.operator.forward(fit.mean), atol=1e-4)


def test_numpyro_scores_both_parts(fit):
    values = fit.site_values()
    errors = DATA - np.fft.fftn(values["volume"], norm="ortho")[OPERATOR.mask]
    expected = stats.norm.logpdf([errors.real, errors.imag], 0, values["noise_precision"] ** -0.5).sum(axis=0)
    found = log_likelihood(handlers.condition(fit.model, {"data": DATA}), values, batch_ndims=0)["data"]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_gibbs_agrees_with_enumeration_of_the_stacked_matrix():
    mask, known = np.arange(9).reshape(3, 3) % 2 == 0, {"class_means": [0, 1], "class_stds": 0.1, "noise_std": 0.4}
    model, matrix = GaussMarkovPotts(Fourier((3, 3), mask), 2, granularity=0.3, **known), transform_matrix(mask)
    data = model.simulate(1).data
    stacked = model.replace(operator=MatrixOperator(np.vstack([matrix.real, matrix.imag]), (3, 3)))
    exact = exact_posterior(stacked, np.concatenate([data.real, data.imag]))
    np.testing.assert_allclose(exact_posterior(model, data).mean, exact.mean, atol=1e-5)
    drawn = Gibbs(model).fit(data, num_draws=4000)
    assert (np.abs(drawn.mean - exact.mean) < 5 * drawn.groups["voxel_diagnostics"]["mcse_mean"].values).all()


def test_a_missing_zero_frequency_is_told_of():
    with pytest.warns(ResultWarning, match="zero frequency"):
        VBA(MODEL).fit(DATA, mask=np.arange(DATA.size) > 0)


@pytest.mark.parametrize(
    ("data", "message"), [(np.abs(DATA), "data are real"), (np.fft.fftn(TRUTH.volume), r"data\[mask\]")]
)
def test_data_of_another_form_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        VBA(MODEL).fit(data)


def test_an_experiment_names_it(fit, tmp_path):
    np.save(tmp_path / "mask.npy", OPERATOR.mask)
    np.save(tmp_path / "data.npy", DATA)
    tables = {"data": {"file": tmp_path / "data.npy"}, "operator": {"type": "fourier", "mask": tmp_path / "mask.npy"}}
    result, _ = build_job(tables | {"model": {"classes": 3}, "engine": {}}, ["fourier"])()
    np.testing.assert_allclose(result.mean, fit.mean, atol=1e-5)
