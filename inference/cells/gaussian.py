"""One Gaussian model of the parameters, the fields and small changes of the voxels, linearised about the present fit.

Solved together, none of them holds another in place.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model.instrument import beyond_cells, blurred, pixels_a_voxel, slopes_along_rows
from gmp_model.linear_solver import conjugate_gradients, dot
from inference.cells import fields as smooth
from inference.cells import forward, traced
from inference.cells.fields import Field
from inference.cells.state import Matter, Point, Setting
from inference.core import spectrum
from inference.core.by_class import ByClass
from inference.core.problem import Problem

# For the preconditioner: the share of their curvature along the parameters that the data keep when all else may move.
_CURVATURE_KEPT = 0.1


class Unknowns(NamedTuple):
    voxels: Any
    parameters: Any
    """Their changes."""
    fields: Any
    """The coefficients, times their sds."""


class Linear(NamedTuple):
    """How small deviations of the volume reach the readings, through the present instrument."""

    weights: Array
    """The noise precisions."""
    slope: Array | float
    blur: tuple[Array, Array | None] | None
    """Its variances, and the fringes."""
    row_slopes: Array | None
    """How the readings follow their view's shift."""
    squares_kept: Array
    """The share of a voxel's squared projection that the blur leaves."""
    spectrum: Array
    """The gain of H'WH at each frequency."""
    voxel_curvatures: Array
    field_curvatures: Array
    """The diagonal of the data's Hessian; for the fields, roughly."""
    shaded: ByClass
    """How each voxel follows each class's shading field: by its share, unless that is cut off at empty."""

    def forward(self, problem: Problem, volume: Array) -> Array:
        return self.slope * self._blurred(problem.forward(volume))

    def gradient(self, problem: Problem, residual: Array) -> Array:
        return problem.adjoint(self._blurred(self.slope * self.weights * residual))

    def _blurred(self, data: Array) -> Array:
        return data if self.blur is None else blurred(data, *self.blur)


def linear_model(setting: Setting, point: Point, matter: Matter, weights: Any) -> Linear:
    slope = forward.deviation_slope(setting, point.parameters, matter.paths)
    return linear_model_at(setting, point, matter, weights, slope)


@jax.jit
def linear_model_at(setting: Setting, point: Point, matter: Matter, weights: Array, slope: Array) -> Linear:
    problem = setting.problem
    response, row_slopes = beyond_cells(setting.named(point.parameters), setting.cell_spread), None
    blur = (response["blur_variance"], response.get("fringes")) if "blur_variance" in response else None
    if smooth.has_motion(setting.fields):
        row_slopes = slopes_along_rows(traced.predict(setting, point.parameters, matter.paths))
    shape = problem.lattice.shape
    kept, gain = jnp.ones(()), jnp.sum(weights * slope**2) / jnp.sum(problem.weights) * setting.filters.spectrum
    if blur is not None:
        # A voxel off the axis, whose shadow falls between pixels as most do.
        shadow = problem.forward(problem.zeros().at[tuple(3 * size // 8 for size in shape)].set(1))
        kept = (jnp.sum(blurred(shadow, *blur) ** 2) + 1e-20) / (jnp.sum(shadow**2) + 1e-20)
        squares = (2 * np.pi) ** 2 * (np.fft.fftfreq(shape[-2])[:, None] ** 2 + np.fft.rfftfreq(shape[-1]) ** 2)
        squares = squares / pixels_a_voxel(problem.geometry) ** 2
        gain *= jnp.exp(-jnp.maximum(blur[0][-1], 0) * squares)
        gain *= (1 + response.get("fringes", 0) * jnp.minimum(squares, 4)) ** 2
    curvature, rows = problem.adjoint_squared(kept * weights * slope**2), weights.reshape(len(weights), -1)

    def curvature_of(field: Field) -> Array:
        if field.is_shading:
            share = matter.shares.parts[field.material]
            # Along a ray, the voxels under one bump add up.
            each = curvature * share**2 * jnp.minimum(3.5 * field.length, problem.coherence)
        elif field.site == "view_shifts":
            each = (weights * jnp.square(row_slopes)).reshape(len(weights), -1).sum(axis=1)  # type: ignore[arg-type]
        else:
            # XLA sums along a first axis far more slowly than it multiplies.
            each = (jnp.ones(len(rows)) @ rows).reshape(field.shape) if field.site == "offsets" else rows.sum(axis=1)
        return jax.linear_transpose(lambda own: field.values(own, 2), field.own(point.coefficients))(each)[0].ravel()

    of_fields = jnp.concatenate([jnp.zeros(0), *map(curvature_of, setting.fields)])
    scaled = point.scaled(setting.fields)
    shading = smooth.shading(setting.fields, scaled, problem.known_means)
    is_whole = shading.map(jnp.equal, smooth.by_class(setting.fields, scaled, problem.num_classes))
    return Linear(weights, slope, blur, row_slopes, kept, gain, curvature, of_fields, matter.shares * is_whole)


class System(NamedTuple):
    linear: Linear
    shares: ByClass
    columns: Array
    """How the readings follow each parameter."""
    precisions: Unknowns
    """Of the prior."""
    inverse: Array
    """For the preconditioner: roughly, that of the parameters' Hessian."""


def parameter_inverse(gram: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    # The last term keeps the inverse within single precision.
    return np.linalg.inv(_CURVATURE_KEPT * gram + np.diag(precisions + 1e-6 * np.diag(gram)))


def _effect(setting: Setting, system: System, unknowns: Unknowns) -> Array:
    """On the readings."""
    problem, columns = setting.problem, system.columns
    shading = system.linear.shaded * smooth.by_class(setting.fields, unknowns.fields, problem.num_classes)
    bent = (unknowns.parameters @ columns.reshape(len(columns), -1)).reshape(columns.shape[1:])
    on_data = smooth.on_data(setting.fields, unknowns.fields, problem.data.shape)
    if system.linear.row_slopes is not None:
        on_data += smooth.of_motion(setting.fields, unknowns.fields, system.linear.row_slopes)
    return system.linear.forward(problem, unknowns.voxels + shading.over_classes()) + on_data + bent


@jax.jit
def solve(
    setting: Setting, system: System, start: Unknowns, residual: Array, centre: Array, count: int, is_fresh: bool
) -> tuple[Unknowns, Array, Unknowns]:
    """Steps towards the mode, under a prior with this `centre` for the parameters' changes.

    `residual` is that of `start`; or if it `is_fresh`, the data to explain. Returns the unknowns, their residual, and
    the product of each with the gradient that `residual` gave at first.
    """
    problem, linear, precisions = setting.problem, system.linear, system.precisions
    variances = 1 / (precisions.voxels + linear.voxel_curvatures / 2)
    own_scale, gain = jnp.sqrt(variances), 1 + jnp.mean(variances) * linear.spectrum

    def pulled(residual: Array) -> Unknowns:
        return jax.linear_transpose(lambda each: _effect(setting, system, each), start)(linear.weights * residual)[0]

    def gradient_at(state: tuple[Unknowns, Array]) -> Unknowns:
        offsets = state[0]._replace(parameters=state[0].parameters - centre)
        return jax.tree.map(
            lambda force, precision, offset: force - precision * offset, pulled(state[1]), precisions, offsets
        )

    def precondition(gradient: Unknowns) -> Unknowns:
        voxels = own_scale * spectrum.divide(problem, own_scale * gradient.voxels, gain)
        fields = gradient.fields / (precisions.fields + linear.field_curvatures)
        return Unknowns(voxels, system.inverse @ gradient.parameters, fields)

    def along(direction: Unknowns) -> tuple[tuple[Unknowns, Array], Array]:
        change = _effect(setting, system, direction)
        of_prior = dot(jax.tree.map(jnp.multiply, precisions, direction), direction)
        return (direction, -change), jnp.sum(linear.weights * change**2) + of_prior

    first = jax.lax.cond(is_fresh, lambda: residual - _effect(setting, system, start), lambda: residual)
    found, left = conjugate_gradients((start, first), gradient_at, along, count, precondition)
    used = jax.lax.cond(is_fresh, lambda: jax.tree.map(jnp.multiply, pulled(residual), found), lambda: found)
    return found, left, used
