"""The posterior and a point of it, as the flat NumPy arrays that compiled moves work on.

Everything is in the normalised units of `inference.core.problem`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gmp_model import InputError, LinearOperator
from inference.core.problem import Problem

# At eight bytes an entry, and a few copies while the matrix is built, this is a few gigabytes.
MOST_ENTRIES = 100_000_000
# Beyond this, chains that converge take hours.
MOST_VOXELS = 2**20


class Columns(NamedTuple):
    """A sparse matrix by columns. Unsigned indices spare Numba its check for negative ones."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: Any) -> "Columns":
        matrix = sparse.csc_array(matrix)
        return cls(matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data.astype("f4"))


class Target(NamedTuple):
    """What stays fixed while a chain runs."""

    matrix: Columns
    couplings: Columns
    """w_ij for each voxel's neighbours."""
    pair_scores: np.ndarray
    """What a pair of neighbours of these classes gains: gamma if they are alike, and what the terms add."""
    data: np.ndarray
    weights: np.ndarray
    """Zero where a measurement is masked."""
    curvature: float
    """The mean of diag(H'WH) at a noise precision of one."""
    coherence: float
    """How much more the data resist moving all voxels together than one by one."""
    log_class_weights: np.ndarray
    """(voxel, class), with the terms' potentials."""
    infer_means: np.ndarray
    infer_precisions: np.ndarray
    kinds: np.ndarray
    """Classes of one kind are exchangeable: the model cannot tell them apart."""
    mean_loc: np.ndarray
    mean_variance: np.ndarray
    class_shape: np.ndarray
    class_rate: np.ndarray
    infer_noise: bool
    shared_noise: bool
    noise_shape: float
    noise_rate: float
    noise_rate_shape: float
    """Zero where the rate is fixed."""
    has_ridge: bool
    """Whether each measurement sees one voxel, and both the noise rate and a class sd are inferred."""


class Chain(NamedTuple):
    """The state of one chain, which the moves change in place."""

    labels: np.ndarray
    volume: np.ndarray
    means: np.ndarray
    precisions: np.ndarray
    noise_precisions: np.ndarray
    """One a measurement, all equal if shared or known."""
    noise_rate: np.ndarray
    """Of length one."""


def check_size(operator: LinearOperator) -> None:
    voxels = math.prod(operator.shape)
    if voxels > MOST_VOXELS:
        excess = f"takes up to {MOST_VOXELS:,} voxels, and this grid has {voxels:,}"
    elif (entries := operator.count_entries()) > MOST_ENTRIES:
        excess = f"stores the operator's matrix, up to {MOST_ENTRIES:,} entries, and this has about {entries:,}"
    else:
        return
    raise InputError(f"The problem is too large: Gibbs {excess}. Use a coarser grid, fewer slices or views, or VBA.")


def class_kinds(known_means: np.ndarray, known_spreads: np.ndarray, weights: np.ndarray, all_named: bool) -> np.ndarray:
    """A number for each class, shared by those that the model cannot tell apart. A known mean is a name."""
    names = np.where(np.isnan(known_means) & (not all_named), -1, np.arange(known_means.size))
    traits = np.stack([names, np.nan_to_num(known_spreads), weights], axis=1)
    return np.unique(traits, axis=0, return_inverse=True)[1].ravel()


def build_target(problem: Problem) -> Target:
    problem.require_gaussian_noise("Gibbs")
    return gaussian_target(problem)


def matrix_columns(problem: Problem) -> Columns:
    matrix = sparse.csc_array(problem.operator.to_sparse(), dtype=np.float32) * np.float32(problem.gain)
    matrix.sum_duplicates()
    return Columns.of(matrix)


def gaussian_target(problem: Problem) -> Target:
    """For counts, its likelihood is that of the `linearised` data."""
    matrix, size = matrix_columns(problem), math.prod(problem.operator.shape)
    first, second, weight = problem.lattice.pairs()
    pairs = sparse.coo_array((weight, (first, second)), shape=(size, size))
    data, weights, log_class_weights, means, precisions = (
        np.array(values, float).ravel()
        for values in (
            problem.data,
            problem.weights,
            problem.log_class_weights,
            problem.known_means,
            problem.known_precisions,
        )
    )
    infer_noise = problem.known_noise_precision is None
    rate_shape = float(problem.noise_rate_shape or 0) if infer_noise else 0.0
    each_voxel = np.tile(log_class_weights, (size, 1))
    if problem.label_potential is not None:
        each_voxel += np.stack([np.ravel(part) for part in problem.label_potential], axis=1)
    pair_scores = float(problem.granularity) * np.eye(problem.num_classes)
    if problem.pair_potential is not None:
        pair_scores += np.asarray(problem.pair_potential)

    def each_class(values: Any) -> np.ndarray:
        return np.zeros(problem.num_classes) + np.asarray(values)

    return Target(
        matrix=matrix,
        couplings=Columns.of(pairs + pairs.T),
        pair_scores=pair_scores,
        data=data,
        weights=weights,
        curvature=float(np.mean(problem.adjoint_squared(problem.weights))),
        coherence=float(problem.coherence),
        log_class_weights=each_voxel,
        infer_means=np.isnan(means),
        infer_precisions=np.isnan(precisions),
        kinds=class_kinds(means, precisions, log_class_weights, problem.names_its_classes),
        mean_loc=each_class(problem.mean_loc),
        mean_variance=each_class(problem.mean_variance),
        class_shape=each_class(problem.class_shape),
        class_rate=each_class(problem.class_rate),
        infer_noise=infer_noise,
        shared_noise=problem.noise == "shared",
        noise_shape=float(problem.noise_shape),
        noise_rate=float(problem.noise_rate),
        noise_rate_shape=rate_shape,
        has_ridge=bool(rate_shape > 0 and np.isnan(precisions).any() and np.bincount(matrix.rows).max() == 1),
    )
