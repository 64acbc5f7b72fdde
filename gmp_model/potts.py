"""The Potts lattice: each voxel's neighbours, the energy of a labelling, and draws from the field.

Each pair of neighbours counts once: log p(z) = sum_j alpha[z_j] + gamma sum_pairs w_ij [z_i = z_j] - log Z.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Neighbourhood = Literal["full", "faces"]
Offset = tuple[int, ...]

# What a voxel gains by agreeing with all of its neighbours under the default granularity, in an image and in a
# volume. More suits smooth shapes, and less suits pores a few voxels wide. For eight neighbours, gamma is 1.4.
_DEFAULT_GAIN = {"full": (9.6, 8.2), "faces": (6.0, 6.0)}
# The same for a cell. An edge borders more cells than voxels, so each cell's gain is smaller.
_CELL_GAIN = {"full": (7.0, 5.5), "faces": (5.0, 4.5)}


@dataclass(frozen=True)
class Lattice:
    """A grid with free boundaries whose neighbours weigh one over their distance."""

    shape: tuple[int, ...]
    neighbourhood: Neighbourhood = "full"
    axis_weights: tuple[float, ...] | None = None
    """A step along an axis counts as one over its weight. Zero leaves no neighbours along it."""
    cells: int = 1
    """How many of its sites lie along a voxel's side."""

    @property
    def offsets(self) -> dict[Offset, float]:
        """The step to each neighbour, and its weight."""
        weights = self.axis_weights or (1.0,) * len(self.shape)
        axes = zip(self.shape, weights, strict=True)
        steps = itertools.product(*[(-1, 0, 1) if size > 1 and weight else (0,) for size, weight in axes])
        most_axes = 1 if self.neighbourhood == "faces" else len(self.shape)
        return {
            step: 1 / math.hypot(*(by / weight for by, weight in zip(step, weights, strict=True) if by))
            for step in steps
            if 0 < np.count_nonzero(step) <= most_axes
        }

    @property
    def is_volume(self) -> bool:
        """Whether a site has neighbours along three axes."""
        return sum(map(any, zip(*self.offsets, strict=True))) == 3

    @property
    def default_granularity(self) -> float:
        """A gamma that allows for the number of neighbours in an image, a thin stack or a volume."""
        centre = [size // 2 for size in self.shape]
        total = sum(
            weight
            for step, weight in self.offsets.items()
            if all(0 <= at + by < size for at, by, size in zip(centre, step, self.shape, strict=True))
        )
        gains = _DEFAULT_GAIN if self.cells == 1 else _CELL_GAIN
        return gains[self.neighbourhood][self.is_volume] / total if total else 0.0

    @property
    def total_weight(self) -> float:
        """The agreement of a labelling that is the same everywhere."""
        fits = {step: math.prod(np.subtract(self.shape, np.abs(step)).tolist()) for step in self.offsets}
        return sum(weight * fits[step] for step, weight in self.offsets.items()) / 2

    def neighbour_sum(self, field: Array) -> Array:
        """sum_i w_ij field[i] for every voxel j."""
        return self._add_shifted(jnp.pad(field, 1))

    def _add_shifted(self, padded: Array) -> Array:
        """The neighbour sums within a border of one voxel."""
        total = jnp.zeros([size - 2 for size in padded.shape], padded.dtype)
        for step, weight in self.offsets.items():
            total += (
                weight * padded[tuple(slice(1 + by, 1 + by + size) for by, size in zip(step, total.shape, strict=True))]
            )
        return total

    def agreement(self, labels: ArrayLike) -> Array:
        """sum_pairs w_ij [z_i = z_j], over the trailing axes of `labels`."""
        return self.pair_sum(labels, jnp.equal)

    def pair_sum(self, labels: ArrayLike, score: Callable[[Array, Array], Array]) -> Array:
        """sum_pairs w_ij score(z_i, z_j), over the trailing axes of `labels`."""
        labels = jnp.asarray(labels)
        grid_axes = tuple(range(-len(self.shape), 0))
        total = jnp.zeros(labels.shape[: -len(self.shape)])
        for first, second, weight in self.pair_windows():
            total += weight * jnp.sum(score(labels[..., *first], labels[..., *second]), axis=grid_axes)
        return total

    def colours(self) -> Array:
        """A number below 2^ndim for each voxel, which it shares with none of its neighbours."""
        parities = jnp.indices(self.shape, sparse=True)
        return sum((index % 2 << axis for axis, index in enumerate(parities)), start=jnp.zeros(self.shape, int))

    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every pair once: the flat indices of its two voxels, and its weight."""
        index = np.arange(math.prod(self.shape)).reshape(self.shape)
        firsts, seconds, weights = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
        for first, second, weight in self.pair_windows():
            firsts.append(index[first].ravel())
            seconds.append(index[second].ravel())
            weights.append(np.full(firsts[-1].size, weight))
        return np.concatenate(firsts), np.concatenate(seconds), np.concatenate(weights)

    def sample(
        self, rng: np.random.Generator, granularity: float, class_weights: np.ndarray, num_sweeps: int
    ) -> np.ndarray:
        """Draw a Potts field by Swendsen and Wang's (1987) sweeps, which also mix above the critical granularity."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        size = math.prod(self.shape)
        first, second, weight = self.pairs()
        bond_probability = -np.expm1(-granularity * weight)
        labels = rng.choice(len(class_weights), size=size, p=class_weights)
        for _ in range(num_sweeps):
            bonded = (labels[first] == labels[second]) & (rng.random(first.size) < bond_probability)
            bonds = coo_array((bonded[bonded], (first[bonded], second[bonded])), shape=(size, size))
            _, cluster = connected_components(bonds, directed=False)
            log_odds = np.outer(np.bincount(cluster), np.log(class_weights))
            labels = np.argmax(log_odds + rng.gumbel(size=log_odds.shape), axis=1)[cluster]
        return labels.reshape(self.shape)

    def sample_by_voxels(
        self, rng: np.random.Generator, log_weights: np.ndarray, couplings: np.ndarray, num_sweeps: int
    ) -> np.ndarray:
        """Draw a field with any log weights (*grid, class) and couplings (class, class), by Gibbs sweeps."""
        from scipy.sparse import coo_array

        size, colours = math.prod(self.shape), np.ravel(self.colours())
        first, second, weight = self.pairs()
        pairs = coo_array((weight, (first, second)), shape=(size, size))
        log_weights, neighbours = log_weights.reshape(size, -1), (pairs + pairs.T).tocsr()
        labels = np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1)
        for _, colour in itertools.product(range(num_sweeps), np.unique(colours)):
            log_odds = (log_weights + neighbours @ couplings[labels])[colours == colour]
            labels[colours == colour] = np.argmax(log_odds + rng.gumbel(size=log_odds.shape), axis=1)
        return labels.reshape(self.shape)

    def pair_windows(self) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...], float]]:
        """For each direction, two windows on the grid that line up every voxel with that neighbour."""
        for step, weight in self.offsets.items():
            if step > (0,) * len(step):
                spans = list(zip(step, self.shape, strict=True))
                first = tuple(slice(max(-by, 0), size - max(by, 0)) for by, size in spans)
                second = tuple(slice(max(by, 0), size - max(-by, 0)) for by, size in spans)
                yield first, second, weight
