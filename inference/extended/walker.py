"""One chain over all the channels, and its sweep."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from gmp_model.texture import Parents, Regression
from inference.core.problem import Posed
from inference.extended import class_moves, voxel_moves
from inference.extended.posing import Posing
from inference.extended.voxel_moves import EMISSION, GAUSSIAN, TRANSMISSION, Likelihood, Point, Prior
from inference.gibbs import parameter_moves
from inference.gibbs.ridge_move import trade_variances
from inference.gibbs.target import Chain, Columns, Target, gaussian_target


class Joint(NamedTuple):
    """What stays fixed while the chains run."""

    targets: tuple[Target, ...]
    likelihood: Likelihood
    prior: Prior
    parents: Parents
    infers_correlations: bool

    @classmethod
    def of(cls, posing: Posing) -> "Joint":
        model, targets = posing.model, tuple(map(_target, posing.channels))
        matrices = [
            sparse.csc_array(each.matrix[::-1], (each.data.size, len(each.log_class_weights))) for each in targets
        ]
        likelihood = Likelihood(
            EMISSION if model.is_emission else TRANSMISSION if model.has_counts else GAUSSIAN,
            Columns.of(sparse.block_diag(matrices)) if len(targets) > 1 else targets[0].matrix,
            np.concatenate([np.nan_to_num(posed.data).ravel() for posed in posing.channels], dtype=float),
            np.concatenate([np.full(posed.data.size, posed.units.data) for posed in posing.channels]),
        )
        parents, first = Parents.on(model.lattice) if model.has_texture else Parents(model.grid, ()), targets[0]
        prior = Prior(first.couplings, first.pair_scores, first.log_class_weights, parents.indices, parents.children)
        return cls(targets, likelihood, prior, parents, isinstance(model.correlation, str))


def _target(posed: Posed) -> Target:
    """For emission counts, it has Mighell's (1999) Gaussian stand-in, whose slope is unbiased however few they are."""
    target = gaussian_target(posed.problem)
    if not posed.model.is_emission:
        return target
    counts, used = np.nan_to_num(posed.data).ravel(), target.weights > 0
    data = target.data + np.minimum(counts, 1) / posed.units.data
    return target._replace(data=data, weights=used * (counts[used].mean() + 1) / (counts + 1.0))


class Walker:
    """Its `chains` are views of one `Point`, so the ordinary moves of each channel act on that."""

    def __init__(self, joint: Joint, starts: Sequence[Chain], correlations: np.ndarray, rng: Generator) -> None:
        self.joint, self.correlations, self.rng = joint, np.array(correlations, float), rng
        volumes, means, precisions = (np.array([start[part] for start in starts]) for part in (1, 2, 3))
        regression = map(np.ascontiguousarray, joint.parents.regression(self.correlations))
        self.point = Point(starts[0].labels.copy(), volumes, means, precisions, *regression)
        self.chains = [
            Chain(self.point.labels, volumes[c], means[c], precisions[c], start.noise_precisions, start.noise_rate)
            for c, start in enumerate(starts)
        ]
        ends = np.cumsum([target.data.size for target in joint.targets])
        self._rows = [slice(end - target.data.size, end) for end, target in zip(ends, joint.targets, strict=True)]
        self._weights, self._residual = np.empty(ends[-1]), np.empty(ends[-1])

    def sweep(self, moments: np.ndarray) -> tuple[int, int]:
        """Returns the numbers of label changes and of swaps. `moments` are as for `draw_voxels`."""
        for c in range(len(self.chains)):
            self._move_parameters(c)
        given: Any = self.joint.likelihood, self.joint.prior, self.point, self._weights, self._residual
        return voxel_moves.draw_voxels(*given, moments, self.rng), voxel_moves.swap_neighbours(*given, self.rng)

    def _move_parameters(self, c: int) -> None:
        joint, target, chain, rows, rng = self.joint, self.joint.targets[c], self.chains[c], self._rows[c], self.rng
        if joint.parents.steps:
            products = voxel_moves.products_by_set(joint.prior, self.point, c)
            texture = joint.parents, self.correlations[c], Regression(self.point.filters[c], self.point.variances[c])
            class_moves.draw_textured_classes(target, chain, products, *texture, joint.infers_correlations, rng)
        else:
            parameter_moves.draw_classes(target, chain, rng)
        residual, parts = parameter_moves.project_classes(target, chain)
        kind, _, counts, units = joint.likelihood
        if kind == GAUSSIAN:
            parameter_moves.move_classes_with_voxels(target, chain, parts, residual, rng)
        else:
            density = partial(voxel_moves.log_count_density, kind, counts[rows], units[rows.start], target.weights)
            class_moves.move_classes_under_counts(target, chain, parts, residual, density, rng)
        if target.infer_noise:
            parameter_moves.draw_noise(target, chain, residual, rng)
        if target.noise_rate_shape > 0:
            parameter_moves.move_rate_with_precisions(target, chain, residual, rng)
        weights = target.weights * chain.noise_precisions
        if target.has_ridge and not joint.parents.steps:
            trade_variances(target, chain, weights, residual, rng)
        self._weights[rows], self._residual[rows] = weights, residual
