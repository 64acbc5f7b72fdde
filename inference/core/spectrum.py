"""H'WH as a filter on each slice: a preconditioner that needs no formula for the operator."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inference.core.problem import Problem

# From this size on XLA may share a transform among threads, and its rounding then differs from run to run.
_THREADED = 2**15


class Response(NamedTuple):
    """The frequency response of H'WH, averaged over the grid."""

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
        return (), _on_this_device(_native_power, _portable_power, slab)

    power = problem.slicewise(slab_power, response)[1] / math.prod(shape[:-2])
    for axis in 2 * _plane(shape):
        line = jnp.moveaxis(power, axis, 0)
        ends = (line[:1], line[-1:]) if axis == -1 else (line[-1:], line[:1])
        padded = jnp.concatenate([ends[0], line, ends[1]])
        power = jnp.moveaxis((padded[:-2] + 2 * line + padded[2:]) / 4, 0, axis)
    return Response(jnp.sqrt(power), jnp.mean(problem.adjoint_squared(problem.weights)))


def divide(problem: Problem, volume: Array, gain: Array) -> Array:
    """Undo a filter that has this gain at each frequency."""
    return problem.slicewise(lambda slab: (filtered(slab, 1 / gain), ()), volume)[0]


def filtered(volume: Array, gain: Array) -> Array:
    """Each slice, times `gain` at the frequencies of a real transform."""
    return _on_this_device(_native, _portable, volume, gain)


def _on_this_device(native: Callable[..., Array], portable: Callable[..., Array], volume: Array, *more: Array) -> Array:
    if volume.ndim in (2, 3) and volume.size >= _THREADED:
        from gmp_model.operators._cpu import fourier_kernels, trust

        if trust.is_sound("Fourier filter", fourier_kernels.filter_pairs, _trial):
            return jax.lax.platform_dependent(volume, *more, cpu=native, default=portable)
    return portable(volume, *more)


def _portable_power(volume: Array) -> Array:
    """At each frequency, summed over the slices."""
    squares = jnp.abs(jnp.fft.rfftn(volume, axes=_plane(volume.shape))) ** 2
    return squares.reshape(-1, *squares.shape[-2:]).sum(axis=0)


def _native_power(volume: Array) -> Array:
    from gmp_model.operators._cpu import foreign, fourier_kernels

    ny, nx = volume.shape[-2:]
    return foreign.call(fourier_kernels.add_power, (ny, nx // 2 + 1), volume.reshape(-1, ny, nx))


def _portable(volume: Array, gain: Array) -> Array:
    axes = _plane(volume.shape)
    return jnp.fft.irfftn(jnp.fft.rfftn(volume, axes=axes) * gain, volume.shape[-2:], axes)


def _native(volume: Array, gain: Array) -> Array:
    from gmp_model.operators._cpu import foreign, fourier_kernels

    ny, nx = volume.shape[-2:]
    half = jnp.broadcast_to(gain, (ny, nx // 2 + 1)).astype(volume.dtype)
    stack = volume.reshape(-1, ny, nx)
    return foreign.call(fourier_kernels.filter_planes, stack.shape, stack, half).reshape(volume.shape)


def _trial() -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    arrays = rng.random((5, 24, 20), np.float32), rng.random((24, 11), np.float32)
    return jax.jit(lambda *arrays: (_native(*arrays), _portable(*arrays)))(*arrays)


def laplacian(shape: tuple[int, ...]) -> Array:
    """The gain of minus the Laplacian; across slices, its mean."""
    *stack, width = shape
    total = 4 * jnp.sin(jnp.pi * jnp.fft.rfftfreq(width)) ** 2
    if stack:
        total += 4 * jnp.sin(jnp.pi * jnp.fft.fftfreq(stack.pop()))[:, None] ** 2
    return total + sum(min(size - 1, 2) for size in stack)


def _plane(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (-2, -1)[-len(shape) :]
