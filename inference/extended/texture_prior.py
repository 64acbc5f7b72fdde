"""<log p(f | z)> under q for Gauss-Markov texture, and the updates of q(f|z) that follow from it.

Given z_j = k, the set of j's parents that share its label has a probability that is a product of their q(z). For each
set, the innovation is linear in deviations d = f - m_k that are independent under q, so its mean square is closed.
Arrays are (class, *grid).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model.linear_solver import conjugate_gradients, dot
from gmp_model.texture import Parents
from inference.core.arrays import as_array
from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.vba import updates
from inference.vba.factors import Classes, Normal, Voxels
from inference.vba.state import State

# Terms are divided by q(z_j = k) to make them conditional on that label, so it must not be zero.
_LEAST_PROBABILITY = 1e-12


class Field(NamedTuple):
    """What the texture says of f_j given z_j = k, with the other voxels as q has them."""

    means: ByClass
    precisions: ByClass
    scores: ByClass
    """Its part of log q(z_j = k) is this, less precision <(f_j - mean)^2> / 2."""


class TexturePrior(eqx.Module):
    parents: Parents = eqx.field(static=True)
    correlations: Array
    filters: Array
    """(class, set, 1 + parent), scaled so that an innovation has the class's variance."""
    log_scales: Array
    """(class, set): the log of that scale."""

    @classmethod
    def of(cls, parents: Parents, correlations: np.ndarray) -> "TexturePrior":
        filters, variances = parents.regression(np.asarray(correlations, float))
        tables = correlations, filters / np.sqrt(variances)[..., None], -np.log(variances) / 2
        return cls(parents, *map(as_array, tables))

    def energy(self, voxels: Voxels, classes: Classes) -> Array:
        """<log p(f | z) - log q(f | z)>."""
        q, means, variances = map(stack, voxels)
        return self._log_density(q, means, variances, classes) + jnp.sum(q * (1 + jnp.log(variances))) / 2

    def field(self, voxels: Voxels, classes: Classes) -> Field:
        """The expectation is linear in each voxel's q(z) and quadratic in its means, so its slopes say it all."""
        q, means, variances = map(stack, voxels)
        q += _LEAST_PROBABILITY
        scores, slopes, of_variances = jax.grad(self._log_density, (0, 1, 2))(q, means, variances, classes)
        precisions = -2 * of_variances / q
        shifts = slopes / q / precisions
        scores += precisions * (shifts**2 + variances) / 2
        return Field(ByClass(means + shifts), ByClass(precisions), ByClass(scores))

    def stencil(self, q: Array) -> Array:
        """(class, a, b, *grid): how each voxel's term weighs the product of its members a and b."""
        products = self.filters[..., None] * self.filters[..., None, :]
        return jnp.einsum("ksab,ks...->kab...", products, self.set_probabilities(q))

    def members(self, values: Array) -> Array:
        """(class, 1 + parent, *grid): each voxel's own value, and those of its parents."""
        return jnp.stack([values, *(self.parents.shifted(values, step) for step in self.parents.steps)], axis=1)

    def gathered(self, of_members: Array) -> Array:
        """The transpose of `members`."""
        steps = enumerate(self.parents.steps, 1)
        return sum((self.parents.shifted(of_members[:, at], step, -1) for at, step in steps), start=of_members[:, 0])

    def times(self, stencil: Array, deviations: Array) -> Array:
        """The expected precision matrix of a texture of sd one, times `deviations`."""
        members = self.members(deviations)
        first, *rest = (stencil[:, :, at] * members[:, at, None] for at in range(members.shape[1]))
        return self.gathered(sum(rest, start=first))

    def set_probabilities(self, q: Array) -> Array:
        """(class, set, *grid): that a voxel and just this set of its parents have that label."""
        joint = q[:, None]
        for step in self.parents.steps:
            parent = self.parents.shifted(q, step)[:, None]
            joint = jnp.concatenate([joint * (1 - parent), joint * parent], axis=1)
        return joint

    def _log_density(self, q: Array, means: Array, variances: Array, classes: Classes) -> Array:
        """<log p(f | z)>, without the log 2 pi that the entropy of q(f|z) cancels."""

        def wide(values: Array) -> Array:
            return values.reshape(values.shape + (1,) * (q.ndim - 1))

        innovations = jnp.einsum("ksa,ka...->ks...", self.filters, self.members(means - wide(classes.means.mean)))
        squares = innovations**2 + jnp.einsum("ksa,ka...->ks...", self.filters**2, self.members(variances))
        squares += wide(classes.means.variance[:, None] * self.filters.sum(-1) ** 2)
        constants = wide(self.log_scales + classes.precisions.mean_log[:, None] / 2)
        return jnp.sum(self.set_probabilities(q) * (constants - wide(classes.precisions.mean[:, None]) * squares / 2))


def solve_volume(problem: Problem, prior: TexturePrior, state: State, weights: Array, num_steps: int) -> State:
    """q(f|z) and q(m_k), with q(z) fixed. The variances are closed, and the means solve a linear system.

    As for white classes, conjugate gradients approach it, and each iteration raises the free energy.
    """
    voxels, classes, curvature = state.voxels, state.classes, state.curvature
    q, voxel_axes = stack(voxels.probabilities) + _LEAST_PROBABILITY, tuple(range(1, state.mean.ndim + 1))

    def wide(values: Array) -> Array:
        return jnp.expand_dims(values, voxel_axes)

    stencil = prior.stencil(q) * wide(classes.precisions.mean)[:, None, None]
    variances = 1 / (prior.gathered(jnp.einsum("kaa...->ka...", stencil)) / q + curvature)

    def changes(point: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        """For these deviations and class means: the volume, and the part of the gradient that needs no projection."""
        deviations, levels = point
        means = deviations + wide(levels)
        volume = jnp.sum(q * means, axis=0)
        spread = -curvature * q * (means - volume)
        on_levels = spread.sum(voxel_axes) - levels / problem.mean_variance
        return volume, (spread - prior.times(stencil, deviations), on_levels)

    def gradient_at(carried: tuple) -> tuple[Array, Array]:
        _, residual, (on_deviations, on_levels) = carried
        of_data = q * problem.adjoint(weights * residual)
        return on_deviations + of_data, on_levels + of_data.sum(voxel_axes) + problem.mean_loc / problem.mean_variance

    def along(direction: tuple[Array, Array]) -> tuple[tuple, Array]:
        volume, change = changes(direction)
        projected = problem.forward(volume)
        return (direction, -projected, change), jnp.sum(weights * projected**2) - dot(direction, change)

    # Voxels that move together meet more curvature than their own, and a whole class more still.
    shared = curvature * (jnp.sqrt(problem.coherence) - 1)
    coherence = jnp.maximum(problem.coherence * jnp.sqrt(q.mean(voxel_axes)), 1)
    class_curvature = jnp.sum(q * curvature, voxel_axes) * coherence + 1 / problem.mean_variance

    def precondition(gradient: tuple[Array, Array]) -> tuple[Array, Array]:
        own = variances * gradient[0] / q
        own -= variances * shared * jnp.sum(q * own, 0) / (1 + shared * jnp.sum(q * variances, 0))
        return own, jnp.where(jnp.isnan(problem.known_means), gradient[1] / class_curvature, 0)

    point = stack(voxels.means) - wide(classes.means.mean), classes.means.mean
    start = point, state.residual, changes(point)[1]
    (deviations, levels), residual, _ = conjugate_gradients(start, gradient_at, along, num_steps, precondition)
    total = jnp.einsum("ks...,ks->k", prior.set_probabilities(q), prior.filters.sum(-1) ** 2)
    level_variances = 1 / (classes.precisions.mean * total + 1 / problem.mean_variance)
    voxels = Voxels(voxels.probabilities, ByClass(deviations + wide(levels)), ByClass(variances))
    return state._replace(
        mean=voxels.mean,
        residual=residual,
        classes=classes._replace(means=updates.keep_known_means(problem, Normal(levels, level_variances))),
        conditionals=voxels[1:],
    )


def stack(values: ByClass) -> Array:
    return jnp.stack(values.parts)
