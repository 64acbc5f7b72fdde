"""Projection as a JAX primitive: linear, with the back-projection as its transpose, on any device."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from gmp_model.operators.ct import portable
from gmp_model.operators.ct.poses import as_poses
from gmp_model.operators.footprints import Beam, Layout, largest_shadow

_projection = Primitive("gmp_projection")
# In pixels. The cone kernels' scratch grows as one over this.
_LEAST_SHADOW = 1e-4


@partial(jax.jit, static_argnames=("layout", "transposed", "power", "backend"))
def project(
    values: Array,
    beam: Array,
    directions: Array,
    *,
    layout: Layout,
    transposed: bool,
    power: int,
    backend: str,
) -> Array:
    """(z, y, x) to (view, row, column) or back, with the matrix's entries raised to `power`.

    `directions` has a row for each view: as `footprints.SHIFTED_VIEW` describes it, or a pose, which needs no `beam`.
    """
    geometry = [jnp.asarray(part, values.dtype) for part in (beam, directions)]
    return _projection.bind(values, *geometry, layout=layout, transposed=transposed, power=power, backend=backend)


@partial(jax.jit, static_argnames="layout")
def guarded(beam: Array, directions: Array, scale: Array, *, layout: Layout) -> tuple[Array, Array, Array]:
    """The arguments, or a harmless geometry and a `scale` of NaN if traced values are impossible or too large.

    The kernels do not check their indices. A sampler takes the NaN as a step to reject.
    """
    numbers = Beam(*beam)
    widest, tallest = largest_shadow(numbers, *layout.grid[1:])
    # The slack is for rounding, as the layout was worked out in double precision.
    fits = (widest < layout.column_taps - 0.999) & (tallest > _LEAST_SHADOW) & (widest > 0) & (numbers.divergence >= 0)
    fits &= jnp.isfinite(beam.sum() + directions.sum())
    harmless = jnp.array(Beam(1.0, 0.0, 0.0), beam.dtype), jnp.array([1, 0], beam.dtype), jnp.nan
    return jax.tree.map(partial(jnp.where, fits), (beam, directions, scale), harmless)


def _apply(*arrays: Array, layout: Layout, transposed: bool, power: int, backend: str, on_cpu: bool = False) -> Array:
    path: Any = portable
    if backend == "numba" or (backend == "auto" and on_cpu):
        from gmp_model.operators._cpu import threaded, trust

        name, kernel = threaded.kind_of(layout)
        if trust.is_sound(name, kernel, _TRIALS[name]):
            path = threaded
    return (path.adjoint if transposed else path.forward)(*arrays, layout, power)


def _trial(beam: Beam, layout: Layout) -> tuple[Any, Any]:
    """Both products of a small projector, by the kernels and by plain JAX."""
    from gmp_model.operators._cpu import threaded

    rng, angles = np.random.default_rng(0), np.array([0.3, 1.2, 4.0])
    arrays = rng.random(layout.grid), rng.random((len(angles), *layout.detector))
    views = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    if layout.is_posed:
        frames = np.linalg.qr(rng.normal(size=(len(angles), 3, 3)))[0].reshape(-1, 9)
        views = as_poses(np.hstack([-60 * frames[:, :3], frames]), True, layout.detector)
    geometry = np.array(beam), views

    @jax.jit
    def products(volume: Array, data: Array, beam: Array, directions: Array) -> Any:
        rest = beam, directions, layout, 1
        return tuple((path.forward(volume, *rest), path.adjoint(data, *rest)) for path in (threaded, portable))

    return products(*(array.astype(np.float32) for array in (*arrays, *geometry)))


_TRIALS = {
    "slice projector": partial(_trial, Beam(1.0, 0.0, 9.7), Layout((1, 18, 19), (1, 21), 2, 0)),
    "stack projector": partial(_trial, Beam(1.0, 0.0, 4.7), Layout((17, 5, 6), (17, 9), 2, 0)),
    "cone projector": partial(_trial, Beam(1.0, 0.03, 4.7, 9.2, bottom=-8.5), Layout((17, 5, 6), (19, 9), 3, 3)),
    "projector for free poses": partial(_trial, Beam(1.0, 0.0, 0.0), Layout((9, 5, 6), (7, 9), 3, 3, True)),
}


def _run_alone(*arrays: Array, **options: Any) -> Array:
    with jax.disable_jit(False):
        return jax.jit(partial(_projection.bind, **options))(*arrays)


def _result_type(values: Any, beam: Any, directions: Any, *, layout: Layout, transposed: bool, **_: Any) -> Any:
    shape = layout.grid if transposed else (directions.shape[0], *layout.detector)
    return values.update(shape=shape, weak_type=False)


def _tangent(change: Array, values: Array, *geometry: Array, **options: Any) -> Array:
    return _projection.bind(change, *geometry, **options)


def _geometry_tangent(
    which: int, change: Array, values: Array, *geometry: Array, layout: Layout, transposed: bool, power: int, **_: Any
) -> Array:
    """The derivative with respect to the beam or the directions, taken through the plain JAX projector."""

    def product(part: Array) -> Array:
        beam, directions = (part if index == which else fixed for index, fixed in enumerate(geometry))
        return (portable.adjoint if transposed else portable.forward)(values, beam, directions, layout, power, True)

    return jax.jvp(product, (geometry[which],), (change,))[1]


def _transpose(cotangent: Any, values: Any, *geometry: Array, transposed: bool, **options: Any) -> list[Any]:
    return [
        _projection.bind(ad.instantiate_zeros(cotangent), *geometry, transposed=not transposed, **options),
        None,
        None,
    ]


def _batch(arrays: Any, axes: Any, **options: Any) -> tuple[Array, int]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None)
    stacks = [
        jnp.broadcast_to(array, (size, *array.shape)) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    return jax.lax.map(lambda each: _projection.bind(*each, **options), stacks), 0


_projection.def_impl(_run_alone)
_projection.def_abstract_eval(_result_type)
ad.defjvp(_projection, _tangent, partial(_geometry_tangent, 0), partial(_geometry_tangent, 1))
ad.primitive_transposes[_projection] = _transpose
batching.primitive_batchers[_projection] = _batch
mlir.register_lowering(_projection, mlir.lower_fun(_apply, multiple_results=False))
mlir.register_lowering(_projection, mlir.lower_fun(partial(_apply, on_cpu=True), multiple_results=False), "cpu")
