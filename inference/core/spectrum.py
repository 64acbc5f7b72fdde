"""H'WH as a filter on each slice: a preconditioner that needs no formula for the operator."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inference.core.problem import Problem


class Response(NamedTuple):
    """How H'WH acts, on average."""

    spectrum: Array
    """Its gain at each frequency of the last two axes."""
    diagonal: Array


@jax.jit
def measure_response(problem: Problem) -> Response:
    """Probe H'WH with one volume of flat spectrum."""
    shape = problem.lattice.shape
    phases = np.fft.rfftn(np.random.default_rng(0).standard_normal(shape[-2:]))
    flat = np.fft.irfftn(np.exp(1j * np.angle(phases)), shape[-2:], _plane(shape))
    probe = jnp.broadcast_to(jnp.asarray(flat, problem.data.dtype), shape)
    response = problem.adjoint(problem.weights * problem.forward(probe))

    def slab_power(slab: Array) -> tuple[tuple, Array]:
        squares = jnp.abs(jnp.fft.rfftn(slab, axes=_plane(shape))) ** 2
        return (), squares.reshape(-1, *phases.shape).sum(axis=0)

    power = problem.slicewise(slab_power, response)[1] / math.prod(shape[:-2])
    for axis in 2 * _plane(shape):
        line = jnp.moveaxis(power, axis, 0)
        ends = (line[:1], line[-1:]) if axis == -1 else (line[-1:], line[:1])
        padded = jnp.concatenate([ends[0], line, ends[1]])
        power = jnp.moveaxis((padded[:-2] + 2 * line + padded[2:]) / 4, 0, axis)
    return Response(jnp.sqrt(power), jnp.mean(problem.adjoint_squared(problem.weights)))


def divide(problem: Problem, volume: Array, gain: Array) -> Array:
    """Undo a filter that has this gain at each frequency."""
    shape, axes = volume.shape[-2:], _plane(volume.shape)

    def unfilter(slab: Array) -> tuple[Array, tuple]:
        return jnp.fft.irfftn(jnp.fft.rfftn(slab, axes=axes) / gain, shape, axes), ()

    return problem.slicewise(unfilter, volume)[0]


def laplacian(shape: tuple[int, ...]) -> Array:
    """The gain of minus the Laplacian; across slices, its mean."""
    *stack, width = shape
    total = 4 * jnp.sin(jnp.pi * jnp.fft.rfftfreq(width)) ** 2
    if stack:
        total += 4 * jnp.sin(jnp.pi * jnp.fft.fftfreq(stack.pop()))[:, None] ** 2
    return total + sum(min(size - 1, 2) for size in stack)


def _plane(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (-2, -1)[-len(shape) :]
