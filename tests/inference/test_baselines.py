"""The paper's own choices, and the JMAP that it argues against."""

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from skimage.filters import threshold_multiotsu

from gmp_model import ContactCosts, GaussMarkovPotts, Identity, MatrixOperator, Priors
from inference import JMAP, VBA, load, pose
from inference.jmap import algorithm
from inference.start import start_from
from validation import cases


def test_the_papers_model_takes_its_weights_and_its_start_from_back_projection_and_otsu():
    case = cases.ct("A", 48)
    model = GaussMarkovPotts.paper(case.model.operator, 3, 30)
    volume = np.asarray(model.operator.filtered_back_projection(case.data))
    shares = np.bincount(np.digitize(volume, threshold_multiotsu(volume, 3)).ravel()) / volume.size
    fit = VBA(model).fit(case.data)
    np.testing.assert_allclose(fit.model.class_weights, shares, atol=0.003)
    assert fit.model.priors.mean_loc == pytest.approx((volume.min() + volume.max()) / 2, rel=1e-4)
    assert fit.model.neighbourhood == "faces" and fit.model.priors.class_rate == Priors.paper(30).class_rate
    np.testing.assert_array_equal(fit.mean, VBA(fit.model).fit(case.data, start="paper").mean)
    assert np.mean(fit.labels != case.truth.labels) < 0.02
    scaled = VBA(GaussMarkovPotts.paper(case.model.operator, 3, 30, unit=0.01)).fit(0.01 * case.data)
    np.testing.assert_allclose(100 * scaled.estimate, fit.estimate, atol=0.01)


def test_jmap_climbs_numpyros_density_to_a_peak():
    rng = np.random.default_rng(0)
    matrix = np.eye(12, 6) + 0.3 * rng.normal(size=(12, 6))
    data = matrix @ [0, 0, 1, 1, 1, 0] + 0.3 * rng.normal(size=12)
    priors = Priors(class_rate=0.2, mean_loc=[0, 1])
    model = GaussMarkovPotts(MatrixOperator(matrix, (2, 3)), 2, priors=priors, terms=[ContactCosts({(0, 1): -1})])
    with jax.enable_x64():
        problem, units, model, _ = posed = pose(model, data)

        def density(sites, labels):
            """Of the variances, and so with their Jacobian."""
            jacobian = sum(2 * jax.numpy.log(sites[name]).sum() for name in sites if "precision" in name)
            return log_density(model, (data,), {}, sites | {"labels": labels})[0] + jacobian

        state, ours, theirs = algorithm.init(problem, *start_from(posed, rng.normal(size=(2, 3)))), [], []
        for count in range(400):
            state, (height,) = algorithm.step(problem, state)
            ours.append(height)
            if count in (0, 1, 399):
                labels = np.argmax(state.probabilities.parts, axis=0)
                sites = {
                    "volume": units.volume * state.mean,
                    "inferred_class_means": units.volume * state.classes.means.mean,
                    "inferred_class_precisions": state.classes.precisions.mean / units.volume**2,
                    "noise_precision": state.noise.precisions.mean / units.noise**2,
                    "noise_rate": state.noise.rate.mean * units.noise**2,
                }
                theirs.append(density(sites, labels) - height)
        assert np.ptp(theirs) < 1e-6 and np.diff(ours).min() > -1e-9 and ours[-1] > ours[0] + 0.1
        slopes = jax.grad(density)(sites, labels)
        assert max(np.abs(slopes[name] * sites[name]).max() for name in sites) < 1e-4
        flips = np.eye(6, dtype=int).reshape(6, 2, 3)
        assert max(density(sites, labels ^ flip) for flip in flips) < density(sites, labels)


def test_jmap_gives_a_result_with_no_spread(tmp_path):
    case = cases.denoising(32)
    JMAP(case.model).fit(case.data).save(tmp_path / "fit.nc")
    fit = load(tmp_path / "fit.nc")
    assert fit.converged and np.mean(fit.labels != case.truth.labels) < 0.03
    assert not fit.std.any() and not fit.label_doubt.any() and isinstance(fit.model.operator, Identity)
    np.testing.assert_array_equal(fit.interval(), [fit.mean] * 2)
    assert np.ptp(fit.to_arviz().posterior["class_means"].values, axis=1).max() == 0
    fit.plot().savefig(tmp_path / "fit.png")
