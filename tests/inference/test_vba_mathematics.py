"""The free energy, the updates and the schedules, in double precision on tiny problems."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from gmp_model import ClassMap, ContactCosts, GaussMarkovPotts, MatrixOperator, ParallelBeam, Priors
from gmp_model.phantoms import ellipses
from inference.core.by_class import ByClass
from inference.core.problem import pose
from inference.start import start_from
from inference.vba import init, step, updates
from inference.vba.factors import Classes, Gamma, Members, Noise, Normal, Voxels
from inference.vba.free_energy import free_energy

VARIANTS = {
    "default": {},
    "shared noise, faces": {"noise": "shared", "neighbourhood": "faces", "class_weights": [1, 2, 4]},
    "partly known": {"class_means": [0, None, None], "class_stds": [None, 0.2, None], "noise_std": 0.4},
    "fixed noise rate": {
        "priors": Priors(noise_shape=2, noise_rate=0.3),
        "noise_weights": np.linspace(0.5, 2, 9),
    },
    "terms, axes and a prior for each class": {
        "terms": [ContactCosts({(0, 2): 1.5, (0, 1): -0.3}), ClassMap(np.arange(18).reshape(2, 3, 3) % 5)],
        "axis_weights": [2, 0.5],
        "known_labels": [[-1, -1, -1], [-1, -1, 2]],
        "priors": Priors(
            mean_loc=[0, 1, 2], mean_std=[0.3, 1, None], class_shape=[2, 3, 5], class_rate=[0.1, 0.2, 0.1]
        ),
    },
}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def tiny(options, seed=0, mixing=0.3):
    """A 2 x 3 grid, with one of its nine measurements masked."""
    rng = np.random.default_rng(seed)
    matrix = np.eye(9, 6) + mixing * rng.normal(size=(9, 6))
    data = matrix @ [0, 0, 1, 1, 2, 2] + 0.3 * rng.normal(size=9)
    data[7] = np.nan
    return pose(GaussMarkovPotts(MatrixOperator(matrix, (2, 3)), 3, granularity=0.4, **options), data)


def sweeps(posed, count, schedule="monotone", start=None):
    state, energies = init(posed.problem, *start_from(posed, start), schedule), []
    for _ in range(count):
        state, info = step(posed.problem, state, schedule)
        energies.append(float(info.free_energy))
    return state, np.array(energies)


def energy(problem, voxels, classes, noise):
    errors = updates.expected_squared_errors(problem, voxels.variance, problem.data - problem.forward(voxels.mean))
    neighbours = voxels.probabilities.map(problem.lattice.neighbour_sum)
    return free_energy(problem, voxels, classes, noise, errors, neighbours)


def draw_from_q(posed, state, count):
    """Draws of every latent site in the user's units, and their log density under q."""
    rng, units, model = np.random.default_rng(1), posed.units, posed.model
    sites, log_q = {}, np.zeros(count)

    def draw(name, distribution, shape):
        sites[name] = distribution.rvs((count, *shape), rng)
        log_q[:] += distribution.logpdf(sites[name]).reshape(count, -1).sum(axis=1)

    def gamma(shape, mean):
        return stats.gamma(np.asarray(shape), scale=np.asarray(mean / shape))

    q, means, variances = (np.stack(field.parts, axis=-1) for field in state.voxels)
    sites["labels"] = np.argmax(np.log(q + 1e-300) + rng.gumbel(size=(count, *q.shape)), axis=-1)
    q, means, variances = (np.choose(sites["labels"], np.moveaxis(field, -1, 0)) for field in (q, means, variances))
    log_q += np.log(q).sum(axis=(1, 2))
    draw("volume", stats.norm(units.volume * means, units.volume * np.sqrt(variances)), q.shape[1:])

    (mean, variance), (shape, precision) = state.classes
    free = np.isnan(model.known_means)
    draw(
        "inferred_class_means",
        stats.norm(units.volume * mean[free], units.volume * variance[free] ** 0.5),
        [free.sum()],
    )
    free = np.isnan(model.known_stds)
    draw("inferred_class_precisions", gamma(shape[free], precision[free] / units.volume**2), [free.sum()])
    if not model.has_known_noise:
        shape, precision = state.noise.precisions
        rate = state.noise.rate
        priors = model.priors
        precision = precision / units.noise**2
        if model.noise == "per_measurement":
            # A masked measurement's precision keeps its prior.
            used = ~np.isnan(posed.data)
            shape = np.where(used, shape, priors.noise_shape)
            precision = np.where(used, precision, priors.noise_shape / priors.noise_rate)
        draw("noise_precision", gamma(shape, precision), np.shape(precision))
        if priors.noise_rate_shape is not None:
            draw("noise_rate", gamma(rate.shape, rate.mean * units.noise**2), ())
    return sites, log_q


@pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)
def test_free_energy_equals_monte_carlo_through_numpyro(options):
    posed = tiny(options)
    state, energies = sweeps(posed, 3)
    sites, log_q = draw_from_q(posed, state, 40_000)
    log_p = jax.jit(jax.vmap(lambda site: log_density(posed.model, (posed.data,), {}, site)[0]))(sites)
    gaps = np.asarray(log_p) - log_q
    error = gaps.std() / np.sqrt(gaps.size)
    assert error < 0.03
    assert energies[-1] + posed.units.log_density == pytest.approx(gaps.mean(), abs=4 * error)


def tiny_counts(seed, photons=20):
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(0, 0.3, (9, 6))
    counts = rng.poisson(photons * np.exp(-matrix @ [0, 0, 1, 1, 2, 2])).astype(float)
    counts[7] = np.nan
    return pose(GaussMarkovPotts(MatrixOperator(matrix, (2, 3)), 3, granularity=0.4, photons=photons), counts)


def test_the_free_energy_of_counts_equals_monte_carlo_and_never_falls():
    posed = tiny_counts(0)
    state, energies = sweeps(posed, 3)
    sites, log_q = draw_from_q(posed, state, 40_000)
    gaps = np.asarray(jax.vmap(lambda site: log_density(posed.model, (posed.data,), {}, site)[0])(sites)) - log_q
    assert energies[-1] + posed.units.log_density == pytest.approx(gaps.mean(), abs=4 * gaps.std() / 200)
    for seed in range(25):
        rng = np.random.default_rng(seed)
        start = rng.normal(1, 6, (2, 3)), rng.integers(3, size=(2, 3))
        _, energies = sweeps(tiny_counts(seed, rng.choice([3, 20, 1e4])), 30, start=start)
        assert np.diff(energies).min() > -1e-9 and energies[-1] > energies[0], seed


@pytest.mark.parametrize("name", ["partly known", pytest.param("default", marks=pytest.mark.slow)])
def test_a_sweep_has_a_gradient_in_the_granularity(name):
    posed = tiny(VARIANTS[name])
    first = init(posed.problem, *start_from(posed, None))

    @jax.jit
    def after_two_sweeps(granularity):
        problem = dataclasses.replace(posed.problem, granularity=granularity)
        state, energies = jax.lax.scan(lambda state, _: step(problem, state), first, length=2)
        return energies.free_energy[-1] + state.mean.sum()

    slope = (after_two_sweeps(0.4 + 1e-5) - after_two_sweeps(0.4 - 1e-5)) / 2e-5
    assert jax.grad(after_two_sweeps)(0.4) == pytest.approx(float(slope), rel=1e-4)


@pytest.mark.parametrize("noise", ["per_measurement", "shared"])
def test_each_update_zeroes_the_gradient_in_its_own_parameters(noise):
    posed, rng = tiny({"noise": noise}), np.random.default_rng(2)
    problem, (state, _) = posed.problem, sweeps(posed, 1)
    q = rng.dirichlet(np.ones(3), (2, 3)).transpose(2, 0, 1)
    voxels = Voxels(*map(ByClass, jnp.array([q, rng.normal(size=q.shape), rng.uniform(0.01, 0.1, q.shape)])))
    # Wide classes and much noise leave every label in doubt, so that no probability underflows.
    classes = state.classes._replace(precisions=Gamma(jnp.full(3, 2.0), jnp.array([1.0, 2.0, 3.0])))
    noise = state.noise._replace(precisions=state.noise.precisions._replace(mean=state.noise.precisions.mean / 100))
    weights = updates.measurement_precisions(problem, noise)
    residual = problem.data - problem.forward(voxels.mean)
    curvature, pull = problem.adjoint_squared(weights), problem.adjoint(weights * residual)

    def assert_stationary(function, before, after):
        slope = jax.jit(jax.grad(function))
        steepest = [max(np.abs(leaf).max() for leaf in jax.tree.leaves(slope(at))) for at in (before, after)]
        assert steepest[0] > 1e-3 and steepest[1] < 1e-8

    # The voxel updates are exact for one voxel while the others stand still.
    def at_voxel(field):
        return jnp.array([part[1, 1] for part in field])

    def with_voxel(field, values):
        return field.map(lambda part, value: part.at[1, 1].set(value), values)

    new = updates.update_volume(voxels, classes, curvature, pull)
    assert_stationary(
        lambda own: energy(problem, Voxels(voxels.probabilities, *map(with_voxel, voxels[1:], own)), classes, noise),
        [at_voxel(field) for field in voxels[1:]],
        [at_voxel(field) for field in new[1:]],
    )
    neighbours = voxels.probabilities.map(problem.lattice.neighbour_sum)
    assert_stationary(
        lambda logits: energy(
            problem,
            Voxels(with_voxel(voxels.probabilities, jax.nn.softmax(logits)), *voxels[1:]),
            classes,
            noise,
        ),
        jnp.log(at_voxel(voxels.probabilities)),
        at_voxel(updates.update_labels(problem, voxels, classes, curvature, pull, neighbours)),
    )

    members = Members(classes.means.mean, *updates.class_sums(voxels, classes.means.mean))
    assert_stationary(
        lambda own: energy(problem, voxels, Classes(Normal(*own), classes.precisions), noise),
        classes.means,
        updates.update_class_means(problem, members, classes.precisions),
    )
    assert_stationary(
        lambda own: energy(problem, voxels, Classes(classes.means, Gamma(*own)), noise),
        classes.precisions,
        updates.update_class_precisions(problem, members, classes.means),
    )
    errors = updates.expected_squared_errors(problem, voxels.variance, residual)
    assert_stationary(
        lambda own: energy(problem, voxels, classes, Noise(Gamma(*own), noise.rate)),
        noise.precisions,
        updates.update_noise_precisions(problem, errors, noise.rate),
    )
    assert_stationary(
        lambda own: energy(problem, voxels, classes, Noise(noise.precisions, Gamma(*own))),
        Gamma(noise.rate.shape, 2 * noise.rate.mean),
        updates.update_noise_rate(problem, noise.precisions),
    )


@pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)
def test_both_schedules_share_their_fixed_points(options):
    posed = tiny(options, mixing=0.05)
    state, energies = sweeps(posed, 1500)
    assert abs(energies[-1] - energies[-2]) < 1e-10
    other = state._replace(conditionals=state.voxels[1:])
    for _ in range(3):
        other, info = step(posed.problem, other, "paper")
    assert float(info.free_energy) == pytest.approx(energies[-1], abs=1e-8)
    for field in ("mean", "probabilities", "classes"):
        jax.tree.map(
            lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-5),
            getattr(other, field),
            getattr(state, field),
        )


@pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)
def test_free_energy_never_falls_from_any_start(options):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        posed = tiny(options, seed, mixing=rng.choice([0.1, 1, 10]))
        _, energies = sweeps(posed, 30, start=(rng.normal(1, 2, (2, 3)), rng.integers(3, size=(2, 3))))
        assert np.diff(energies).min() > -1e-9, seed


@pytest.mark.parametrize("shape", [(24, 20), (42, 40, 41), (17, 64, 64)], ids=["2D", "3D, in blocks", "3D, by slices"])
def test_free_energy_never_falls_on_ct(shape):
    operator = ParallelBeam(shape, angles_deg=np.arange(0, 120, 12), num_columns=44)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = operator.forward(ellipses(shape, seed=seed).volume) + 10 ** rng.uniform(-2, 0) * rng.standard_t(
            3, operator.data_shape
        )
        posed = pose(GaussMarkovPotts(operator, 3, granularity=rng.uniform(0, 3)), data)
        state, energies = sweeps(posed, 12, start=rng.random(shape))
        assert np.diff(energies).min() > -1e-7
        assert energies[-1] == pytest.approx(
            float(energy(posed.problem, state.voxels, state.classes, state.noise)), rel=1e-9
        )
