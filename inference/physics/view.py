"""How small changes of the volume reach the readings, through the present instrument."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model.instrument import blurred, pixels_a_voxel
from inference.core import spectrum
from inference.core.problem import Problem


class View(NamedTuple):
    weights: Array
    """The noise precisions."""
    slope: Array | float
    """How much a reading grows with its line integral, which hardening makes less than one."""
    blur: Array | None
    """The variance along each axis of the detector."""
    squares_kept: Array
    """The share of a voxel's squared projection that the blur leaves."""
    filters: spectrum.Response
    """Of all that, and the operator."""

    def forward(self, problem: Problem, volume: Array) -> Array:
        return self.slope * blurred_if(problem.forward(volume), self.blur)

    def pull(self, problem: Problem, residual: Array) -> Array:
        return problem.adjoint(blurred_if(self.slope * self.weights * residual, self.blur))


def build_view(
    problem: Problem, filters: spectrum.Response, weights: Array, slope: Array | float, blur: Array | None
) -> View:
    """`filters` are those of the problem alone."""
    level = jnp.sum(weights * slope**2) / jnp.sum(problem.weights)
    kept, gain = jnp.ones(()), jnp.ones(())
    if blur is not None:
        shape = problem.lattice.shape
        # A voxel off the axis, whose shadow falls between pixels as most do.
        shadow = problem.forward(problem.zeros().at[tuple(3 * size // 8 for size in shape)].set(1))
        kept = (jnp.sum(blurred(shadow, blur) ** 2) + 1e-20) / (jnp.sum(shadow**2) + 1e-20)
        squares = (2 * np.pi) ** 2 * (np.fft.fftfreq(shape[-2])[:, None] ** 2 + np.fft.rfftfreq(shape[-1]) ** 2)
        gain = jnp.exp(-jnp.maximum(blur[-1], 0) * squares / pixels_a_voxel(problem.geometry) ** 2)
    seen = spectrum.Response(level * gain * filters.spectrum, level * kept * filters.diagonal)
    return View(weights, slope, blur, kept, seen)


def blurred_if(data: Array, variances: Array | None) -> Array:
    return data if variances is None else blurred(data, variances)
