"""Each declared variant, in NumPyro and in every engine. `test_vba_mathematics` holds VBA's free energy to them."""

import itertools

import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats
from scipy.ndimage import binary_dilation, gaussian_filter
from scipy.special import logsumexp, softmax

from gmp_model import (
    ClassMap,
    ContactCosts,
    GaussMarkovPotts,
    Identity,
    InputError,
    MatrixOperator,
    Potentials,
    Priors,
    Term,
)
from gmp_model.phantoms import ellipses
from gmp_model.scans.simulation import projector_around, simulate_scan
from inference import JMAP, VBA, Gibbs, load, log_evidence, refine
from validation import cases, compare, exact_posterior, stock_posterior

pytestmark = pytest.mark.filterwarnings("ignore:Gibbs")

RNG = np.random.default_rng(0)
MATRIX = RNG.uniform(0, 1, (7, 6))
DATA = MATRIX @ [0, 0, 1, 0.5, 1, 1] + 0.3 * RNG.standard_normal(7)
KNOWN = {"class_means": [1, 0, 0.5], "class_stds": [0.05, 0.1, 0.02], "noise_std": 0.3}
TINY = GaussMarkovPotts(MatrixOperator(MATRIX, (2, 3)), 3, granularity=0.6, **KNOWN)
MAP = RNG.uniform(0.2, 3, (2, 3, 3)) * (np.arange(18).reshape(2, 3, 3) != 4)


class Layers(Term):
    """A user's own: class 0 gains with depth, and likes to lie beside class 2."""

    def potentials(self, model):
        depth = np.arange(model.operator.shape[0])[:, None, None]
        return Potentials(depth * np.array([0.8, 0, 0]), np.array([[0.3, 0, 0.5], [0, 0, 0], [0.5, 0, 0]]))


VARIANTS = {
    "axes": {"axis_weights": [3, 0.5]},
    "contacts": {"terms": [ContactCosts({(0, 1): 1.5})]},
    "map": {"terms": [ClassMap(MAP)]},
    "known labels": {"known_labels": [[-1, 2, -1], [-1, -1, 0]]},
    "own term": {"terms": [Layers()]},
}


def test_the_prior_is_what_the_declarations_say():
    model = TINY.replace(axis_weights=[3, 0.5], terms=[ContactCosts({(0, 1): 1.5}), ClassMap(MAP)])
    labels, volume = np.array([[0, 0, 1], [1, 2, 1]]), np.zeros((2, 3))
    _, trace = log_density(model, (DATA,), {}, {"labels": labels, "volume": volume})
    diagonal = 1 / np.hypot(1 / 3, 1 / 0.5)
    expected = {
        "potts": 0.6 * (0.5 + 3),
        "contact_costs": -1.5 * (0.5 + 3 + 2 * diagonal),
        "class_map": np.log(np.take_along_axis(MAP, labels[..., None], -1)).sum(),
    }
    assert {name: float(trace[name]["fn"].log_factor) for name in expected} == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)
def test_gibbs_has_numpyros_density_and_matches_enumeration(options):
    model = TINY.replace(**options)
    exact = exact_posterior(model, DATA)
    assert np.abs(exact.label_probabilities - exact_posterior(TINY, DATA).label_probabilities).max() > 0.1
    fits = [Gibbs(model).fit(DATA, seed=seed, num_draws=2000, num_voxel_draws=10) for seed in range(16)]
    for name in ("mean", "std", "label_probabilities"):
        values = np.array([getattr(fit, name) for fit in fits])
        # Student's t with 15 degrees of freedom passes 5 once in 6000.
        assert (np.abs(values.mean(axis=0) - getattr(exact, name)) < 5 * values.std(axis=0, ddof=1) / 4 + 1e-9).all()
    draw = fits[0].groups["voxel_draws"].isel(chain=1, draw=-1)
    expected, _ = log_density(model, (DATA,), {}, {name: draw[name].values for name in ("labels", "volume")})
    assert fits[0].groups["sample_stats"]["lp"].values[1, -1] == pytest.approx(float(expected), abs=1e-3)


def test_gibbs_matches_the_closed_form_under_a_prior_for_each_class():
    priors = Priors(mean_loc=[1, -0.2], mean_std=[0.1, 0.5])
    model = GaussMarkovPotts(TINY.operator, 2, granularity=0, class_stds=0.1, noise_std=0.3, priors=priors)
    weights, means = [], []
    for labels in itertools.product(range(2), repeat=6):
        design = MATRIX @ np.eye(2)[list(labels)]
        gain = np.square(priors.mean_std) * design
        covariance = gain @ design.T + 0.1**2 * MATRIX @ MATRIX.T + 0.3**2 * np.eye(7)
        weights.append(stats.multivariate_normal(design @ priors.mean_loc, covariance).logpdf(DATA))
        means.append(priors.mean_loc + gain.T @ np.linalg.solve(covariance, DATA - design @ priors.mean_loc))
    found = np.array([Gibbs(model).fit(DATA, seed=seed, num_voxel_draws=10).class_means for seed in range(16)])
    assert (np.abs(found.mean(axis=0) - softmax(weights) @ means) < 5 * found.std(axis=0, ddof=1) / 4).all()


def test_simulate_draws_labels_from_the_terms():
    model = TINY.replace(terms=[ClassMap(MAP), ContactCosts({(0, 1): 1.5})])
    exact = exact_posterior(model.replace(noise_std=1e4), DATA).label_probabilities
    draws = np.array([model.simulate(seed, num_sweeps=10).labels for seed in range(300)])
    assert (np.abs(np.mean(draws[..., None] == np.arange(3), axis=0) - exact) < 4 * np.sqrt(exact / 300) + 1e-9).all()


def test_a_result_file_holds_every_variant(tmp_path):
    options = {"axis_weights": [3, 0.5], "terms": [ClassMap(MAP), Layers()], "priors": Priors(mean_std=[1, None, 2])}
    fit = exact_posterior(TINY.replace(**options, **VARIANTS["known labels"]), DATA)
    fit.save(tmp_path / "fit.nc")
    model = load(tmp_path / "fit.nc").model
    np.testing.assert_array_equal(exact_posterior(model, DATA).mean, fit.mean)
    assert [term.name for term in model.terms] == ["class_map", "layers"] and model.priors == fit.model.priors
    with pytest.raises(InputError, match="normaliser of the term 'class_map'"):
        log_evidence(fit.replace(free_energy=np.ones(1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axis_weights": [1, -1]}, "at least zero"),
        ({"class_weights": MAP}, "ClassMap"),
        ({"terms": [ClassMap(MAP.T)]}, "class axis last"),
        ({"terms": [ClassMap(-MAP)]}, "not negative"),
        ({"terms": [ClassMap(0 * MAP)]}, "every class"),
        ({"terms": [ClassMap(MAP)] * 2}, "Two terms"),
        ({"terms": [ContactCosts(np.tri(3))]}, "symmetric"),
        ({"terms": [ContactCosts({(0, 3): 1})]}, "not a pair"),
        ({"terms": [MAP]}, "instances of Term"),
        ({"known_labels": np.full((2, 3), 3)}, "0 to 2"),
        ({"priors": Priors(mean_loc=[0, 1])}, "lists 2 values"),
        ({"photons": 20}, "Leave out noise_std"),
        ({"photons": 20, "noise_std": None}, "raw counts"),
    ],
)
def test_bad_variants_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        VBA(TINY.replace(**options)).fit(DATA)


IMAGE = ellipses((32, 32), num_inclusions=5)
NOISY = IMAGE.volume + 0.12 * np.random.default_rng(1).normal(size=(32, 32))
DENOISING = GaussMarkovPotts(Identity((32, 32)), 3, noise_std=0.12)


def test_priors_and_maps_say_which_class_is_which():
    for options in (
        {"priors": Priors(mean_loc=[1, 0, 0.5], mean_std=0.2)},
        {"terms": [ClassMap(gaussian_filter(np.eye(3)[(IMAGE.labels + 1) % 3], (2, 2, 0)) + 0.05)]},
    ):
        fit = VBA(DENOISING.replace(**options)).fit(NOISY)
        np.testing.assert_allclose(fit.class_means, [1, 0, 0.5], atol=0.06)


def test_a_support_and_a_forbidden_contact_hold_in_vba_and_when_refined():
    support = np.ones((32, 32), bool)
    support[:, :8] = False
    model = DENOISING.replace(class_means=[0, 0.5, 1], class_stds=0.02)
    plain = VBA(model).fit(NOISY)
    fit = VBA(model.replace(terms=[ClassMap.from_support(support, 3), ContactCosts({(0, 1): 30})])).fit(NOISY)

    def touching(result):
        return np.sum(binary_dilation(result.labels == 0) & (result.labels == 1))

    assert plain.labels[~support].any() and touching(plain) > 50
    for result in (fit, refine(fit, partial_volume=False)):
        assert result.label_probabilities[~support][:, 1:].max() < 1e-9 and touching(result) == 0


def sparse_view_variants(truth):
    atlas = gaussian_filter(np.eye(3)[truth.labels], (2, 2, 0)) + 0.1
    return {
        "priors": {"priors": Priors(mean_loc=[0, 0.5, 1], mean_std=[0.002, 0.1, 1], class_shape=[2, 6, 20])},
        "axes": {"axis_weights": [1.6, 0.6]},
        "contacts": {"terms": [ContactCosts({(0, 2): 5, (1, 2): 0.4})]},
        "map": {"terms": [ClassMap(atlas)]},
        "known labels": {"known_labels": np.where(np.arange(64) % 4 == 0, truth.labels, -1)},
    }


@pytest.mark.study
@pytest.mark.parametrize("name", ["priors", "axes", "contacts", "map", "known labels"])
def test_refined_sds_match_gibbs(name):
    case = cases.ct("B", 64, seed=3, snr_db=26)
    fit = VBA(case.model.replace(**sparse_view_variants(case.truth)[name])).fit(case.data)
    found = compare(refine(fit, partial_volume=False), Gibbs(fit.model).fit(case.data, num_draws=2000))
    print(name, found.rest.sd_ratio, found.doubtful.sd_ratio, found.overall.mean_error)
    assert found.verdict and 0.85 < found.rest.sd_ratio < 1.2 and 0.85 < found.doubtful.sd_ratio < 1.2


def low_dose(size, views, seed):
    operator = projector_around("parallel", (size, size), views=views)
    levels = np.array([0, 2, 4]) / size
    truth, counts = simulate_scan(operator, photons=20, seed=seed, levels=levels, class_std=0.08 / size)
    return GaussMarkovPotts(operator, 3, photons=20), counts, truth, levels


def test_poisson_beats_weighted_least_squares_at_twenty_photons():
    scores = []
    for seed in range(3):
        model, counts, truth, levels = low_dose(48, 360, seed)
        integrals, weights = model.linearised(counts)
        plain = model.replace(photons=None, noise_weights=weights, noise_std=1)
        fits = VBA(model).fit(counts), VBA(plain).fit(integrals)
        assert np.diff(fits[0].free_energy).min() >= 0 and fits[0].converged
        assert np.nanstd(fits[0].scaled_residuals) == pytest.approx(1, abs=0.05)
        scores.append([[np.std(fit.mean - truth.volume), np.abs(fit.class_means - levels).mean()] for fit in fits])
    poisson, least_squares = np.mean(scores, axis=0)
    print(poisson, least_squares)
    assert (poisson < least_squares).all()
    for engine in (Gibbs, JMAP):
        with pytest.raises(InputError, match="'data' is Poisson"):
            engine(model).fit(counts)
    exported = fits[0].to_arviz(posterior_predictive=True, num_draws=20).posterior_predictive["data"].values
    assert exported.mean() == pytest.approx(counts.mean(), rel=0.01) and exported.dtype.kind == "i"


@pytest.mark.study
def test_nuts_given_the_labels_matches_quadrature_for_counts():
    matrix, counts = np.array([[1, 0.3], [0.5, 1], [1, 1]]), np.array([9, 0, 2])
    known = {"class_means": [0.3, 2], "class_stds": 0.5, "known_labels": [0, 1]}
    fit = stock_posterior(GaussMarkovPotts(MatrixOperator(matrix, (2,)), 2, photons=20, **known), counts)
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 6, 300)] * 2), axis=-1).reshape(-1, 2)
    log_p = stats.norm([0.3, 2], 0.5).logpdf(grid).sum(1) + stats.poisson(20 * np.exp(-grid @ matrix.T)).logpmf(
        counts
    ).sum(1)
    weights = np.exp(log_p - logsumexp(log_p))
    mean, error = weights @ grid, fit.groups["voxel_diagnostics"]["mcse_mean"].values
    assert (np.abs(fit.mean - mean) < 4 * error).all()
    assert (np.abs(fit.std - np.sqrt(weights @ (grid - mean) ** 2)) < 4 * error).all()


@pytest.mark.study
def test_refined_sds_for_counts_match_nuts_given_the_labels():
    model, counts, truth, levels = low_dose(24, 90, 0)
    # Classes so wide that the counts, and not the prior, set the sds.
    model = model.replace(known_labels=truth.labels, class_stds=levels[1])
    fit = VBA(model).fit(counts)
    reference = stock_posterior(fit.model, counts, num_chains=2, num_draws=1000)
    found = compare(refine(fit, partial_volume=False), reference)
    print(found, np.median(reference.std) / (levels[1]))
    assert np.median(reference.std) < 0.8 * levels[1]
    assert found.verdict and 0.85 < found.overall.sd_ratio < 1.2 and found.overall.mean_error < 0.3
