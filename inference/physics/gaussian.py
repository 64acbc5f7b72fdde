"""One Gaussian model of the fields, the response and small changes of the voxels, linearised about the present fit.

Solved together, none of them holds another in place, and the covariance carries each one's doubt to the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmp_model.linear_solver import conjugate_gradients, dot
from inference.core import spectrum
from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.physics import fields as smooth
from inference.physics.cells import blurred_if, squares_kept
from inference.physics.fields import Field, Fields

# The sd of the share of a voxel on an edge, given its neighbours' shares. Tuned on the lab scans of seeds 0 and 1.
_SHARE_STD = 0.1
# For the preconditioner: the share of their hold on the response that the data keep when all else may move.
_RESPONSE_HOLD = 0.3


class Unknowns(NamedTuple):
    voxels: Array
    response: Array
    """These two are changes."""
    fields: Fields


class System(NamedTuple):
    weights: Array
    slope: Array | float
    blur_variance: Array | None
    shares: ByClass
    jacobian: Array
    precisions: Unknowns
    """Of the prior."""
    curvatures: Unknowns
    """Roughly, of the data. That of the response is a matrix."""
    gain: Array


def nearby_shares(problem: Problem, shares: ByClass) -> ByClass:
    """Half a voxel's own shares, and half its neighbours'."""
    mass = problem.lattice.neighbour_sum(jnp.ones(problem.lattice.shape)) + 1e-9
    return (shares + (shares.map(problem.lattice.neighbour_sum) + 1e-9 * shares) / mass) / 2


def squared_step(nearby: ByClass, class_means: Array) -> Array:
    """The squared difference of the materials that meet in the middle of an edge, falling to zero away from it."""
    means = ByClass(class_means)
    return 4 * (nearby * (means - (nearby * means).over_classes()) ** 2).over_classes()


def build(
    problem: Problem,
    filters: spectrum.Response,
    *,
    weights: Array,
    slope: Array | float,
    blur_variance: Array | None,
    shares: ByClass,
    jacobian: Array,
    steps: Array,
    scatter: Array,
    response_stds: Array,
    fields: Fields,
    field_stds: Fields,
) -> System:
    """`steps` are the `squared_step`s, and `scatter` each voxel's variance within its materials."""
    held = squares_kept(problem.operator, blur_variance) * weights * slope**2
    curvature = problem.adjoint_squared(held)

    def curvature_of(field: Field) -> Array:
        if field.kind == "shading":
            # Along a ray, the voxels under one bump add up.
            each = curvature * shares.parts[field.material] ** 2 * jnp.minimum(3.5 * field.length, problem.coherence)
        else:
            each = weights.sum(axis=0) if field.kind == "offsets" else weights.reshape(len(weights), -1).sum(axis=1)
        return jax.linear_transpose(lambda part: field.values(problem, part, 2), fields[field])(each)[0]

    columns = jacobian.reshape(len(jacobian), -1)
    precisions = Unknowns(
        1 / (_SHARE_STD**2 * steps + scatter), response_stds**-2, jax.tree.map(lambda std: std**-2, field_stds)
    )
    curvatures = Unknowns(
        curvature / 2,
        _RESPONSE_HOLD * (columns * weights.ravel()) @ columns.T,
        {field: curvature_of(field) for field in fields},
    )
    level = jnp.sum(held) / problem.num_measurements * jnp.mean(1 / (precisions.voxels + curvatures.voxels))
    return System(weights, slope, blur_variance, shares, jacobian, precisions, curvatures, 1 + level * filters.spectrum)


@jax.jit
def effect(problem: Problem, system: System, unknowns: Unknowns) -> Array:
    """On the readings."""
    volume = unknowns.voxels + (system.shares * smooth.shading(problem, unknowns.fields, system.shares)).over_classes()
    projected = system.slope * blurred_if(problem.forward(volume), system.blur_variance)
    return projected + smooth.on_data(problem, unknowns.fields) + jnp.tensordot(unknowns.response, system.jacobian, 1)


def pull(problem: Problem, system: System, like: Unknowns, residual: Array) -> Unknowns:
    return jax.linear_transpose(lambda each: effect(problem, system, each), like)(system.weights * residual)[0]


@jax.jit
def solve(problem: Problem, system: System, start: Unknowns, residual: Array, centre: Unknowns, count: int) -> Unknowns:
    """Towards the mode under a prior with this `centre`, from a `start` that leaves this `residual`."""
    precisions, curvatures = system.precisions, system.curvatures
    own_scale, matrix = jax.lax.rsqrt(precisions.voxels + curvatures.voxels), curvatures.response
    # The last term keeps the inverse within single precision.
    inverse = jnp.linalg.inv(matrix + jnp.diag(precisions.response + 1e-5 * jnp.diag(matrix)))

    def gradient_at(state: tuple[Unknowns, Array]) -> Unknowns:
        parts = pull(problem, system, *state), precisions, state[0], centre
        return jax.tree.map(lambda force, precision, value, mean: force - precision * (value - mean), *parts)

    def precondition(gradient: Unknowns) -> Unknowns:
        fields = jax.tree.map(
            lambda force, a, b: force / (a + b), gradient.fields, precisions.fields, curvatures.fields
        )
        voxels = own_scale * spectrum.divide(problem, own_scale * gradient.voxels, system.gain)
        return Unknowns(voxels, inverse @ gradient.response, fields)

    def along(direction: Unknowns) -> tuple[tuple[Unknowns, Array], Array]:
        change = effect(problem, system, direction)
        of_prior = dot(jax.tree.map(jnp.multiply, precisions, direction), direction)
        return (direction, -change), jnp.sum(system.weights * change**2) + of_prior

    return conjugate_gradients((start, residual), gradient_at, along, count, precondition)[0]
