"""The fast paths on a CPU, against plain JAX and SciPy, and what happens when they break."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.ndimage import correlate1d

from gmp_model import ConeBeam, FanBeam, ParallelBeam, ResultWarning, VectorBeam
from gmp_model.operators._cpu import foreign, fourier_kernels, near_kernels, threaded, trust, upright_kernels
from gmp_model.operators.ct import primitive
from gmp_model.operators.footprints import Beam
from gmp_model.operators.separable import mirror_filtered
from tests.poses import helix

SCAN = {"angles_deg": [0, 17, 44.9, 45, 90, 133, 180, 200, 226, 270, 301], "num_columns": 83, "center": 47.3}
NEAR = {
    "narrowest": ParallelBeam((2, 70, 101), voxel_size=0.77, **SCAN),
    "widest": ParallelBeam((90, 41), voxel_size=1.49, **SCAN),
    "fan": FanBeam((2, 67, 90), source_origin=170, source_detector=190, pixel_size=1.2, **SCAN),
}


@jax.jit
def products(operator, volume, data):
    squares = operator.forward_squared(volume), operator.adjoint_squared(data)
    return operator.forward(volume), operator.adjoint(data), *squares


@pytest.mark.parametrize("operator", NEAR.values(), ids=NEAR)
def test_the_gathering_kernels_hold_to_the_ends_of_their_range(operator):
    assert near_kernels.suited(Beam(*operator._beam), operator.shape[-2:], isinstance(operator, ParallelBeam))
    assert_equals_plain_jax(operator)


@pytest.mark.parametrize(("voxel_size", "z_offset"), [(0.6, 21), (1.35, -5)])
def test_the_upright_cone_holds_to_the_ends_of_its_range(voxel_size, z_offset):
    source = {"source_origin": 55, "source_detector": 55, "voxel_size": voxel_size, "z_offset": z_offset}
    operator = ConeBeam((64, 7, 21), angles_deg=SCAN["angles_deg"], num_rows=48, num_columns=9, **source)
    assert upright_kernels.suits(operator._beam, np.empty((7, 21, 64)), np.empty((1, 9, 48)))
    assert_equals_plain_jax(operator)


@pytest.mark.parametrize(
    "options",
    [{"wobble": 1}, {"pixel": (-5, 1.1), "wobble": 1}, {"lean": 0.6}, {"lean": 0.1, "pixel": (2, 0.7)}],
    ids=["helix", "helix with tall pixels", "free poses", "free poses with wide shadows"],
)
def test_poses_hold_where_most_views_miss_a_voxel(options):
    """The problem is large enough for two threads."""
    operator = VectorBeam((70, 17, 19), vectors=helix(37, 3, 90, 300, **options), num_rows=11, num_columns=15)
    assert operator.is_upright == ("lean" not in options)
    assert_equals_plain_jax(operator)


def assert_equals_plain_jax(operator):
    rng = np.random.default_rng(0)
    # With some columns of voxels empty, as those are passed over.
    volume = rng.normal(size=operator.shape) * (np.arange(operator.shape[-1]) != 3)
    arrays = volume, rng.normal(size=operator.data_shape)
    for own, plain in zip(*(products(operator.replace(backend=b), *arrays) for b in ("numba", "jax")), strict=True):
        np.testing.assert_allclose(own, plain, rtol=0, atol=3e-5 * np.abs(plain).max())


@pytest.mark.parametrize(("shape", "lengths"), [((70, 2, 150), (13, 13)), ((40, 50, 9), (3, 5, 3)), ((7, 5), (13,))])
def test_the_separable_filter_equals_scipys_and_is_its_own_transpose(shape, lengths):
    rng = np.random.default_rng(0)
    values = expected = rng.normal(size=shape)
    kernels = [half + half[::-1] for half in map(rng.random, lengths)]
    for axis, kernel in enumerate(kernels, -len(kernels)):
        expected = correlate1d(expected, kernel, axis, mode="reflect")
    filtered, transpose = jax.vjp(lambda values: mirror_filtered(values, kernels), jnp.asarray(values))
    for found in (filtered, transpose(jnp.asarray(values))[0]):
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_the_separable_filter_has_a_gradient_in_its_kernel():
    def middle(sides):
        return mirror_filtered(jnp.array([2.0, 3.0, 7.0]), [jnp.array([sides, 1, sides])])[1] ** 2

    sides = jnp.array([0.0, 1.0])
    np.testing.assert_allclose(jax.vmap(jax.grad(middle))(sides), 2 * (3 + 9 * sides) * 9)


@pytest.mark.parametrize("shape", [(5, 128, 35), (7, 33, 16), (70, 62, 100), (3, 128, 35), (6, 37, 74)])
def test_the_fourier_filter_equals_numpys(shape):
    rng = np.random.default_rng(0)
    volume, gain = rng.random(shape, np.float32), rng.random((shape[1], shape[2] // 2 + 1), np.float32)
    fourier_kernels.filter_planes(found := np.empty_like(volume), volume, gain)
    np.testing.assert_allclose(found, np.fft.irfft2(np.fft.rfft2(volume) * gain, shape[1:]), atol=1e-5)


@pytest.fixture
def unchecked(monkeypatch, tmp_path):
    """As in a new process of a new installation."""

    def forget():
        trust.is_sound.cache_clear()
        trust._can_call_out.cache_clear()

    monkeypatch.setattr(trust, "_record", lambda name, kernel: tmp_path / name)
    forget()
    yield forget
    forget()


@pytest.mark.parametrize(("broken", "columns"), [("interface", 14), ("kernel", 15)])
def test_a_broken_kernel_gives_a_warning_and_the_right_answer(unchecked, monkeypatch, tmp_path, broken, columns):
    if broken == "interface":
        monkeypatch.setattr(foreign, "_registered", lambda function: "no_such_target")
    else:
        monkeypatch.setattr(threaded, "in_threads", lambda work, shares: None)
    # A shape of its own, so that no compiled program is reused.
    operator = ParallelBeam((3, columns), angles_deg=[0], num_columns=columns)
    with pytest.warns(ResultWarning, match="failed a check.*Plain JAX is used"):
        np.testing.assert_allclose(operator.forward(np.ones(operator.shape)), 3, rtol=1e-6)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("header", "columns"), [("#define XLA_FFI_API_MAJOR 1\n#define XLA_FFI_API_MINOR 4\n", 12), (None, 13)]
)
def test_an_unknown_version_of_xlas_interface_is_never_called(unchecked, monkeypatch, tmp_path, header, columns):
    if header:
        (tmp_path / "xla/ffi/api").mkdir(parents=True)
        (tmp_path / "xla/ffi/api/c_api.h").write_text(header)
    calls = []
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    monkeypatch.setattr(foreign, "call", lambda *arguments: calls.append(arguments))
    operator = ParallelBeam((3, columns), angles_deg=[0], num_columns=columns)
    with pytest.warns(ResultWarning, match=f"{'version 1.4' if header else 'does not state'}.*Plain JAX is used"):
        np.testing.assert_allclose(operator.forward(np.ones(operator.shape)), 3, rtol=1e-6)
    assert not calls


def test_a_later_process_does_not_repeat_a_trial(unchecked):
    runs = []

    def trial():
        runs.append(1)
        return primitive._TRIALS["slice projector"]()

    for _ in range(2):
        assert trust.is_sound("slice projector", near_kernels.parallel_forward, trial)
        unchecked()
    assert len(runs) == 1
