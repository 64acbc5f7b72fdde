"""The compiled instrument, with its written-out derivatives, against JAX's derivatives of the declared formulas."""

import numba
import numpy as np
import pytest

from gmp_model import ConeBeam, GaussMarkovPotts, Identity, ParallelBeam, Physics, instrument
from gmp_model.operators._cpu import native
from gmp_model.operators._cpu.lanes import load, store
from inference.cells import detector, forward, traced
from inference.cells.deviations import Deviations
from inference.cells.kernel import elementary
from tests.inference.test_cells import SLICE, SOURCE, first_state, scene

CONE = ConeBeam((5, 6, 6), num_rows=7, num_columns=9, **SOURCE)
WIDE = ParallelBeam((2, 8, 8), angles_deg=np.arange(7) * 25.0, num_columns=150, pixel_size=0.06)
slow = pytest.mark.slow


def assert_close(ours, theirs, share=2e-4):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=share * np.abs(theirs).max(initial=0))


@pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
@pytest.mark.parametrize(
    ("operator", "physics"),
    [
        (CONE, Physics(cells=2, fringes=True, scatter=True)),
        pytest.param(SLICE, Physics(cells=2, undeclared=True), marks=slow),
        pytest.param(WIDE, Physics(cells=1, scatter=True), marks=slow),
        pytest.param(SLICE, Physics(cells=2), marks=slow),
        pytest.param(SLICE, Physics(cells=2, transmission=False, hardening=False), marks=slow),
        pytest.param(Identity((6, 7)), Physics.only("shares"), marks=slow),
    ],
)
def test_the_readings_and_their_derivatives_are_those_of_the_declared_formulas(operator, physics, monkeypatch):
    monkeypatch.setattr(detector, "_BLOCK", 350)
    monkeypatch.setattr(native, "_RUN", 50)
    data, given = scene(operator, 3)
    target, (point, labels, noise) = first_state(GaussMarkovPotts(operator, 3, physics=physics), data, given)
    setting, rng = target.setting, np.random.default_rng(0)
    assert detector.suits(setting)

    def jittered(values, by):
        return (values + by * rng.random(values.shape)).astype(values.dtype)

    point = point._replace(
        parameters=jittered(point.parameters, 0.1),
        white=jittered(point.white, 1),
        excess=None if point.excess is None else jittered(point.excess - 0.05, 0.1),
        coefficients=jittered(point.coefficients - 0.5, 1),
    )
    matter, weights = forward.with_deviations(setting, point, labels.matter()), noise.weights(setting.problem)
    ours, theirs = (each.parameter_gradient(setting, point, matter.paths, weights) for each in (forward, traced))
    assert_close(ours[0], theirs[0])
    # In JAX, the slope for the blur is a finite difference.
    assert_close(ours[1], theirs[1], 2e-3)

    ours, theirs = (each.field_gradient(setting, point, matter, weights)[2] for each in (forward, traced))
    for name in ("white", "coefficients", "field_stds", "class_stds"):
        assert_close(getattr(ours, name), getattr(theirs, name))

    by_class = np.stack(traced.class_deviations(setting, point).parts, axis=-1)
    assert_close(Deviations(setting, point).by_class(), by_class)
    assert_close(matter.paths[-1], traced.deviation_paths(setting, point, matter.shares))

    about = jittered(np.asarray(matter.paths), 0.01)
    ours = forward.linearise(setting, point, matter.paths, about, None)
    for own, other in zip(ours[:-1], traced.linearise(setting, point, matter.paths, about, None), strict=False):
        assert_close(own, other)
    assert_close(*(each.deviation_slope(setting, point.parameters, matter.paths) for each in (forward, traced)))


@pytest.mark.parametrize("columns", [40, 150, 640])
def test_the_scatter_of_low_rank_is_the_declared_one(columns):
    found = detector._scatter(1, columns, columns + 2 * instrument.BLUR_REACH, np.float64)
    for number, width in enumerate(instrument.SCATTER_WIDTHS):
        whole = (found.narrowing[number] @ found.widening[number])[
            (slice(instrument.BLUR_REACH, -instrument.BLUR_REACH),) * 2
        ]
        np.testing.assert_allclose(whole.T, instrument.scatter_matrices((1, columns), width)[0], rtol=0, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_exponential_and_the_log_of_lanes_are_numpys(dtype):
    @numba.njit
    def both(powers, values):
        for start in range(0, powers.size, 16):
            store(powers, start, elementary.exp(load(powers, start, 16)))
            store(values, start, elementary.log(load(values, start, 16)))

    powers = np.append(np.linspace(-75, 75, 4093), [np.nan, -1e30, 1e30]).astype(dtype)
    values = np.append(np.geomspace(1e-35, 1e35, 4092), [0, -1, np.inf, np.nan]).astype(dtype)
    exps, logs, rounding = powers.copy(), values.copy(), 3 * np.finfo(dtype).eps
    both(exps, logs)
    np.testing.assert_allclose(exps[:-2], np.exp(powers[:-2]), rtol=rounding)
    assert 0 < exps[-2] < 1e-34 and 1e34 < exps[-1] < np.inf
    np.testing.assert_allclose(logs[:-4], np.log(values[:-4]), rtol=rounding)
    assert np.isnan(logs[-4:]).all()
