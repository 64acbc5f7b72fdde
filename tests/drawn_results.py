"""Results made from shares that a test draws, with no fit."""

import dataclasses

import numpy as np

from gmp_model import GaussMarkovPotts, Identity, Physics
from gmp_model.cells import Cells
from inference import Posterior
from inference.results import cell_draws
from inference.results.draws import DRAWS, parameter_draws


def ball(shape, centre, radius):
    """About the share of each voxel that it fills."""
    distances = np.sqrt(sum((axis - at) ** 2 for axis, at in zip(np.indices(shape, sparse=True), centre, strict=True)))
    return np.clip(0.5 + radius - distances, 0, 1).astype(np.float32)


def cells_in_ball(shape, centre, radius, cells=2):
    """Which cells it holds, with `cells` of them to a voxel's side. The other arguments are in voxels."""
    places = [(axis + 0.5) / cells - 0.5 for axis in np.indices([cells * size for size in shape], sparse=True)]
    return sum((axis - at) ** 2 for axis, at in zip(places, centre, strict=True)) < radius**2


def drawn_result(*materials, noise=0.0, **changes):
    """Class k has the mean k and the shares `materials[k - 1]`. Air fills the rest."""
    rng, shape, count = np.random.default_rng(0), materials[0].shape, len(materials) + 1
    shares = np.stack([1 - sum(materials), *materials], axis=-1).astype(np.float32)
    levels = np.arange(count, dtype=np.float32)
    mean = shares @ levels + noise * rng.standard_normal(shape, np.float32)
    stds = 0.02 + 0.4 * (shares * (1 - shares)).max(axis=-1)
    residuals = 0.1 * rng.standard_normal(shape, np.float32)
    residuals.flat[1] = np.nan
    weights = rng.uniform(0.5, 1.5, shape).astype(np.float32)
    model = GaussMarkovPotts(Identity(shape), count, noise_weights=weights, physics=Physics.only("shares"))
    fractions = shares.reshape(-1, count).mean(axis=0, dtype=float)
    draws = parameter_draws(
        class_means=rng.normal(levels, 0.002, (*DRAWS, count)),
        class_stds=np.full((*DRAWS, count), 0.02),
        noise_std=np.full(DRAWS, 0.1),
        volume_fractions=fractions * rng.normal(1, 0.002, (*DRAWS, count)),
        independent=True,
    )
    return Posterior(
        model=model.with_defaults(),
        data=mean + residuals,
        label_probabilities=shares**4 / (shares**4).sum(axis=-1, keepdims=True),
        mixed_shares=shares,
        conditional_means=np.stack([mean] * count, axis=-1),
        conditional_stds=np.stack([stds] * count, axis=-1),
        class_means=levels.astype(float),
        class_stds=np.full(count, 0.02),
        noise_std=0.1,
        noise_precisions=100 * weights,
        residuals=residuals,
        engine="VBA with physics",
        settings={},
        converged=True,
        stop_reason="drawn",
        groups={"posterior": draws},
    ).replace(**changes)


def result_of_draws(labels, cells=2, **changes):
    """From the labels of the cells in each draw, with `cells` of them to a voxel's side."""
    labels = np.asarray(labels, np.uint8)
    grid, count = tuple(size // cells for size in labels.shape[1:]), max(int(labels.max()) + 1, 2)
    shares = sum(Cells(grid, (cells,) * len(grid)).shares(each, count) for each in labels) / len(labels)
    result = drawn_result(*np.moveaxis(shares, -1, 0)[1:], **changes)
    bits = np.array([[cell_draws.packed(each, count) for each in labels]])
    return result.replace(
        model=result.model.replace(physics=dataclasses.replace(result.model.physics, cells=cells)),
        groups=result.groups | {cell_draws.GROUP: cell_draws.cell_draws(bits, np.arange(len(labels)))},
    )
