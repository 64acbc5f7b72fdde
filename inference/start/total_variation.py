"""Total-variation reconstruction by ADMM, at one forward and one back-projection an iteration.

Each iteration takes a single conjugate-gradient-free step on ADMM's linear system, preconditioned in the Fourier
domain and of exact length, so that it serves any operator and needs no bound on its norm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from inference.problem import Problem


class Response(NamedTuple):
    """How H'WH acts, on average."""

    spectrum: Array
    """Its gain at each frequency of the last two axes."""
    diagonal: Array


class Splitting(NamedTuple):
    volume: Array
    residual: Array
    edge_duals: Array
    bound_duals: Array
    noise_std: Array


class Penalty(NamedTuple):
    strength: float | Array
    """The weight of the total variation, in units of the noise that reaches one voxel."""
    lower: float | Array = -jnp.inf
    upper: float | Array = jnp.inf
    edge_scale: float | Array = jnp.inf
    """Steps much larger than this cost less than in proportion, which sharpens them."""
    threshold: float | Array = 0.1
    relax: float | Array = 1.5
    boxw: float | Array = 0.3


@jax.jit
def measure_response(problem: Problem) -> Response:
    """Probe H'WH with one volume of flat spectrum."""
    shape = problem.lattice.shape
    axes = _plane(shape)
    white = jnp.fft.rfftn(jax.random.normal(jax.random.key(0), shape, problem.data.dtype), axes=axes)
    probe = jnp.fft.irfftn(white / jnp.maximum(jnp.abs(white), 1e-20), shape[-2:], axes)
    projected = problem.forward(probe)
    echo = jnp.fft.rfftn(problem.adjoint(problem.weights * projected), axes=axes)
    power = jnp.mean(jnp.abs(echo) ** 2, axis=tuple(range(len(shape) - len(axes))))
    for _ in range(2):
        for axis in range(power.ndim):
            padded = jnp.moveaxis(power, axis, 0)
            padded = jnp.pad(
                padded, [(1, 1)] + [(0, 0)] * (power.ndim - 1), "edge" if axis == power.ndim - 1 else "wrap"
            )
            power = jnp.moveaxis((padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4, 0, axis)
    return Response(jnp.sqrt(power), jnp.mean(problem.adjoint_squared(problem.weights)))


@jax.jit
def begin(problem: Problem, volume: Array) -> Splitting:
    residual = problem.data - problem.forward(volume)
    return Splitting(volume, residual, 0 * _gradient(volume), 0 * volume, _noise_std(problem, residual))


@jax.jit
def iterate(
    problem: Problem, response: Response, state: Splitting, penalty: Penalty, count: int | Array
) -> Splitting:
    shape = problem.lattice.shape
    laplacian = _laplacian_spectrum(shape)

    def once(_: Array, state: Splitting) -> Splitting:
        weights = problem.weights * jnp.minimum(
            1, 3 * state.noise_std / (jnp.sqrt(problem.weights) * jnp.abs(state.residual) + 1e-20)
        )
        stiffness = penalty.strength * state.noise_std * jnp.sqrt(response.diagonal) / penalty.threshold
        bound_stiffness = penalty.boxw * stiffness

        edges = _gradient(state.volume)
        shifted = edges + state.edge_duals
        threshold = penalty.threshold / (1 + _norm(edges) / penalty.edge_scale)
        edge_duals = shifted * jnp.minimum(1, threshold / jnp.maximum(_norm(shifted), 1e-20))
        shifted = state.volume + state.bound_duals
        bound_duals = shifted - jnp.clip(shifted, penalty.lower, penalty.upper)

        pull = problem.adjoint(weights * state.residual)
        pull += stiffness * _divergence(2 * edge_duals - state.edge_duals)
        pull -= bound_stiffness * (2 * bound_duals - state.bound_duals)
        gain = response.spectrum + stiffness * laplacian + bound_stiffness
        direction = jnp.fft.irfftn(jnp.fft.rfftn(pull, axes=_plane(shape)) / gain, shape[-2:], _plane(shape))
        projected = problem.forward(direction)
        bend = jnp.sum(weights * projected**2) + jnp.sum(
            stiffness * _norm(_gradient(direction)) ** 2 + bound_stiffness * direction**2
        )
        length = jnp.where(bend > 0, jnp.sum(pull * direction) / bend, 0)
        residual = state.residual - length * projected
        return Splitting(
            state.volume + length * direction,
            residual,
            edge_duals,
            bound_duals,
            _noise_std(problem, residual),
        )

    return jax.lax.fori_loop(0, count, once, state)


def _noise_std(problem: Problem, residual: Array) -> Array:
    return (
        1.2533 * jnp.sum(jnp.sqrt(problem.weights) * jnp.abs(residual)) / jnp.sum(problem.weights > 0) + 1e-5
    )


def _plane(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (-2, -1)[-len(shape) :]


def _laplacian_spectrum(shape: tuple[int, ...]) -> Array:
    *stack, width = shape
    total = 4 * jnp.sin(jnp.pi * jnp.fft.rfftfreq(width)) ** 2
    if stack:
        total += 4 * jnp.sin(jnp.pi * jnp.fft.fftfreq(stack.pop()))[:, None] ** 2
    return total + sum(min(size - 1, 2) for size in stack)


def _gradient(volume: Array) -> Array:
    def along(axis: int) -> Array:
        return jnp.pad(jnp.diff(volume, axis=axis), [(0, int(other == axis)) for other in range(volume.ndim)])

    return jnp.stack([along(axis) for axis in range(volume.ndim)])


def _divergence(field: Array) -> Array:
    """Minus the adjoint of `_gradient`, for fields whose last entry along their own axis is zero."""
    return sum(jnp.diff(part, axis=axis, prepend=0) for axis, part in enumerate(field))


def _norm(field: Array) -> Array:
    return jnp.sqrt(sum(part**2 for part in field))


def edge_strength(volume: Array) -> Array:
    """The size of the central-difference gradient."""
    squares = [jnp.gradient(volume, axis=axis) ** 2 for axis, size in enumerate(volume.shape) if size > 1]
    return jnp.sqrt(sum(squares, start=jnp.zeros_like(volume)))
