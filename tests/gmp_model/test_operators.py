"""One contract for every operator, against its dense matrix."""

import math
import signal as os_signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, sparse

from gmp_model import (
    ConeBeam,
    Convolution,
    FanBeam,
    Identity,
    InputError,
    LinearOperator,
    MatrixOperator,
    ParallelBeam,
    check_operator,
)
from gmp_model.operators.storage import describe, rebuild
from gmp_model.operators.window import Window

RNG = np.random.default_rng(0)
ANGLES = [0, 17, 45, 90, 133, 200, 301]
FAN = {"angles_deg": ANGLES, "source_origin": 40, "source_detector": 65}


class RunningSum(LinearOperator):
    def __init__(self, shape):
        self.shape = self.data_shape = shape

    def forward(self, volume):
        return 2 * jnp.cumsum(volume, axis=0)

    def adjoint(self, data):
        return 2 * jnp.cumsum(data[::-1], axis=0)[::-1]

    def forward_squared(self, volume):
        return 2 * self.forward(volume)

    def adjoint_squared(self, data):
        return 2 * self.adjoint(data)


PROJECTORS = {
    "parallel": ParallelBeam((19, 13), angles_deg=ANGLES, num_columns=11, center=6.3),
    "parallel, large voxels": ParallelBeam((5, 7), angles_deg=ANGLES, num_columns=60, voxel_size=3, pixel_size=0.3),
    "parallel, two slices": ParallelBeam((2, 7, 18), angles_deg=ANGLES, num_columns=5, voxel_size=0.3, center=1),
    "parallel, 3D": ParallelBeam((18, 5, 7), angles_deg=ANGLES, num_columns=9, voxel_size=1.7, center=3.1),
    "parallel, deep": ParallelBeam((165, 2, 2), angles_deg=ANGLES[:5], num_columns=1, center=0.2),
    "fan": FanBeam((11, 18), num_columns=17, pixel_size=1.2, center=9.4, **FAN),
    "fan, stack": FanBeam((6, 5, 4), num_columns=8, **FAN),
    "cone": ConeBeam((19, 5, 6), num_rows=21, num_columns=7, pixel_size=1.3, center=2.2, center_row=12.5, **FAN),
    "cone, tilted": ConeBeam((7, 6, 5), num_rows=35, num_columns=19, pixel_size=0.45, tilt_deg=-6, **FAN),
    "cone, small voxels": ConeBeam((40, 3, 4), num_rows=6, num_columns=3, voxel_size=0.2, tilt_deg=2, **FAN),
}
OPERATORS = PROJECTORS | {
    "identity": Identity((3, 4)),
    "window": Window(PROJECTORS["parallel"], (2, 5), (9, 6)),
    "dense": MatrixOperator(RNG.normal(size=(7, 12)), (3, 4)),
    "sparse": MatrixOperator(sparse.coo_array(([1.0, 2.0, -4.0], ([0, 0, 2], [5, 5, 1])), (4, 12)), (2, 3, 2)),
    "small blur": Convolution((6, 9), RNG.normal(size=(4, 3))),
    "large blur": Convolution((4, 6, 5), RNG.normal(size=(2, 7, 4))),
    "a user's own": RunningSum((4, 3)),
}


def dense(operator):
    size = math.prod(operator.shape)
    columns = jax.vmap(operator.forward)(jnp.eye(size).reshape(size, *operator.shape))
    return np.asarray(columns, float).reshape(size, -1).T


def assert_close(actual, expected, tolerance=3e-5):
    np.testing.assert_allclose(np.ravel(actual), np.ravel(expected), rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
def test_every_product_belongs_to_one_matrix(operator):
    matrix, rng = dense(operator), np.random.default_rng(1)
    volume, data = rng.normal(size=operator.shape), rng.normal(size=operator.data_shape)

    @jax.jit
    def products(operator, volume, data):
        gradient = jax.grad(lambda volume: jnp.vdot(operator.forward(volume), data))(volume)
        tangent = jax.jvp(operator.forward, (0 * volume,), (volume,))[1]
        squares = operator.forward_squared(volume), operator.adjoint_squared(data)
        return tangent, operator.adjoint(data), gradient, *squares

    f, g = volume.ravel(), data.ravel()
    expected = matrix @ f, g @ matrix, g @ matrix, matrix**2 @ f, g @ matrix**2
    for actual, wanted in zip(products(operator, volume, data), expected, strict=True):
        assert_close(actual, wanted)
    assert_close(operator.to_sparse().toarray(), matrix)
    assert operator.count_entries() > operator.to_sparse().nnz / 2


@pytest.mark.parametrize("operator", PROJECTORS.values(), ids=PROJECTORS)
def test_the_cpu_kernels_equal_the_jax_path(operator):
    def products(operator, volume, data):
        squares = operator.forward_squared(volume), operator.adjoint_squared(data)
        return operator.forward(volume), operator.adjoint(data), *squares

    rng = np.random.default_rng(2)
    arrays = rng.normal(size=operator.shape), rng.normal(size=operator.data_shape)
    results = [jax.jit(products)(operator.replace(backend=backend), *arrays) for backend in ("numba", "jax")]
    for actual, expected in zip(*results, strict=True):
        assert_close(actual, expected)


@pytest.mark.parametrize("shape", [(70, 90), (20, 40, 50)])
def test_threads_share_the_work_without_losing_any(shape):
    operator = FanBeam(shape, angles_deg=np.arange(0, 355, 5), num_columns=90, source_origin=200, source_detector=300)
    volume = np.random.default_rng(3).normal(size=shape)
    data = operator.replace(backend="jax").forward(volume)
    assert_close(operator.forward(volume), data)
    assert_close(operator.adjoint(data), operator.replace(backend="jax").adjoint(data))


def test_double_precision_is_kept():
    with jax.enable_x64():
        check_operator(PROJECTORS["fan"], tolerance=1e-11)


@pytest.mark.parametrize("psf_shape", [(3, 3), (4, 5), (6, 7), (15, 2)])
def test_convolution_equals_scipy(psf_shape):
    volume, psf = RNG.normal(size=(9, 12)), RNG.normal(size=psf_shape)
    assert_close(Convolution(volume.shape, psf).forward(volume), signal.convolve(volume, psf, "same"))


@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "a user's own"])
def test_an_operator_is_rebuilt_from_its_description(name):
    operator = OPERATORS[name]
    volume = RNG.normal(size=operator.shape)
    assert_close(rebuild(*describe(operator)).forward(volume), operator.forward(volume))


@pytest.mark.parametrize("method", ["adjoint", "forward_squared", "adjoint_squared"])
def test_check_operator_names_the_faulty_product(method):
    check_operator(RunningSum((4, 3)))
    faulty = type("Faulty", (RunningSum,), {method: lambda self, values: 3 * values})
    with pytest.raises(InputError, match=method):
        check_operator(faulty((4, 3)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ParallelBeam((8, 8), angles_deg=np.linspace(0, np.pi, 20), num_columns=8), "radians"),
        (lambda: ParallelBeam((8, 8), angles_deg=[], num_columns=8), "one finite angle"),
        (lambda: ParallelBeam((8,), angles_deg=ANGLES, num_columns=8), r"\(y, x\)"),
        (lambda: ParallelBeam((8, 8), angles_deg=ANGLES, num_columns=8, voxel_size=0), "voxel_size"),
        (lambda: FanBeam((80, 80), num_columns=8, **FAN), "through the grid"),
        (lambda: PROJECTORS["fan"].replace(source_detector=25), "measured from the source"),
        (lambda: ConeBeam((8, 8), num_rows=4, num_columns=8, **FAN), "FanBeam"),
        (lambda: MatrixOperator(np.ones((3, 5)), (2, 3)), r"\(3, 5\).*\(2, 3\)"),
        (lambda: Convolution((4, 4), np.ones(3)), "as many axes"),
        (lambda: PROJECTORS["parallel"].forward(np.ones((13, 19))), r"\(13, 19\).*\(19, 13\).*swapped"),
        (lambda: Identity(8), "shape must list"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_ctrl_c_during_a_projection_is_an_error_and_not_a_wrong_result():
    operator = ParallelBeam((64, 64), angles_deg=ANGLES, num_columns=90)

    def interrupt(*_):
        raise KeyboardInterrupt

    @jax.jit
    def busy(volume, count):
        def once(_, volume):
            # Long enough outside Python for the signal to be pending when the kernel is entered.
            delay = jnp.sort(jnp.tile(volume.ravel(), 20))[0]
            return jnp.tanh(operator.adjoint(operator.forward(volume + delay)))

        return jax.lax.fori_loop(0, count, once, volume)

    expected = np.asarray(busy(jnp.ones((64, 64)), 2))
    previous = os_signal.signal(os_signal.SIGALRM, interrupt)
    os_signal.setitimer(os_signal.ITIMER_REAL, 0.03)
    with pytest.raises((KeyboardInterrupt, jax.errors.JaxRuntimeError)):
        busy(jnp.ones((64, 64)), 200).block_until_ready()
    os_signal.signal(os_signal.SIGALRM, previous)
    np.testing.assert_array_equal(busy(jnp.ones((64, 64)), 2), expected)
