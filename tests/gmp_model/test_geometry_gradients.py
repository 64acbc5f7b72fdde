"""Gradients with respect to the geometry, against central differences of the Numba kernels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy.ndimage import gaussian_filter

from gmp_model import ConeBeam, FanBeam, GaussMarkovPotts, ParallelBeam
from gmp_model.phantoms import ellipses

# At 0 and 90 degrees, every edge of every shadow lies on the border of a pixel.
SCAN = {"angles_deg": np.array([0, 17, 45, 90, 128.0, 200]), "num_columns": 24}
SOURCE = {"source_origin": 50.0, "source_detector": 70.0}
OPERATORS = {
    "parallel": ParallelBeam((14, 14), **SCAN),
    "fan": FanBeam((14, 14), **SCAN, **SOURCE),
    "cone": ConeBeam((6, 12, 12), **SCAN, **SOURCE, num_rows=12, tilt_deg=2),
}
STEPS = {"center": 0.005, "angles_deg": 0.05, "voxel_size": 1e-3, "pixel_size": 1e-3}
STEPS |= {"source_origin": 0.05, "source_detector": 0.05, "center_row": 0.005, "tilt_deg": 0.03, "z_offset": 0.005}


def smooth(shape, seed):
    return gaussian_filter(np.random.default_rng(seed).random(shape), 1.5) * 10 - 4


@pytest.mark.parametrize(
    ("kind", "product"), [("parallel", "forward"), ("fan", "forward"), ("cone", "forward"), ("fan", "adjoint")]
)
def test_gradients_match_finite_differences(kind, product):
    operator = OPERATORS[kind]
    shapes = (operator.shape, operator.data_shape)[:: 1 if product == "forward" else -1]
    given, weights = smooth(shapes[0], 0), smooth(shapes[1], 1)
    values = {name: getattr(operator, name) for name in STEPS if hasattr(operator, name)}

    def score(changes):
        return jnp.vdot(getattr(operator.replace(**changes), product)(given), weights)

    with jax.enable_x64():
        slopes = jax.jit(jax.grad(score))(jax.tree.map(lambda value: jnp.asarray(value, float), values))
        for name, value in values.items():
            steps = STEPS[name] * np.eye(np.size(value)).reshape(-1, *np.shape(value))
            differences = [score({name: value + step}) - score({name: value - step}) for step in steps]
            expected = np.array(differences) / (2 * STEPS[name])
            assert np.linalg.norm(np.ravel(slopes[name]) - expected) < 0.02 * np.linalg.norm(expected), name


def test_an_operator_is_a_pytree_of_its_own_fields():
    operator, volume = OPERATORS["parallel"], ellipses((14, 14)).volume
    moved = eqx.tree_at(lambda op: op.center, operator, 12.2)
    np.testing.assert_allclose(moved.forward(volume), operator.replace(center=12.2).forward(volume))
    # Moving the axis by one column moves each view's first moment by the object's mass.
    slopes = jax.grad(lambda op: jnp.sum(op.forward(volume) * np.arange(24)))(jax.tree.map(jnp.float32, operator))
    assert slopes.center == pytest.approx(6 * volume.sum(), rel=0.02)


@pytest.mark.parametrize("change", [{"voxel_size": 3.0}, {"source_origin": 5.0}, {"center": np.nan}])
def test_a_traced_geometry_that_the_kernels_cannot_take_gives_nan(change):
    operator = OPERATORS["fan"]
    assert np.isnan(jax.jit(lambda change: operator.replace(**change).forward(np.ones((14, 14))))(change)).all()


@pytest.mark.study
def test_nuts_finds_the_axis():
    truth, scanner = ellipses((16, 16)), ParallelBeam((16, 16), angles_deg=np.arange(0, 360, 30), num_columns=24)
    data = scanner.replace(center=11.9).forward(truth.volume) + 0.05 * np.random.default_rng(0).normal(size=(12, 24))
    model = GaussMarkovPotts(scanner, 3, class_means=[0, 0.5, 1], class_stds=0.02, noise_std=0.05).with_defaults(data)

    def calibrated():
        center = numpyro.sample("center", dist.Normal(11.5, 1))
        model.replace(operator=scanner.replace(center=center), known_labels=truth.labels)(data)

    start = numpyro.infer.init_to_value(values={"center": 11.5, "volume": truth.labels / 2})
    mcmc = MCMC(NUTS(calibrated, init_strategy=start), num_warmup=150, num_samples=150, progress_bar=False)
    mcmc.run(jax.random.key(0))
    centers = np.asarray(mcmc.get_samples()["center"], float)
    assert centers.std() < 0.02 and centers.mean() == pytest.approx(11.9, abs=4 * centers.std())
