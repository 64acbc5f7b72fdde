"""The labels of the cells, with their path lengths, and the sweeps that move both."""

import copy
import math
import operator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model import VectorBeam
from gmp_model.cells import Cells
from gmp_model.operators._cpu.native import in_threads, num_threads
from inference.cells import forward
from inference.cells.deviations import Deviations
from inference.cells.kernel.by_cells import ByCells
from inference.cells.kernel.by_columns import ByColumns
from inference.cells.kernel.layout import Layout
from inference.cells.kernel.prior import Field, gain_of_rivals
from inference.cells.state import Matter, Point, Target
from inference.core.by_class import ByClass
from inference.core.problem import Problem

_NO_HINTS = np.zeros(0, np.float32)
# With its slopes so many times as steep, no change of a cell is accepted.
_HELD = 1e4


class Swept(NamedTuple):
    gain: float
    """Of the linearised log likelihood."""
    changes: int
    variances: Any
    """Of each reading, under a mean field."""


class Labels:
    """A draw of the labels, or a mean field over them. Sweeps change it in place."""

    def __init__(self, target: Target, layout: Layout, labels: np.ndarray) -> None:
        model, self.target, self.layout = target.model, target, layout
        counts = model.cells.shares(labels, model.num_classes) * np.float32(model.cells.count)
        padded = np.pad(labels.astype(np.uint8), 1, constant_values=model.num_classes)
        self._field = layout.field._replace(labels=padded.ravel(), counts=np.round(counts).ravel())
        paths = np.zeros((*model.operator.data_shape, model.num_classes + 1), np.float32)
        for k in range(model.num_classes):
            paths[..., k] = _path_lengths(target, labels == k)
        self._paths = self._with_margins(paths.reshape(*layout.geometry.detector, -1) / self._lengths)
        self.num_chains = 1
        """That sweep side by side, and so share the cores."""
        self._tracked_prior: float | None = None
        self._memory: np.ndarray | None = None
        self._deviations: tuple[Point, np.ndarray] | None = None

    @property
    def log_prior(self) -> float:
        """With the entropy of a mean field. It is counted when it is first asked for, and sweeps then keep it."""
        if self._tracked_prior is None:
            self.recount()
        return float(self._tracked_prior or 0)

    @property
    def labels(self) -> np.ndarray:
        shape = self.target.model.cells.shape
        return self._field.labels.reshape([size + 2 for size in shape])[(slice(1, -1),) * len(shape)]

    @property
    def field(self) -> Field:
        return self._field

    def retarget(self, target: Target) -> None:
        """A draw, to a model that differs only in its granularity."""
        change = target.model.granularity - self.target.model.granularity
        couplings, before = self._field.couplings + change * np.eye(target.model.num_classes), self.target.model
        if self._tracked_prior is not None and before.granularity and self._is_plain_potts:
            # Counting the pairs again would take as long as a sweep.
            self._tracked_prior += change * (self._tracked_prior - self._of_single_cells()) / before.granularity
        else:
            self._tracked_prior = None
        self.target, self._field = target, self._field._replace(couplings=couplings)
        self.layout = self.layout._replace(field=self.layout.field._replace(couplings=couplings))

    def copy(self) -> "Labels":
        other = copy.copy(self)
        other.restore({name: array.copy() for name, array in self.arrays().items()})
        return other

    def arrays(self) -> dict[str, np.ndarray]:
        """All that sweeps change."""
        own = {name: getattr(self._field, name) for name in ("labels", "rivals", "chances", "counts")}
        return own | {"paths": self._paths, "log_prior": np.array(self.log_prior)}

    def restore(self, arrays: dict[str, Any]) -> None:
        self._field = self._field._replace(**{name: arrays[name] for name in ("labels", "rivals", "chances", "counts")})
        self._paths, self._tracked_prior = arrays["paths"], float(arrays["log_prior"])

    def soften(self) -> None:
        """Become a mean field, which is as yet sure of every label."""
        size = self._field.labels.size
        self._field = self._field._replace(rivals=np.zeros(size, np.uint8), chances=np.zeros(size, np.float32))

    def recount(self) -> None:
        """Find the `log_prior` afresh, after sweeps under weakened couplings."""
        self._tracked_prior = self._log_prior(self.labels) + gain_of_rivals(self._field)

    def drawn(self, rng: np.random.Generator) -> "Labels":
        """A draw from a mean field."""
        field, shape = self._field, self.labels.shape
        labels, unsure = field.labels.copy(), np.flatnonzero(field.chances)
        swapped = unsure[rng.random(unsure.size) < field.chances[unsure]]
        labels[swapped] = field.rivals[swapped]
        return Labels(
            self.target, self.layout, labels.reshape([size + 2 for size in shape])[(slice(1, -1),) * len(shape)]
        )

    def variances(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of a mean field: those of each voxel's shares and of its value, and the covariance of the classes' voxels."""
        field, cells, each = self._field, self.target.model.cells, np.eye(means.size)
        unsure = np.flatnonzero(field.chances)
        places = np.array(np.unravel_index(unsure, [size + 2 for size in cells.shape])) - 1
        voxels = np.ravel_multi_index(tuple(places // np.array(cells.factors)[:, None]), cells.grid)
        steps = (each[field.rivals[unsure]] - each[field.labels[unsure]]) / cells.count
        own = field.chances[unsure] * (1 - field.chances[unsure])

        def by_voxel(step: np.ndarray) -> np.ndarray:
            return np.bincount(voxels, own * step**2, math.prod(cells.grid)).reshape(cells.grid).astype(np.float32)

        return np.stack(list(map(by_voxel, steps.T)), axis=-1), by_voxel(steps @ means), (steps.T * own) @ steps

    def matter(self) -> Matter:
        geometry, model = self.layout.geometry, self.target.model
        counts = self._field.counts.reshape(*model.operator.shape, -1)
        window = (geometry.margin, geometry.detector[2], model.operator.data_shape)
        # JAX may read these arrays in place, so it must be done before a sweep changes them.
        return jax.block_until_ready(_matter(counts, self._paths, self._lengths, model.cells.count, window))

    def sweep(
        self,
        point: Point,
        matter: Matter,
        weights: np.ndarray,
        rng: np.random.Generator,
        count: int = 1,
        *,
        about: Array | None = None,
        residual: Array | None = None,
        hints: np.ndarray = _NO_HINTS,
        coupling_scale: float = 1.0,
        line: int | None = None,
    ) -> Swept:
        """`count` sweeps under the readings as they are linearised `about` some paths, by default the present ones.

        A mean field takes `hints`, as the kernel does, and a start may set a `coupling_scale` below one.
        With `about` alone the sweep is reversible. With the true `residual` too, only the slopes are taken there.
        A volume whose sweep need not be reversible is swept by columns, which is far quicker.
        Cells enter and leave a class of metal only where a single `line` is swept.
        """
        target, layout, geometry = self.target, self.layout, self.layout.geometry
        linear = forward.linearise(target.setting, point, matter.paths, about, residual)
        linear = linear._replace(deviations=self._deviations_at(point))
        if target.metal is not None and line is None:
            linear = linear._replace(slopes=jnp.asarray(linear.slopes).at[..., target.metal].multiply(_HELD))
        is_reversible = about is not None and residual is None
        self._paths[..., geometry.margin : geometry.margin + geometry.detector[2], -1] = (
            np.asarray(matter.paths)[-1].reshape(geometry.detector) / layout.lengths
        )
        field = self._field._replace(couplings=coupling_scale * self._field.couplings)
        kernel: ByCells | ByColumns
        if layout.bands and not is_reversible:
            kernel = ByColumns(
                geometry, layout.bands, field, linear, weights, layout.lengths, self._paths, self._memory
            )
            # Between the sweeps of a mean field, its solver needs the room.
            self._memory = None if field.chances.size else kernel.memory
        else:
            kernel = ByCells(layout, field, linear, weights, self._paths, is_whole=is_reversible)
        totals = np.zeros(3)
        for _ in range(count):
            kernel.begin_sweep()
            # A sweep that is as likely to run backwards is reversible.
            direction = 1 if rng.random() < 0.5 else -1
            for bands in kernel.phases[::direction] if line is None else [[(line, line + 1)]]:
                totals += _sweep_bands(
                    kernel, bands, direction, rng, hints, np.asarray(point.means, float), self.num_chains
                )
        if self._tracked_prior is not None:
            self._tracked_prior += totals[1]
        variances, gains = kernel.finish(), np.asarray(linear.gains)
        return Swept(totals[0], int(totals[2]), variances.reshape(gains.shape) * gains**2 if field.chances.size else 0)

    def _deviations_at(self, point: Point) -> np.ndarray | None:
        """Of each class, unless all are alike. A draw keeps them, as the fields move only once in a few sweeps."""
        if not (self.target.model.physics.shading or np.ptp(point.class_stds)):  # type: ignore[union-attr]
            return None
        fields = point._replace(parameters=None)
        if self._deviations and all(map(operator.is_, self._deviations[0], fields)):
            return self._deviations[1]
        self._deviations = None
        found = Deviations(self.target.setting, point).by_class()
        self._deviations = None if self._field.chances.size else (fields, found)
        return found

    @property
    def _lengths(self) -> np.ndarray:
        return np.asarray(self.layout.lengths, np.float32)[..., None]

    def _with_margins(self, values: np.ndarray) -> np.ndarray:
        geometry = self.layout.geometry
        after = geometry.width - geometry.margin - geometry.detector[2]
        return np.pad(values, [(0, 0), (0, 0), (geometry.margin, after), (0, 0)])

    @property
    def _is_plain_potts(self) -> bool:
        model = self.target.model
        return np.allclose(self._field.couplings, model.granularity * np.eye(model.num_classes), rtol=1e-12, atol=0)

    def _of_single_cells(self) -> float:
        field, num_classes = self._field, self.target.model.num_classes
        total = sum(field.counts[k::num_classes].sum(dtype=float) * each for k, each in enumerate(field.log_weights))
        return total + (np.sum(field.counts * field.potentials, dtype=float) if field.potentials.size else 0)

    def _log_prior(self, labels: np.ndarray) -> float:
        field, model, total = self._field, self.target.model, self._of_single_cells()
        for first, second, weight in model.lattice.pair_windows():
            if self._is_plain_potts:
                total += weight * model.granularity * np.count_nonzero(labels[first] == labels[second])
            else:
                total += weight * field.couplings[labels[first], labels[second]].sum()
        return float(total)


def _sweep_bands(
    kernel: ByCells | ByColumns, bands: list[tuple[int, int]], direction: int, rng: np.random.Generator,
    hints: np.ndarray, means: np.ndarray, num_chains: int,
) -> np.ndarray:  # fmt: skip
    """All at once. Each has its own seed, so the threads do not matter."""
    seeds, found = rng.integers(2**63, size=len(bands), dtype=np.uint64), np.zeros((len(bands), 3))

    def work(numbers: range) -> None:
        sweep = kernel.sweeper(max(num_threads() // (num_chains * threads), 1))
        for number in numbers:
            found[number] = sweep(bands[number], direction, seeds[number], hints, means)

    threads = min(num_threads(), len(bands))
    in_threads(work, [range(first, len(bands), threads) for first in range(threads)])
    return found.sum(axis=0)


def _path_lengths(target: Target, members: np.ndarray) -> Array:
    problem, model = target.setting.problem, target.model
    if isinstance(model.operator, VectorBeam):
        # One on the finer grid cannot be built from traced poses.
        return problem.gain * model.cells.project(model.operator, jnp.asarray(members))
    return _projected(problem, members, model.cells)


@partial(jax.jit, static_argnames="cells")
def _projected(problem: Problem, members: Array, cells: Cells) -> Array:
    return problem.gain * cells.project(problem.geometry, members)


@partial(jax.jit, static_argnames=("count", "window"))
def _matter(counts: Array, paths: Array, lengths: Array, count: int, window: tuple) -> Matter:
    margin, columns, shape = window
    paths = (paths[:, :, margin : margin + columns] * lengths).astype(float)
    shares = ByClass(counts[..., k].astype(float) / count for k in range(counts.shape[-1]))
    return Matter(shares, jnp.stack([paths[..., k].reshape(shape) for k in range(paths.shape[-1])]))
