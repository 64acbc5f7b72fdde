"""What is fitted is the model as NumPyro runs it: an edit is honoured, or refused by name."""

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density

from gmp_model import GaussMarkovPotts, Identity, InputError, Priors, ResultWarning, Term
from inference import JMAP, VBA, Gibbs, fit_in_slabs, log_evidence, pose, refine
from validation import compare, exact_posterior, stock_posterior

MODEL = GaussMarkovPotts(Identity((3, 3)), 2, granularity=0.4)
KNOWN = {"class_means": np.array([0.0, 1]), "class_stds": np.array([0.2, 0.3]), "noise_std": 0.4}
DATA = np.eye(3) + 0.3 * np.random.default_rng(0).normal(size=(3, 3))
PARTLY = np.array([[0, -1, -1], [-1, -1, 1], [-1, -1, -1]])
ENGINES = {
    "VBA": lambda model: VBA(model).fit(DATA),
    "JMAP": lambda model: JMAP(model).fit(DATA),
    "Gibbs": lambda model: Gibbs(model).fit(DATA),
    "exact": lambda model: exact_posterior(model, DATA),
    "pose": lambda model: pose(model, DATA),
}


class Heavy(GaussMarkovPotts):
    def __call__(self, data=None, mask=None):
        volume = super().__call__(data, mask)
        numpyro.factor("mass", -50 * (volume.sum() - 6) ** 2)
        return volume


class Reporting(GaussMarkovPotts):
    def __call__(self, data=None, mask=None):
        return numpyro.deterministic("mass", super().__call__(data, mask).sum())


class Smooth(Term):
    def __call__(self, model, labels, volume):
        numpyro.factor("smooth", -volume.var())


def with_offset(data):
    MODEL.with_defaults(DATA)(data - numpyro.sample("offset", dist.Normal()))


@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute])
@pytest.mark.parametrize("engine", ["VBA", "JMAP", "Gibbs", "exact"])
def test_given_values_are_as_good_as_declared_ones(engine, handler):
    given = ENGINES[engine](handler(MODEL, KNOWN | {"labels": PARTLY}))
    declared = ENGINES[engine](MODEL.replace(**KNOWN, known_labels=PARTLY))
    np.testing.assert_array_equal(given.mean, declared.mean)
    assert given.class_means.tolist() == [0, 1] and given.noise_std == 0.4
    assert given.label_probabilities[0, 0, 0] == pytest.approx(1) == given.label_probabilities[1, 2, 1]


def test_latent_sites_data_and_handlers_around_the_fit_count_too():
    sites = {"inferred_class_means": KNOWN["class_means"], "inferred_class_precisions": KNOWN["class_stds"] ** -2}
    expected = VBA(MODEL.replace(**KNOWN)).fit(DATA).mean
    shared = handlers.condition(MODEL.replace(noise="shared"), sites | {"noise_precision": 0.4**-2, "data": DATA})
    np.testing.assert_allclose(VBA(shared).fit().mean, expected, atol=1e-5)
    with handlers.condition(data=KNOWN):
        np.testing.assert_array_equal(VBA(MODEL).fit(DATA).mean, expected)
    np.testing.assert_array_equal(VBA(Reporting(MODEL.operator, 2, granularity=0.4, **KNOWN)).fit(DATA).mean, expected)
    with pytest.raises(InputError, match="other data"):
        VBA(shared).fit(2 * DATA)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_subclass_that_adds_a_factor_is_refused(engine):
    with pytest.raises(InputError, match=r"'mass'.*NUTS"):
        ENGINES[engine](Heavy(MODEL.operator, 2, **KNOWN))


@pytest.mark.parametrize(
    ("model", "site"),
    [
        (handlers.scale(MODEL, 0.5), "inferred_class_means"),
        (handlers.mask(MODEL.replace(**KNOWN), False), "labels"),
        (handlers.block(MODEL, hide=["potts"]), "potts"),
        (handlers.condition(MODEL, {"volume": DATA}), "volume"),
        (handlers.substitute(MODEL, {"volume": DATA}), "volume"),
        (handlers.condition(MODEL, {"noise_rate": 0.3}), "noise_rate"),
        (with_offset, "data"),
        (lambda data: MODEL.replace(**KNOWN)(data + 0.01), "data"),
        (MODEL.replace(terms=[Smooth()]), "smooth"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(model, site):
    with pytest.raises(InputError, match=f"'{site}'.*stock_posterior"):
        VBA(model).fit(DATA)


def test_a_misspelt_site_is_refused():
    with pytest.raises(InputError, match="'class_mean'"):
        VBA(handlers.condition(MODEL, {"class_mean": np.zeros(2)})).fit(DATA)


def test_slabs_refuse_handlers(tmp_path):
    with pytest.raises(InputError, match="plain model"):
        fit_in_slabs(VBA(handlers.condition(MODEL, KNOWN)), DATA, tmp_path / "result.nc")


@pytest.mark.study
def test_the_stock_sampler_fits_what_the_others_refuse():
    model = Heavy(MODEL.operator, 2, granularity=0.4, **KNOWN | {"class_stds": 0.5})
    assert abs(DATA.sum() - 6) > 2 and stock_posterior(model, DATA).mean.sum() == pytest.approx(6, abs=0.1)


def test_numpyro_itself_honours_deterministic_sites_and_partly_known_labels():
    labels = np.abs(PARTLY)
    point = {"labels": labels, "volume": DATA / 2}
    expected, _ = log_density(MODEL.replace(**KNOWN), (DATA,), {}, point)
    assert log_density(handlers.condition(MODEL, KNOWN), (DATA,), {}, point)[0] == pytest.approx(expected)
    partly = handlers.condition(MODEL, KNOWN | {"labels": PARTLY})
    found, trace = log_density(partly, (DATA,), {}, {"inferred_labels": labels[PARTLY < 0], "volume": DATA / 2})
    assert found == pytest.approx(expected) and (trace["labels"]["value"] == labels).all()


def test_conditioned_data_set_the_default_priors():
    models = handlers.condition(MODEL, {"data": 1000 * DATA}), lambda: MODEL(1000 * DATA)
    given, passed = (handlers.trace(handlers.seed(model, 0)).get_trace()["class_means"]["value"] for model in models)
    np.testing.assert_array_equal(given, passed)
    assert np.abs(given).max() > 100


@pytest.mark.parametrize("noise", ["per_measurement", "shared"])
def test_in_a_plate_the_density_is_the_sum_of_each_scans(noise):
    model, scans = MODEL.replace(noise=noise).with_defaults(DATA), np.stack([DATA, 2 * DATA.T])

    def both(scans):
        with numpyro.plate("scan", 2):
            model(scans)

    trace = handlers.trace(handlers.seed(both, 0)).get_trace(scans)
    point = {
        name: site["value"] for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]
    }
    apart = [log_density(model, (scans[n],), {}, {name: value[n] for name, value in point.items()})[0] for n in (0, 1)]
    assert log_density(both, (scans,), {}, point)[0] == pytest.approx(float(sum(apart)), rel=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_arviz_takes_only_the_data_as_likelihood():
    known = handlers.substitute(MODEL.replace(**KNOWN), {"labels": np.eye(3, dtype=int)})
    for kernel in (Gibbs(MODEL.with_defaults(DATA)), NUTS(handlers.block(known, hide=["labels"]))):
        mcmc = MCMC(kernel, num_warmup=5, num_samples=5, progress_bar=False)
        mcmc.run(jax.random.key(0), DATA)
        assert (
            list(arviz.from_numpyro(mcmc, log_likelihood=True).log_likelihood.data_vars) == ["data"]
            and "potts" not in mcmc.get_samples()
        )


def test_a_second_run_on_other_data_gives_their_posterior():
    def runs():
        return MCMC(Gibbs(MODEL), num_warmup=20, num_samples=20, jit_model_args=True, progress_bar=False)

    reused, fresh = runs(), runs()
    reused.run(jax.random.key(0), DATA)
    for mcmc in (reused, fresh):
        mcmc.run(jax.random.key(1), 100 * DATA.T + 500)
    jax.tree.map(np.testing.assert_array_equal, reused.get_samples(), fresh.get_samples())
    assert reused.get_samples()["volume"].mean() > 300


@pytest.mark.filterwarnings("ignore:Gibbs")
def test_results_are_not_taken_for_what_they_are_not():
    model = MODEL.replace(**KNOWN)
    fit, reference = VBA(model).fit(DATA), Gibbs(model).fit(DATA)
    for other in (reference, JMAP(model).fit(DATA)):
        with pytest.raises(InputError, match=f"result of {other.engine}"):
            refine(other)
    with pytest.raises(InputError, match="diverged"):
        log_evidence(fit.replace(stop_reason="diverged at sweep 3"))
    assert compare(fit, reference).model_differences == ()
    with pytest.warns(ResultWarning, match="differ in granularity, noise_std"):
        found = compare(VBA(model.replace(granularity=1, noise_std=0.2)).fit(DATA), reference)
    assert "differ in granularity" in str(found)


def test_priors_for_another_scale_are_warned_of():
    with pytest.warns(ResultWarning, match=r"Priors\.paper\(snr_db, unit="):
        VBA(MODEL.replace(priors=Priors.paper(10))).fit(0.01 * DATA)
