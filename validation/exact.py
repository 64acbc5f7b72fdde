"""The exact posterior of a tiny grid: every labelling in turn, with the volume integrated out.

It shares no arithmetic with the engines that it checks.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from scipy.special import logsumexp, softmax

from gmp_model import GaussMarkovPotts, InputError, checks
from gmp_model.complex_data import in_real_terms
from gmp_model.declaration import Model, declared, refuse_extensions, refuse_physics
from gmp_model.terms import IMPOSSIBLE
from inference import Posterior
from inference.results.draws import DRAWS, parameter_draws
from inference.results.voxel_groups import voxel_draws

# Each labelling inverts a matrix, so these keep a run to seconds or minutes.
MOST_LABELLINGS = 2**20
MOST_VOXELS = 256
# 16 MB of covariances at a time.
_VALUES_A_CHUNK = 2**21


class _Gaussians(NamedTuple):
    """p(f | z, g) and log p(g | z) for each of some labellings."""

    means: np.ndarray
    covariances: np.ndarray
    log_likelihoods: np.ndarray


def exact_posterior(model: Model, data: ArrayLike | None = None, *, mask: ArrayLike | None = None) -> Posterior:
    """The posterior of a model with known class means, class sds and noise, and up to 2^20 labellings.

    Its `attrs` hold `log_evidence`, which is log p(data, any known labels), and `log_partition`, the Potts log Z.

    Args:
        model, data, mask: as for `VBA` and its `fit`.
    """
    return _enumerate(*declared(model, data, mask), mask)


def _enumerate(model: GaussMarkovPotts, data: Any, mask: ArrayLike | None) -> Posterior:
    _check(model)
    model, data = in_real_terms(model, data)
    shape, num_classes = model.operator.shape, model.num_classes
    data, used = checks.measurements(data, mask, model.operator.data_shape)
    data = np.where(used, data, np.nan).astype(float)
    model = model.with_defaults(data)
    matrix = model.operator.to_sparse().toarray().astype(float)
    size = matrix.shape[1]

    labellings = np.stack(np.unravel_index(np.arange(num_classes**size), (num_classes,) * min(size, 20)), 1)
    labellings = labellings.astype(np.uint8) if num_classes > 1 else np.zeros((1, size), np.uint8)
    log_priors, log_likelihoods, means, variances = [], [], [], []
    for chunk in np.array_split(labellings, math.ceil(labellings.size * size / _VALUES_A_CHUNK)):
        given = _given_labels(model, matrix, data, chunk)
        log_priors.append(_log_prior(model, chunk))
        log_likelihoods.append(given.log_likelihoods)
        means.append(given.means)
        variances.append(np.einsum("njj->nj", given.covariances).copy())
    log_joint = np.concatenate(log_priors) + np.concatenate(log_likelihoods)
    if model.known_labels is not None:
        known = model.known_labels.ravel()
        log_joint[((known >= 0) & (labellings != known)).any(axis=1)] = IMPOSSIBLE
    log_partition = float(logsumexp(np.concatenate(log_priors)))
    mixture = _mix(labellings, log_joint, np.concatenate(means), np.concatenate(variances), num_classes)
    probabilities, conditional_means, conditional_stds = mixture.reshape(3, *shape, num_classes)

    rng = np.random.default_rng(0)
    labels = rng.choice(labellings, DRAWS[1], p=np.exp(log_joint - logsumexp(log_joint)))
    mean = np.sum(probabilities * conditional_means, axis=-1)
    noise_std = float(model.noise_std or 0)
    return Posterior(
        model=model,
        data=data,
        label_probabilities=probabilities,
        conditional_means=conditional_means,
        conditional_stds=conditional_stds,
        class_means=model.class_means,
        class_stds=model.class_stds,
        noise_std=noise_std,
        noise_precisions=np.asarray(noise_std**-2),
        residuals=data - (matrix @ mean.ravel()).reshape(data.shape),
        engine="Exact",
        settings={},
        converged=True,
        stop_reason=f"summed over all {len(labellings):,} labellings",
        groups=_draws(model, matrix, data, labels, rng),
        attrs={"log_evidence": float(logsumexp(log_joint)) - log_partition, "log_partition": log_partition},
    )


def _check(model: GaussMarkovPotts) -> None:
    refuse_physics(model, "Enumeration")
    refuse_extensions(model, "Enumeration")
    if model.is_automatic:
        raise InputError('Exact answers need numbers for num_classes and granularity, not "auto".')
    size = math.prod(model.operator.shape)
    if size > MOST_VOXELS or model.num_classes**size > MOST_LABELLINGS:
        raise InputError(
            f"{size} voxels of {model.num_classes} classes are too many: the limit is "
            f"{MOST_LABELLINGS:,} labellings and {MOST_VOXELS} voxels. Use fewer, or inference.Gibbs."
        )
    if model.photons is not None:
        raise InputError("With photons, the site 'data' is Poisson and has no closed form. Use stock_posterior.")
    if model.noise_std is None or np.isnan([model.known_means, model.known_stds]).any():
        raise InputError(
            "Exact answers need known parameters. Give the model class_means, class_stds and noise_std, "
            "or use inference.Gibbs."
        )


def _log_prior(model: GaussMarkovPotts, labellings: np.ndarray) -> np.ndarray:
    first, second, weights = model.lattice.pairs()
    agreement = (labellings[:, first] == labellings[:, second]) @ weights
    total = np.log(model.class_weights)[labellings].sum(axis=1) + model.granularity * agreement
    on_labels, on_pairs = model.replace(known_labels=None).potentials()
    if on_labels is not None:
        each = np.broadcast_to(on_labels, (*model.operator.shape, model.num_classes)).reshape(-1, model.num_classes)
        total += each[np.arange(len(each)), labellings].sum(axis=1, dtype=float)
    return total if on_pairs is None else total + on_pairs[labellings[:, first], labellings[:, second]] @ weights


def _given_labels(model: GaussMarkovPotts, matrix: np.ndarray, data: np.ndarray, labels: np.ndarray) -> _Gaussians:
    used = ~np.isnan(data).ravel()
    noise_stds = model.noise_std / np.sqrt(model.relative_precisions.ravel()[used].astype(float))
    whitened, target = matrix[used] / noise_stds[:, None], data.ravel()[used] / noise_stds
    # With f = mean + sd * u, the prior of u is standard normal whatever the units. A QR factor of the matrix
    # keeps the work a labelling independent of the number of measurements.
    basis, factor = np.linalg.qr(whitened)
    unexplained = np.sum((target - basis @ (basis.T @ target)) ** 2)
    prior_means, stds = model.class_means[labels], model.class_stds[labels]
    residuals = basis.T @ target - prior_means @ factor.T
    scales = stds[:, :, None] * stds[:, None, :]
    precisions = np.eye(matrix.shape[1]) + scales * (factor.T @ factor)
    covariances = np.linalg.inv(precisions)
    shifts = np.einsum("nij,nj->ni", covariances, stds * (residuals @ factor))
    misfit = np.sum((residuals - (stds * shifts) @ factor.T) ** 2, axis=1) + np.sum(shifts**2, axis=1)
    constant = unexplained + np.sum(np.log(2 * np.pi * noise_stds**2))
    log_likelihoods = -(misfit + np.linalg.slogdet(precisions)[1] + constant) / 2
    return _Gaussians(prior_means + stds * shifts, scales * covariances, log_likelihoods)


def _mix(
    labellings: np.ndarray, log_joint: np.ndarray, means: np.ndarray, variances: np.ndarray, num_classes: int
) -> np.ndarray:
    """P(z_j = k), and the mean and sd of f_j given it, as (3, voxel, class)."""
    mixture, log_total = np.empty((3, labellings.shape[1], num_classes)), logsumexp(log_joint)
    for j, k in np.ndindex(mixture.shape[1:]):
        members = labellings[:, j] == k
        log_mass = logsumexp(log_joint[members])
        weights = softmax(log_joint[members])
        mean = weights @ means[members, j]
        variance = weights @ (variances[members, j] + (means[members, j] - mean) ** 2)
        mixture[:, j, k] = np.exp(log_mass - log_total), mean, np.sqrt(variance)
    return mixture


def _draws(
    model: GaussMarkovPotts,
    matrix: np.ndarray,
    data: np.ndarray,
    labels: np.ndarray,
    rng: np.random.Generator,
) -> dict:
    distinct, which = np.unique(labels, axis=0, return_inverse=True)
    given, which = _given_labels(model, matrix, data, distinct), which.ravel()
    roots = np.linalg.cholesky(given.covariances)
    volumes = given.means[which] + np.array([roots[n] @ rng.standard_normal(labels.shape[1]) for n in which])
    sample = 1, len(labels)
    parameters = parameter_draws(
        class_means=np.tile(model.class_means, (*sample, 1)),
        class_stds=np.tile(model.class_stds, (*sample, 1)),
        noise_std=np.full(sample, model.noise_std),
        volume_fractions=np.mean(labels[None, ..., None] == np.arange(model.num_classes), axis=2),
        independent=True,
    )
    volumes, labels = (values.reshape(*sample, *model.operator.shape) for values in (volumes, labels))
    return {"posterior": parameters, "voxel_draws": voxel_draws(volumes, labels, np.arange(sample[1]))}
