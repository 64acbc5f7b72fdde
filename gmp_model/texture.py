"""Gauss-Markov texture: values are correlated within a class, and independent across an edge.

The voxels are taken in C order, and each is regressed on those of its parents that have its label. Its parents are the
other corners of the square, or cube, that it completes. The density is a product of normal conditionals, so it is
normalised for any labels. The regression is that of a field whose correlation falls by rho with each step along an
axis, and within a region that field is exactly what results (Pickard 1980).
"""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from gmp_model.potts import Lattice, Offset

# Nearer to one, so little of a voxel's variance is new that single precision loses it.
_MOST_CORRELATION, _MOST_IN_A_VOLUME = 0.99, 0.95


class Regression(NamedTuple):
    """For each set of parents that share a voxel's label. Parent p is in the set whose number has bit p."""

    filters: Any
    """(..., set, 1 + parent): one, then minus each parent's coefficient. It turns deviations into an innovation."""
    variances: Any
    """(..., set): of the innovation, over the class's variance."""


@dataclass(frozen=True)
class Parents:
    """Which voxels each voxel of a grid is regressed on."""

    shape: tuple[int, ...]
    steps: tuple[Offset, ...]

    @classmethod
    def on(cls, lattice: Lattice) -> "Parents":
        """An axis of weight zero has no correlation along it, and a step along any other counts as one."""
        weights = lattice.axis_weights or (1.0,) * len(lattice.shape)
        choices = [
            (0, -1) if size > 1 and weight else (0,) for size, weight in zip(lattice.shape, weights, strict=True)
        ]
        return cls(lattice.shape, tuple(filter(any, itertools.product(*choices))))

    @property
    def most_correlation(self) -> float:
        return _MOST_IN_A_VOLUME if len(self.steps) > 3 else _MOST_CORRELATION

    @property
    def indices(self) -> np.ndarray:
        """(voxel, parent): flat indices, which are -1 beyond the grid."""
        return self._indices(1)

    @property
    def children(self) -> np.ndarray:
        """(voxel, parent): the voxel whose parent this one is, likewise."""
        return self._indices(-1)

    def shifted(self, field: Any, step: Offset, sign: int = 1) -> Any:
        """Each voxel's neighbour at `sign * step`, over the last axes of `field`. It is zero beyond the grid."""
        arrays: Any = np if isinstance(field, np.ndarray) else jnp
        padded = arrays.pad(field, [(0, 0)] * (field.ndim - len(step)) + [(1, 1)] * len(step))
        starts = [1 + sign * by for by in step]
        return padded[..., *(slice(start, start + size) for start, size in zip(starts, self.shape, strict=True))]

    def regression(self, correlations: Any) -> Regression:
        """Kriging from each set of parents, for each of the `correlations`."""
        arrays: Any = np if isinstance(correlations, np.ndarray) else jnp
        count = len(self.steps)
        places = np.array([(0,) * len(self.shape), *self.steps])
        distances = np.abs(places[:, None] - places).sum(axis=-1)
        covariances = correlations[..., None, None, None] ** distances
        is_in = np.arange(2**count)[:, None] >> np.arange(count) & 1
        among = arrays.where(is_in[:, None] & is_in[..., None], covariances[..., 1:, 1:], np.eye(count))
        towards = is_in * covariances[..., 0, 1:]
        coefficients = arrays.linalg.solve(among, towards[..., None])[..., 0]
        variances = 1 - arrays.sum(coefficients * towards, axis=-1)
        return Regression(arrays.concatenate([arrays.ones_like(variances)[..., None], -coefficients], -1), variances)

    def _indices(self, sign: int) -> np.ndarray:
        numbers = 1 + np.arange(math.prod(self.shape)).reshape(self.shape)
        found = np.array([self.shifted(numbers, step, sign).ravel() - 1 for step in self.steps], int)
        return np.ascontiguousarray(found.reshape(len(self.steps), numbers.size).T)


class Texture(dist.Distribution):
    """The volume given its `labels`. The class parameters are (class,), or (channel, class)."""

    pytree_data_fields = ("labels", "means", "stds", "correlations")
    pytree_aux_fields = ("parents",)

    def __init__(self, parents: Parents, labels: Array, means: Array, stds: Array, correlations: Array) -> None:
        self.parents, self.labels = parents, jnp.asarray(labels)
        self.means, self.stds, self.correlations = means, stds, jnp.asarray(correlations)
        super().__init__(event_shape=means.shape[:-1] + parents.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    @property
    def mean(self) -> Array:
        return self.means[..., self.labels]

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, (*sample_shape, *self.event_shape))
        return self.mean + self.stds[..., self.labels] * correlated(self.parents, self.labels, self.correlations, noise)

    def log_prob(self, value: Any) -> Array:
        stds, (filters, variances) = self.stds[..., self.labels], _of_each_voxel(*self._given)
        scores = (value - self.mean) / stds
        members = jnp.stack([scores, *(self.parents.shifted(scores, step) for step in self.parents.steps)], -1)
        each = dist.Normal(0, jnp.sqrt(variances)).log_prob(jnp.sum(filters * members, -1)) - jnp.log(stds)
        return each.sum(range(-len(self.event_shape), 0))

    @property
    def _given(self) -> tuple[Parents, Array, Array]:
        return self.parents, self.labels, self.correlations


@partial(jax.jit, static_argnames="parents")
def correlated(parents: Parents, labels: Array, correlations: Array, noise: Array) -> Array:
    """Texture of mean zero and sd one, from standard normal `noise` whose last axes are the grid's."""
    filters, variances = _of_each_voxel(parents, labels, correlations)
    innovations = (jnp.sqrt(variances) * noise).reshape(*noise.shape[: -labels.ndim], -1)
    filters, indices = filters.reshape(*correlations.shape[:-1], labels.size, -1), jnp.asarray(parents.indices)

    def fill(j: Array, field: Array) -> Array:
        return field.at[..., j].add(-jnp.sum(filters[..., j, 1:] * field[..., indices[j]], axis=-1))

    return jax.lax.fori_loop(0, labels.size, fill, innovations).reshape(noise.shape)


def _of_each_voxel(parents: Parents, labels: Array, correlations: Array) -> Regression:
    alike = (parents.shifted(labels + 1, step) == labels + 1 for step in parents.steps)
    sets = sum((each.astype(int) << bit for bit, each in enumerate(alike)), start=jnp.zeros(labels.shape, int))
    filters, variances = parents.regression(correlations)
    return Regression(filters[..., labels, sets, :], variances[..., labels, sets])
