import json

import arviz
import numpy as np
import pytest

from gmp_model import GaussMarkovPotts, Identity, InputError
from gmp_model.phantoms import Phantom
from inference import VBA, Gibbs, load
from validation import compare
from validation.calibration import against_truth

pytestmark = pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")

MODEL = GaussMarkovPotts(Identity((20, 20)), 2, granularity=0.3, class_stds=0.1, noise_std=0.25)
DATA = MODEL.replace(class_means=[0, 1]).simulate(0).data


@pytest.fixture(scope="module")
def reference():
    return Gibbs(MODEL).fit(DATA)


def test_known_distortions_are_measured(reference):
    doubtful = (reference.label_probabilities.max(axis=-1) < 0.95)[..., None]
    mean = reference.mean[..., None]
    std = reference.std[..., None]
    factor = np.where(doubtful, 0.5, 1.1)
    distorted = reference.replace(
        conditional_means=mean + 0.4 * std + factor * (reference.conditional_means - mean),
        conditional_stds=factor * reference.conditional_stds,
    )
    found = compare(distorted, reference)
    assert found.doubtful.count == doubtful.sum() > 0
    figures = (
        found.overall.mean_error,
        found.doubtful.sd_ratio,
        found.doubtful.variance_ratio,
        found.rest.sd_ratio,
    )
    assert figures == pytest.approx((0.4, 0.5, 0.25, 1.1))
    assert "means differ" in found.verdict and "doubtful voxels the sd is too small" in str(found)

    flipped = compare(reference.replace(label_probabilities=reference.label_probabilities[..., ::-1]), reference)
    assert flipped.overall.labels_differ == 1 and "labels differ on 100.00%" in flipped.verdict
    assert flipped.overall.label_distance == pytest.approx(np.mean(1 - 2 * reference.label_doubt))


def test_another_seed_differs_by_monte_carlo_error(reference, tmp_path):
    reference.save(tmp_path / "reference.nc")
    found = compare(Gibbs(MODEL).fit(DATA, seed=1), load(tmp_path / "reference.nc"))
    # With known means, the 50 errors are nearly independent: their rms is within 3 / sqrt(2 x 50) of one.
    known = Gibbs(MODEL.replace(class_means=[0, 1]))
    assert compare(known.fit(DATA), known.fit(DATA, seed=1)).doubtful.mean_error_mcse == pytest.approx(1, abs=0.3)
    assert "means agree" in found.verdict and "too" not in found.verdict
    draws = reference.groups["posterior"]["class_means"].values[..., 1]
    row = found.parameters["class_means[1]"]
    expected = [np.asarray(measure(draws)).item() for measure in (arviz.rhat, arviz.ess, arviz.mcse)]
    assert [row.r_hat, row.ess_bulk, row.mcse_mean] == pytest.approx(expected, rel=1e-3)
    assert "noise_std" not in found.parameters


def test_labels_that_never_change():
    model = MODEL.replace(noise_std=0.01, class_stds=0.01, class_means=[0, 1])
    fit = Gibbs(model).fit(model.simulate(0).data)
    found = compare(fit, fit)
    assert found.doubtful.count == 0 and found.doubtful.sd_ratio is None
    assert found.verdict is not None
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["rest"]["sd_ratio"] == 1


def test_no_verdict_without_a_converged_sampler(reference):
    short = Gibbs(MODEL).fit(DATA, num_draws=6, num_warmup=0)
    not_a_sampler = reference.replace(engine="VBA", groups={"posterior": reference.groups["posterior"]})
    for unfit in (short, not_a_sampler):
        found = compare(reference, unfit)
        assert found.verdict is None and "No verdict" in str(found)


def test_unlike_results_are_refused(reference):
    others = {
        "different data": reference.replace(data=DATA + 1),
        "differ in grid": reference.replace(
            **{
                name: getattr(reference, name)[:5, :5]
                for name in ("label_probabilities", "conditional_means", "conditional_stds")
            }
        ),
        "two Posteriors": reference.mean,
    }
    for message, other in others.items():
        with pytest.raises(InputError, match=message):
            compare(other, reference)


def test_a_posterior_covers_its_own_draws_and_a_narrower_one_does_not(reference):
    draw = reference.groups["voxel_draws"].isel(chain=0, draw=0)
    truth = Phantom(draw["volume"].values, draw["labels"].values)
    everywhere = np.ones((20, 20), bool)
    found = against_truth(reference, truth, everywhere)
    np.testing.assert_allclose(found["coverage"]["observed"], found["coverage"]["stated"], atol=3 * 0.5 / 20)
    stated, observed, count = map(np.array, found["reliability"].values())
    assert (np.abs(observed - stated) < 4 * np.sqrt(stated * (1 - stated) / count) + 1 / count).all()

    lower, upper = reference.interval(0.9)
    assert found["coverage"]["observed"][8] == np.mean((lower < truth.volume) & (truth.volume < upper))
    narrow = reference.replace(conditional_stds=reference.conditional_stds / 2)
    assert against_truth(narrow, truth, everywhere)["coverage"]["observed"][8] < 0.7


@pytest.mark.filterwarnings("ignore")
def test_both_fits_go_into_a_figure_and_arvizs_plots(reference, tmp_path):
    fit = VBA(MODEL).fit(DATA)
    found = compare(fit, reference)
    figure = found.plot()
    figure.savefig(tmp_path / "comparison.png")
    (ratios,) = next(axis for axis in figure.axes if "over the reference" in axis.get_title()).images
    np.testing.assert_allclose(ratios.get_array(), fit.std / reference.std)
    both = found.to_arviz()
    assert list(both) == ["VBA", "Gibbs"]
    if arviz.__version__.startswith("0."):
        for plot, names in ((arviz.plot_forest, "model_names"), (arviz.plot_density, "data_labels")):
            assert np.size(plot(list(both.values()), **{names: list(both)}, var_names="class_means"))
    else:
        for plot in (arviz.plot_forest, arviz.plot_dist):
            plot(both, var_names=["class_means"]).savefig(tmp_path / "arviz.png")
