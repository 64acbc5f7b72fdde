import tracemalloc

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC
from numpyro.infer.util import log_density

from gmp_model import (
    GaussMarkovPotts,
    Identity,
    InputError,
    MatrixOperator,
    ParallelBeam,
    Priors,
    ResultWarning,
)
from gmp_model.phantoms import ellipses
from inference import Gibbs, load
from inference.gibbs.target import check_size
from inference.results.diagnostics import mcse_mean, r_hat
from validation import cases, exact_posterior

pytestmark = pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")

SHAPE = (2, 3)
MATRIX = np.random.default_rng(0).uniform(0, 1, (7, 6))
DATA = MATRIX @ [0, 0, 1, 0.5, 1, 1] + 0.3 * np.random.default_rng(1).standard_normal(7)
MODEL = GaussMarkovPotts(MatrixOperator(MATRIX, SHAPE), 3, granularity=0.6)
KNOWN = MODEL.replace(class_means=[1, 0, 0.5], class_stds=[0.05, 0.1, 0.02], noise_std=0.3, class_weights=[1, 2, 3])
IMAGE = ellipses((24, 24)).volume + 0.05 * np.random.default_rng(0).standard_normal((24, 24))


def scan(shape, num_views):
    angles = np.linspace(0, 180, num_views, endpoint=False)
    return ParallelBeam(shape, angles_deg=angles, num_columns=shape[-1] * 3 // 2)


@pytest.mark.parametrize(
    "model",
    [
        KNOWN,
        KNOWN.replace(neighbourhood="faces", noise_weights=np.linspace(0.3, 3, 7), granularity=1.2),
        KNOWN.replace(operator=MatrixOperator(MATRIX * (np.arange(6) != 2), (2, 1, 3))),
    ],
    ids=["plain", "weighted", "3d with an unseen voxel"],
)
def test_agrees_with_enumeration(model):
    mask = np.arange(7) != 3
    exact = exact_posterior(model, DATA, mask=mask)
    fits = [Gibbs(model).fit(DATA, mask=mask, seed=seed, num_draws=3000, num_voxel_draws=20) for seed in range(16)]
    for name in ("mean", "std", "label_probabilities"):
        values = np.array([getattr(fit, name) for fit in fits])
        # Student's t with 15 degrees of freedom passes 5 once in 6000.
        assert (np.abs(values.mean(axis=0) - getattr(exact, name)) < 5 * values.std(axis=0, ddof=1) / 4).all()
    # The stated Monte Carlo error is the real one.
    scores = [(fit.mean - exact.mean) / fit.groups["voxel_diagnostics"]["mcse_mean"].values for fit in fits]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4


@pytest.mark.parametrize("chain_method", ["sequential", pytest.param("vectorized", marks=pytest.mark.study)])
def test_numpyro_drives_the_kernel(chain_method):
    mcmc = MCMC(
        Gibbs(KNOWN),
        num_warmup=50,
        num_samples=500,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=False,
    )
    for data in (DATA, DATA / 2):
        mcmc.run(jax.random.key(0), data)
        volumes = np.asarray(mcmc.get_samples(group_by_chain=True)["volume"])
        assert (np.abs(volumes.mean(axis=(0, 1)) - exact_posterior(KNOWN, data).mean) < 4 * mcse_mean(volumes)).all()
        assert (volumes[0] != volumes[1]).any()


@pytest.mark.parametrize("options", [{}, {"noise": "shared", "class_means": [0, None, None]}])
def test_the_kernel_gives_every_site_of_the_model(options):
    model, mask = MODEL.replace(**options), np.arange(7) != 3
    mcmc = MCMC(Gibbs(model), num_warmup=10, num_samples=5, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0), DATA, mask=mask)
    draw = {name: values[-1] for name, values in mcmc.get_samples().items()}
    assert np.isfinite(log_density(model, (DATA, mask), {}, draw)[0])
    assert {"class_means", "class_stds", "noise_std"} <= set(draw)


def test_lp_is_the_models_log_density():
    model = MODEL.replace(noise="shared", noise_weights=np.linspace(0.3, 3, 7))
    fit = Gibbs(model).fit(100 * DATA, mask=np.arange(7) != 3, num_draws=10)
    draw = fit.groups["posterior"].merge(fit.groups["voxel_draws"]).isel(chain=1, draw=7)
    fixed = fit.model.replace(**{name: draw[name].values for name in ("class_means", "class_stds", "noise_std")})
    expected, _ = log_density(fixed, (fit.data,), {}, {name: draw[name].values for name in ("labels", "volume")})
    assert fit.groups["sample_stats"]["lp"].values[1, 7] == pytest.approx(float(expected), abs=1e-3)


def test_classes_are_sorted_in_every_draw():
    draws = Gibbs(MODEL).fit(DATA).groups["posterior"]
    assert (np.diff(draws["class_means"].values) >= 0).all()


def test_a_spare_class_does_not_rename_the_others():
    fit = Gibbs(GaussMarkovPotts(Identity(IMAGE.shape), 4, noise_std=0.05, class_stds=0.02)).fit(IMAGE)
    truth = ellipses(IMAGE.shape).labels
    # Sorting by mean would give the middle material one name or the next, as the spare class passes it.
    assert fit.groups["posterior"]["class_means"].values[..., fit.labels[truth == 1][0]].std() < 0.02
    assert fit.class_means[fit.labels[truth == 2]].mean() == pytest.approx(1, abs=0.05)


def test_a_seed_repeats_and_units_do_not_matter():
    first, again, scaled, other = (
        Gibbs(MODEL).fit(DATA * unit, seed=seed, num_draws=50, num_warmup=0)
        for unit, seed in [(1, 0), (1, 0), (2.0**-20, 0), (1, 1)]
    )
    np.testing.assert_array_equal(first.mean, again.mean)
    np.testing.assert_allclose(scaled.mean * 2**20, first.mean, atol=1e-4)
    assert not np.allclose(first.mean, other.mean)


@pytest.mark.parametrize(
    "options", [{"num_classes": 1}, {"num_classes": 8}, {"priors": Priors.paper(20)}, {"granularity": 0}]
)
def test_awkward_models_give_finite_results(options):
    fit = Gibbs(GaussMarkovPotts(Identity(IMAGE.shape), 3).replace(**options)).fit(IMAGE, num_draws=50)
    assert np.isfinite([fit.mean, fit.std, *fit.interval()]).all()
    assert np.isfinite([*fit.class_means, *fit.class_stds, fit.noise_std]).all()


def test_draws_survive_saving(tmp_path):
    fit = Gibbs(MODEL).fit(DATA, num_draws=103, num_voxel_draws=10, track=[(1, 2)])
    fit.save(tmp_path / "gibbs.nc")
    groups = load(tmp_path / "gibbs.nc").groups
    assert all(groups[name].equals(group) for name, group in fit.groups.items())
    stored = groups["voxel_draws"]["volume"]
    assert stored.shape == (4, 10, *SHAPE)
    tracked = groups["posterior"]["tracked_volume"].sel(voxel="1,2", draw=stored["draw"])
    np.testing.assert_allclose(tracked, stored[..., 1, 2], rtol=1e-6)


def test_memory_does_not_grow_with_voxels_times_draws():
    def peak(num_draws):
        tracemalloc.start()
        engine.fit(IMAGE, num_draws=num_draws, num_warmup=0, num_voxel_draws=10, num_chains=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    engine = Gibbs(GaussMarkovPotts(Identity(IMAGE.shape), 3))
    engine.fit(IMAGE, num_draws=10, num_warmup=0)
    assert peak(4000) - peak(100) < 3900 * IMAGE.size


@pytest.mark.parametrize("options", [{"num_draws": 8, "num_warmup": 0}, {"num_chains": 1}])
def test_chains_that_show_nothing_are_not_called_converged(options):
    with pytest.warns(ResultWarning, match="raise num_"):
        assert not Gibbs(MODEL).fit(DATA, **options).converged


def test_size_limits():
    check_size(scan((256, 256), 90))
    check_size(scan((48, 48, 48), 90))
    for operator in (scan((1024, 1024), 720), Identity((128, 128, 128))):
        # No data: nothing else is looked at first.
        with pytest.raises(InputError, match=r"too large.*VBA"):
            Gibbs(GaussMarkovPotts(operator, 3)).fit(None)


@pytest.mark.parametrize(
    "options",
    [
        {"num_draws": 2},
        {"num_chains": 0},
        {"seed": -1},
        {"num_warmup": 1.5},
        {"track": [(2, 0)]},
        {"track": (0, 1)},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Gibbs(MODEL).fit(DATA, **options)


@pytest.mark.study
def test_converges_on_sparse_view_ct():
    case = cases.ct("B", 64)
    fit = Gibbs(case.model).fit(case.data)
    assert fit.converged
    assert all((r_hat(fit.groups["posterior"][name].values) < 1.05).all() for name in ("class_means", "noise_std"))
    assert np.mean(fit.groups["voxel_diagnostics"]["r_hat"].values < 1.05) >= 0.99
    np.testing.assert_allclose(fit.class_means, [0, 0.5, 1], atol=0.015)
    assert fit.noise_std == pytest.approx(case.noise_std, rel=0.1)


@pytest.mark.study
@pytest.mark.parametrize("shape", [(256, 256), (48, 48, 48)])
def test_runs_at_the_stated_sizes(shape):
    operator, truth = scan(shape, 90), ellipses(shape)
    clean = np.asarray(operator.forward(truth.volume))
    data = clean + 0.03 * clean.std() * np.random.default_rng(0).standard_normal(clean.shape)
    fit = Gibbs(GaussMarkovPotts(operator, 3)).fit(data, num_chains=2, num_draws=20, num_warmup=100)
    assert np.mean(fit.labels != truth.labels) < 0.01
