"""What a GPU would run in place of each CPU kernel. The projectors' answers are compared in `test_cpu_kernels`."""

import jax
import numpy as np
import pytest

from gmp_model import ConeBeam, GaussMarkovPotts, Identity, ParallelBeam, VectorBeam
from gmp_model.operators._cpu import trust
from gmp_model.operators.separable import mirror_filtered
from inference import pose
from inference.core import spectrum
from inference.core.neighbours import VolumeLattice
from tests.poses import helix

# Large enough for each kernel to be chosen.
SHAPE = (40, 64, 60)
RNG = np.random.default_rng(0)
VOLUME, GAIN = RNG.normal(size=SHAPE).astype(np.float32), RNG.random((64, 31), np.float32)
FILTERS = {
    "separable": lambda volume: mirror_filtered(volume, [np.float32([1, 3, 1]), np.float32([1, 2, 5, 2, 1])]),
    "Fourier": lambda volume: spectrum.filtered(volume, GAIN),
    "neighbours": VolumeLattice(SHAPE, "full", (0.3, 1, 2)).neighbour_sum,
}
SCAN = {"angles_deg": [0, 50], "num_columns": 9}
PROJECTORS = {
    "parallel": ParallelBeam(SHAPE, **SCAN),
    "cone": ConeBeam(SHAPE, num_rows=9, source_origin=300, source_detector=400, **SCAN),
    "helix": VectorBeam(SHAPE, vectors=helix(3, 1, 9, 300), num_rows=9, num_columns=9),
    "free poses": VectorBeam(SHAPE, vectors=helix(3, 1, 9, 300, lean=0.5), num_rows=9, num_columns=9),
}
PRODUCTS = {name: lambda volume, each=each: each.adjoint(each.forward(volume)) for name, each in PROJECTORS.items()}


def lowered(function, platform):
    """Through a new function, so that JAX reuses no earlier trace."""
    return jax.jit(lambda volume: function(volume)).trace(VOLUME).lower(lowering_platforms=(platform,))


@pytest.mark.parametrize("function", (FILTERS | PRODUCTS).values(), ids=FILTERS | PRODUCTS)
def test_only_a_cpu_is_given_a_kernel(function):
    assert "custom_call" in lowered(function, "cpu").as_text()
    assert "custom_call" not in lowered(function, "cuda").as_text()


@pytest.mark.parametrize("function", FILTERS.values(), ids=FILTERS)
def test_plain_jax_gives_the_kernels_answer(function, monkeypatch):
    native = lowered(function, "cpu").compile()(VOLUME)
    monkeypatch.setattr(trust, "is_sound", lambda *_: False)
    plain = lowered(function, "cpu")
    assert "custom_call" not in plain.as_text()
    np.testing.assert_allclose(plain.compile()(VOLUME), native, rtol=0, atol=1e-5 * np.abs(native).max())


@pytest.mark.parametrize("shape", [(190, 180), (2, 150, 148), (9, 74, 60)])
def test_no_large_transform_of_a_fit_is_left_to_xla(shape, monkeypatch):
    """It rounds them differently from run to run, and a seed would then not fix the draws."""
    volume = RNG.normal(size=shape).astype(np.float32)
    problem = pose(GaussMarkovPotts(Identity(shape), 2, noise_weights=1 + volume**2), volume).problem

    def filtering():
        return jax.jit(lambda v: spectrum.filtered(v, spectrum.measure_response.__wrapped__(problem).spectrum))

    assert "stablehlo.fft" not in filtering().lower(volume).as_text()
    native = filtering()(volume)
    monkeypatch.setattr(trust, "is_sound", lambda *_: False)
    assert "stablehlo.fft" in filtering().lower(volume).as_text()
    np.testing.assert_allclose(filtering()(volume), native, rtol=0, atol=1e-5 * np.abs(native).max())
