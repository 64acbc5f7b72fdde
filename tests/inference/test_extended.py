"""Channels, texture and emission counts, on grids so small that NumPyro's own density gives the exact answer."""

import itertools
import signal
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import log_density
from scipy import special, stats

from gmp_model import Channels, GaussMarkovPotts, Identity, InputError, MatrixOperator, ParallelBeam, Physics, Priors
from gmp_model.phantoms import ellipses
from gmp_model.scans.simulation import simulate_scan
from gmp_model.texture import Parents, Texture
from inference import JMAP, VBA, Gibbs, Interrupted, load, log_evidence, refine
from inference.diagnostics.emission import emission_warnings
from inference.extended.regions import flattened
from inference.results.diagnostics import mcse_mean

GRID = (2, 3)
RNG = np.random.default_rng(0)
MATRICES = [np.eye(6) + 0.3 * RNG.random((6, 6)), 5 * RNG.random((4, 6))]
LABELS = np.array([[0, 0, 1], [0, 1, 1]])
LABELLINGS = np.array(list(itertools.product((0, 1), repeat=6))).reshape(-1, *GRID)
# The first channel has texture and the second has none, with other units and another shape of data.
TWO = GaussMarkovPotts(
    Channels([MatrixOperator(matrix, GRID) for matrix in MATRICES]),
    2,
    granularity=0.3,
    class_means=[[0, 1], [30, 20]],
    class_stds=[[0.3, 0.5], [4, 2]],
    correlation=[[0.8, 0.5], [0, 0]],
    noise_std=[0.5, 40],
)
TWO_DATA = [
    matrix @ means[LABELS].ravel() + RNG.normal(0, std, len(matrix))
    for matrix, means, std in zip(MATRICES, TWO.class_means, TWO.noise_std, strict=True)
]
TWO_START = TWO.class_means[:, LABELS], LABELS
# The first class often puts Hf + b below zero.
EMISSION = GaussMarkovPotts(
    MatrixOperator(MATRICES[0], GRID),
    2,
    granularity=0.3,
    class_means=[0.3, 3],
    class_stds=[0.4, 0.6],
    noise="poisson",
    background=0.1,
)
COUNTS = np.array([0, 2, 6, np.nan, 3, 5])
EMISSION_START = EMISSION.class_means[LABELS], LABELS

pytestmark = pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")


def joint_density(model, data):
    return lambda labels, volume: log_density(model, (data,), {}, {"labels": labels, "volume": volume})[0]


@pytest.fixture(scope="module")
def two_fit():
    return VBA(TWO, tolerance=1e-7).fit(TWO_DATA, start=TWO_START)


@pytest.fixture(scope="module")
def emission_fit():
    return VBA(EMISSION, tolerance=1e-7).fit(COUNTS, start=EMISSION_START)


@pytest.fixture(scope="module")
def two_exact(two_fit):
    """The log evidence, the labels' probabilities and the mean. Given the labels, the declared density is Gaussian."""
    density, centre = joint_density(two_fit.model, TWO_DATA), jnp.asarray(TWO_START[0], float)
    expand = jax.jit(
        jax.vmap(lambda z: (*jax.value_and_grad(density, 1)(z, centre), jax.hessian(density, 1)(z, centre)))
    )
    heights, slopes, hessians = (np.asarray(part, float) for part in expand(LABELLINGS))
    slopes, precisions = slopes.reshape(-1, 12), -hessians.reshape(-1, 12, 12)
    shifts = np.linalg.solve(precisions, slopes[..., None])[..., 0]
    masses = heights + np.sum(slopes * shifts, 1) / 2 - np.linalg.slogdet(precisions / (2 * np.pi))[1] / 2
    weights = special.softmax(masses)
    return (
        special.logsumexp(masses),
        np.tensordot(weights, LABELLINGS, 1),
        centre + (weights @ shifts).reshape(2, *GRID),
    )


def sampled_free_energy(fit, count=40_000):
    """<log p - log q> by draws from the fit's q, with NumPyro's density for p; and its standard error."""
    rng, probabilities = np.random.default_rng(1), fit.label_probabilities.astype(float)
    labels = (rng.random((count, *GRID)) < probabilities[..., 1]).astype(int)
    spread = labels.reshape(count, *[1] * fit.model.has_channels, *GRID)
    means, stds = (
        np.where(spread, each[..., 1], each[..., 0]) for each in (fit.conditional_means, fit.conditional_stds)
    )
    volumes = means + stds * rng.standard_normal(means.shape)
    log_q = stats.norm.logpdf(volumes, means, stds).reshape(count, -1).sum(1)
    log_q += np.log(np.where(labels, probabilities[..., 1], probabilities[..., 0])).sum((1, 2))
    terms = np.asarray(jax.jit(jax.vmap(joint_density(fit.model, fit.data)))(labels, volumes)) - log_q
    return terms.mean(), terms.std() / count**0.5


def assert_matches(draws, probabilities, mean):
    """Within five Monte Carlo errors, which the stored draws overstate for the averaged conditionals."""
    stored = draws.groups["voxel_draws"]
    assert (np.abs(draws.label_probabilities[..., 1] - probabilities) < 5 * mcse_mean(stored["labels"].values)).all()
    assert (np.abs(draws.mean - mean) < 5 * mcse_mean(stored["volume"].values)).all()


@pytest.mark.parametrize("shape", [(7,), (4, 5), (3, 3, 3)])
def test_texture_is_normalised_and_has_the_declared_moments(shape):
    size, parents = np.prod(shape), Parents.on(GaussMarkovPotts(Identity(shape), 2).lattice)

    @jax.jit
    def expand(labels):
        texture = Texture(parents, labels, jnp.array([1.0, 5.0]), jnp.array([2.0, 0.5]), jnp.array([0.8, 0.4]))
        return texture.log_prob(texture.mean), -jax.hessian(texture.log_prob)(texture.mean).reshape(size, size)

    labels = np.random.default_rng(0).integers(2, size=shape)
    height, precision = expand(labels)
    assert height == pytest.approx(np.linalg.slogdet(np.asarray(precision, float) / (2 * np.pi))[1] / 2, abs=1e-3)
    assert not np.asarray(precision)[labels.ravel()[:, None] != labels.ravel()].any()
    places = np.array(list(np.ndindex(shape)))
    expected = 4 * 0.8 ** np.abs(places[:, None] - places).sum(-1)
    np.testing.assert_allclose(np.linalg.inv(np.asarray(expand(0 * labels)[1], float)), expected, rtol=2e-3)


def test_draws_of_a_texture_follow_its_density():
    texture = Texture(Parents.on(TWO.lattice), LABELS, jnp.zeros(2), jnp.array([1.0, 2.0]), jnp.array([0.9, 0.6]))
    draws, hessian = jax.jit(
        lambda: (texture.sample(jax.random.key(0), (20_000,)), jax.hessian(texture.log_prob)(texture.mean))
    )()
    whitened = np.reshape(draws, (-1, 6)) @ np.linalg.cholesky(-np.reshape(hessian, (6, 6)))
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(6), atol=0.04)


def test_the_free_energy_of_channels_with_texture_rises_and_is_that_of_the_declared_density(two_fit, two_exact):
    assert two_fit.converged and np.diff(two_fit.free_energy).min() > -1e-4 and np.ptp(two_fit.free_energy) > 0.01
    sampled, error = sampled_free_energy(two_fit)
    assert two_fit.free_energy[-1] == pytest.approx(sampled, abs=4 * error)
    assert two_fit.free_energy[-1] < two_exact[0]


def test_each_voxels_factor_is_the_mean_field_of_the_declared_density(two_fit):
    """Given z_j, the mean slope of log p in f_j is zero, and its mean curvature is one over the variance."""
    density, q = joint_density(two_fit.model, TWO_DATA), two_fit.label_probabilities.astype(float)
    volumes = np.where(LABELLINGS[:, None], two_fit.conditional_means[..., 1], two_fit.conditional_means[..., 0])
    variances = np.where(LABELLINGS[:, None], two_fit.conditional_stds[..., 1], two_fit.conditional_stds[..., 0]) ** 2
    expand = jax.jit(jax.vmap(lambda z, f: (*jax.value_and_grad(density, 1)(z, f), jax.hessian(density, 1)(z, f))))
    heights, slopes, hessians = map(np.asarray, expand(LABELLINGS, volumes))
    curvatures = -np.einsum("ncijcij->ncij", hessians)
    weights = np.where(LABELLINGS, q[..., 1], q[..., 0]).prod((1, 2))
    energies = heights + np.sum(np.log(variances) - curvatures * variances, (1, 2, 3)) / 2 - np.log(weights)
    for (row, column), k in itertools.product(np.ndindex(GRID), (0, 1)):
        given = weights * (LABELLINGS[:, row, column] == k) / q[row, column, k]
        stds = two_fit.conditional_stds[:, row, column, k]
        np.testing.assert_allclose(given @ slopes[..., row, column] * stds, 0, atol=0.02)
        np.testing.assert_allclose(given @ curvatures[..., row, column] * stds**2, 1, atol=0.02)
        assert given @ energies == pytest.approx(weights @ energies, abs=0.02)


def test_gibbs_of_channels_with_texture_matches_enumeration(two_fit, two_exact):
    draws = Gibbs(two_fit.model).fit(
        TWO_DATA, start=TWO_START, num_chains=2, num_draws=1500, num_warmup=50, num_voxel_draws=1500
    )
    assert ((two_exact[1] > 0.1) & (two_exact[1] < 0.9)).sum() >= 3
    assert_matches(draws, *two_exact[1:])
    assert refine(draws) is draws
    assert np.isfinite(log_density(draws.model, (draws.data,), {}, draws.site_values())[0])


def test_the_emission_likelihood_is_poissons():
    volume = np.full(GRID, 2.0)
    trace = handlers.trace(handlers.substitute(EMISSION, {"labels": LABELS, "volume": volume})).get_trace(COUNTS)
    expected = np.nan_to_num(stats.poisson.logpmf(COUNTS, MATRICES[0] @ volume.ravel() + 0.1))
    np.testing.assert_allclose(trace["data"]["fn"].log_prob(trace["data"]["value"]), expected, atol=1e-4)
    assert trace["positivity"]["fn"].log_factor == 0


def test_the_free_energy_of_emission_counts_rises_and_is_near_that_of_the_declared_density(emission_fit):
    """It takes Hf as normal, which six voxels are not quite."""
    assert emission_fit.converged and np.diff(emission_fit.free_energy).min() > -1e-4
    assert emission_fit.free_energy[-1] == pytest.approx(sampled_free_energy(emission_fit)[0], abs=0.15)
    expected = COUNTS - MATRICES[0] @ emission_fit.mean.ravel() - 0.1
    np.testing.assert_allclose(emission_fit.residuals, expected, atol=1e-3)


def test_gibbs_of_emission_counts_matches_importance_sampling(emission_fit):
    rng, model = np.random.default_rng(0), emission_fit.model
    labels = np.tile(LABELLINGS, (4000, 1, 1))
    means, stds = model.class_means[labels], model.class_stds[labels]
    volumes = rng.normal(means, stds)
    joint = jax.jit(jax.vmap(joint_density(model, COUNTS)))(labels, volumes)
    weights = special.softmax(np.asarray(joint) - stats.norm.logpdf(volumes, means, stds).sum((1, 2)))
    draws = Gibbs(model).fit(
        COUNTS, start=EMISSION_START, num_chains=2, num_draws=2000, num_warmup=50, num_voxel_draws=2000
    )
    assert_matches(draws, np.tensordot(weights, labels, 1), np.tensordot(weights, volumes, 1))


def test_results_have_a_channel_axis_and_survive_saving(two_fit, emission_fit, tmp_path):
    assert two_fit.mean.shape == two_fit.std.shape == two_fit.interval()[0].shape == (2, *GRID)
    assert two_fit.labels.shape == GRID and two_fit.class_means.shape == (2, 2)
    np.testing.assert_array_equal(two_fit.channels[1].data, TWO_DATA[1])
    for fit in (two_fit, emission_fit):
        fit.save(tmp_path / "fit.nc")
        again = load(tmp_path / "fit.nc")
        assert repr(again) == repr(fit)
        for name in ("mean", "std", "labels", "scaled_residuals", "correlation"):
            np.testing.assert_allclose(getattr(again, name), getattr(fit, name), rtol=1e-6)
        for name in ("correlation", "background", "noise"):
            np.testing.assert_array_equal(getattr(again.model, name), getattr(fit.model, name))
    np.testing.assert_allclose(again.model.operator.to_sparse().toarray(), MATRICES[0], rtol=1e-6)


def test_a_stopped_fit_resumes(two_fit, tmp_path):
    def stop(sweep):
        if sweep.number == 1:
            signal.raise_signal(signal.SIGINT)

    engine, checkpoint = VBA(TWO, tolerance=1e-7), tmp_path / "run.npz"
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(Interrupted):
        engine.fit(TWO_DATA, start=TWO_START, checkpoint=checkpoint, callback=stop)
    signal.signal(signal.SIGINT, previous)
    resumed = engine.fit(TWO_DATA, checkpoint=checkpoint, resume=True)
    np.testing.assert_allclose(resumed.free_energy, two_fit.free_energy, rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"correlation": 1.0}, "from 0 to 0.99"),
        ({"correlation": "high"}, '"auto", or numbers'),
        ({"correlation": [0.1, 0.2, 0.3]}, "one a class"),
        ({"class_means": [0, 1]}, "a row for each of the 2 channels"),
        ({"noise_std": [1, 2, 3]}, "one a channel"),
        ({"noise_weights": [1.0]}, "there are 2 channels"),
        ({"priors": [Priors()]}, "one for each channel"),
        ({"background": 1}, 'noise="poisson" too'),
        ({"noise": "poisson"}, "set their own noise"),
        ({"noise": "poisson", "noise_std": None, "background": -1}, "not negative"),
        ({"granularity": "auto"}, "cannot be .auto. with Channels and a correlation"),
        ({"physics": Physics.only("shares")}, "physics cannot go with Channels"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        TWO.replace(**changes)


def test_what_cannot_be_honoured_is_refused(two_fit):
    refusals = {
        "their grids are": lambda: Channels([Identity((2, 3)), Identity((3, 2))]),
        "Channel 1 has shape": lambda: VBA(TWO).fit(TWO_DATA[:1] * 2),
        "negative or not whole": lambda: VBA(EMISSION).fit(COUNTS + 0.5),
        "and not a list": lambda: handlers.seed(handlers.condition(TWO, {"data": TWO_DATA}), 0)(),
        "JMAP cannot honour": lambda: JMAP(EMISSION).fit(COUNTS),
        "schedule cannot honour": lambda: VBA(TWO, schedule="paper").fit(TWO_DATA),
        "or Gibbs.fit": lambda: MCMC(Gibbs(TWO), num_warmup=1, num_samples=1).run(jax.random.key(0), TWO_DATA),
        "no partial volume": lambda: refine(two_fit, partial_volume=True),
        "With texture": lambda: log_evidence(two_fit),
        "Choose one": lambda: two_fit.export_vtk("unwritten.vti"),
    }
    for message, attempt in refusals.items():
        with pytest.raises(InputError, match=message):
            attempt()


def test_counts_of_the_wrong_kind_are_told_of():
    def told(operator, counts, lowest=0, **settings):
        fit = SimpleNamespace(model=GaussMarkovPotts(operator, 2, **settings), data=counts, shape=operator.shape)
        fit.mask, fit.class_means = np.ones(counts.shape, bool), np.array([lowest, 40])
        return " ".join(emission_warnings(fit))

    rng, scanner = np.random.default_rng(0), ParallelBeam((16, 16), angles_deg=np.arange(12) * 15.0, num_columns=24)
    body, shadow = (
        ellipses((24, 24)).volume.clip(0),
        np.tile(np.sqrt(np.maximum(1 - np.linspace(-1.3, 1.3, 24) ** 2, 0)), (12, 1)),
    )
    for operator, inside in ((Identity((24, 24)), body), (scanner, shadow)):
        emitted, transmitted = rng.poisson(1 + 40 * inside), rng.poisson(50 * np.exp(-2 * inside))
        for photons in (5, 50, 1000):
            assert 'give noise="poisson"' in told(operator, emitted, photons=photons)
        assert not told(operator, transmitted, photons=50) and not told(operator, emitted, noise="poisson")
    assert "background may be too high" in told(scanner, emitted, lowest=-9, noise="poisson", background=10)
    assert "give photons" in told(scanner, transmitted, noise="poisson")


def test_regions_end_at_edges_and_not_at_levels():
    ramp, is_inside = np.tile(np.linspace(0, 1, 20), (12, 1)), np.pad(np.ones((4, 6), bool), ((4, 4), (3, 11)))
    volume = ramp + 0.4 * is_inside
    within, beyond = flattened(volume[None], (0.2, 0.6))
    np.testing.assert_allclose(within[0], np.where(is_inside, volume[is_inside].mean(), volume[~is_inside].mean()))
    np.testing.assert_allclose(beyond, volume.mean())


@pytest.fixture(scope="module")
def drawn_texture():
    operator = Identity((64, 64))
    truth, _ = simulate_scan(operator, levels=(0, 1), class_std=0.15, correlation=0.8, seed=100)
    data = np.random.default_rng(0).normal(truth.volume, 0.1)
    return truth, VBA(GaussMarkovPotts(operator, 2, correlation="auto")).fit(data)


@pytest.mark.study
def test_vba_recovers_the_labels_and_the_sds_of_a_drawn_texture(drawn_texture):
    truth, fit = drawn_texture
    assert fit.class_stds == pytest.approx([0.15, 0.15], rel=0.2)
    assert np.mean(fit.labels != truth.labels) < 0.005 and np.diff(fit.free_energy).min() >= 0


@pytest.mark.study
@pytest.mark.xfail(strict=True, reason="VBA's estimates of both are too high, as the gallery says.")
def test_vba_recovers_the_correlation_and_the_noise_of_a_drawn_texture(drawn_texture):
    fit = drawn_texture[1]
    assert fit.correlation == pytest.approx([0.8, 0.8], abs=0.06) and fit.noise_std == pytest.approx(0.1, rel=0.07)


@pytest.mark.study
@pytest.mark.parametrize(
    "settings",
    [
        {"correlation": "auto"},
        {"noise": "shared"},
        {"noise": "poisson", "background": 1, "correlation": 0.7},
        {"photons": 200},
    ],
    ids=["texture", "white", "emission", "transmission"],
)
def test_gibbs_matches_nuts_on_the_parameters_given_the_labels(settings):
    rng, labels = np.random.default_rng(0), np.tri(5, dtype=int)
    operator = Channels([Identity((5, 5)), MatrixOperator(np.eye(25) + 0.05 * rng.random((25, 25)), (5, 5))])
    unit = 10 if settings.get("noise") == "poisson" else 1
    priors = Priors(
        mean_loc=unit,
        mean_std=unit,
        class_shape=4,
        class_rate=0.2 * unit**2,
        noise_shape=6,
        noise_rate=0.2,
        noise_rate_shape=5,
    )
    model = GaussMarkovPotts(operator, 2, known_labels=labels, priors=priors, **settings)
    truth = unit * (np.array([[0.7, 1.5], [1.2, 0.8]])[:, labels] + rng.normal(0, 0.15, (2, 5, 5)))
    mean = model.mean_data(np.asarray(operator.forward(truth)))
    data = rng.poisson(mean) if model.has_counts else rng.normal(mean, 0.2)
    draws = Gibbs(model).fit(data, start=(truth, labels), num_chains=2, num_draws=4000).groups["posterior"]
    nuts = NUTS(model, target_accept_prob=0.9, init_strategy=init_to_value(values={"volume": truth}))
    mcmc = MCMC(nuts, num_warmup=500, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0), data)
    reference = mcmc.get_samples(group_by_chain=True)
    for name in draws.data_vars.keys() & reference.keys():
        ours, theirs = np.log(np.abs(draws[name].values)), np.log(np.abs(np.asarray(reference[name])))
        error = np.hypot(mcse_mean(ours), mcse_mean(theirs))
        assert (np.abs(ours.mean((0, 1)) - theirs.mean((0, 1))) <= 4 * error + 1e-6).all(), name
        np.testing.assert_allclose(
            draws[name].values.std((0, 1)), np.std(reference[name], (0, 1)), rtol=0.2, err_msg=name
        )
