"""A second MCMC reference: NumPyro's own samplers, run on the model function itself."""

import math
import warnings
from typing import Any

import jax
import numpy as np
import xarray
from jax.typing import ArrayLike
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs, init_to_median, init_to_value

from gmp_model import GaussMarkovPotts, InputError, ResultWarning, checks
from gmp_model.classical import classical_start
from gmp_model.complex_data import in_real_terms
from gmp_model.declaration import LATENT_PARAMETERS, Model, find_model, refuse_extensions, refuse_physics
from inference import Posterior
from inference.gibbs.target import class_kinds
from inference.results.class_order import class_order, reordered, unless_known
from inference.results.diagnostics import LEAST_DRAWS, PARAMETERS, judge
from inference.results.draws import parameter_draws
from inference.results.voxel_groups import voxel_diagnostics, voxel_draws

# A sweep runs the whole model once for each label, so its cost is quadratic.
MOST_VOXELS = 100
# The draws of any other site are a user's, and are kept under its name.
_OWN_SITES = {*PARAMETERS, *LATENT_PARAMETERS, "volume", "labels", "inferred_labels"}


def stock_posterior(
    model: Model,
    data: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    seed: int = 0,
    num_chains: int = 4,
    num_draws: int = 2000,
    num_warmup: int = 500,
) -> Posterior:
    """Sample up to 100 voxels by `DiscreteHMCGibbs` and `NUTS`, or any number by `NUTS` if all labels are known.

    `model` runs as it is, with any sites and factors of its own. A label changes with its voxel's value held
    fixed, so labels mix only where the classes overlap.

    Args:
        data, mask, seed, num_chains, num_draws, num_warmup: as for `Gibbs.fit`.
    """
    found, data, arguments = find_model(model, data, mask)
    refuse_physics(found, "stock_posterior")
    refuse_extensions(found, "stock_posterior")
    has_labels = found.known_labels is not None and (found.known_labels >= 0).all()
    if (size := math.prod(found.operator.shape)) > MOST_VOXELS and not has_labels:
        raise InputError(
            f"The stock samplers run the whole model for each label and are limited to {MOST_VOXELS} voxels, "
            f"and this grid has {size}. Use inference.Gibbs, or give all the labels."
        )
    settings = {
        "seed": checks.whole_number("seed", seed, 0),
        "num_chains": checks.whole_number("num_chains", num_chains, 1),
        "num_warmup": checks.whole_number("num_warmup", num_warmup, 0),
        "num_draws": checks.whole_number("num_draws", num_draws, LEAST_DRAWS),
    }
    found, data = in_real_terms(found, data)
    data, used = checks.measurements(data, mask, found.operator.data_shape)
    data = np.where(used, data, np.nan)
    found = found.with_defaults(data)
    nuts = NUTS(lambda: model(*arguments), target_accept_prob=0.9, init_strategy=_start(found, data, has_labels))
    energy = "potential_energy" if has_labels else "hmc_state.potential_energy"
    mcmc = MCMC(
        nuts if has_labels else DiscreteHMCGibbs(nuts),
        num_warmup=num_warmup,
        num_samples=num_draws,
        num_chains=num_chains,
        chain_method=jax.vmap,
        progress_bar=False,
    )

    # Under jit the set-up compiles as one piece, and not as hundreds of small ones.
    @jax.jit
    def run(key: jax.Array) -> tuple[dict, dict]:
        mcmc.run(key, extra_fields=(energy,))
        return mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields(group_by_chain=True)

    sites, extra = jax.tree.map(np.array, run(jax.random.PRNGKey(seed)))
    if has_labels:
        sites["labels"] = np.broadcast_to(found.known_labels, sites["volume"].shape)
    stats = {"lp": -extra[energy]}
    posterior = _to_posterior(_sort_classes(found, sites), data, sites, stats, settings)
    if not posterior.converged:
        posterior = posterior.replace(warnings=(f"NumPyro: {posterior.stop_reason}.",))
        warnings.warn(posterior.warnings[0], ResultWarning, stacklevel=2)
    return posterior


def _start(model: GaussMarkovPotts, data: np.ndarray, has_labels: bool) -> Any:
    """On a large grid, a draw from the prior is too far out for the warm-up. Known labels give a better point."""
    if not has_labels:
        return init_to_median
    volume, _ = classical_start(model.operator, *model.linearised(data), 1)
    levels = [
        volume[model.known_labels == k].mean() if k in model.known_labels else 0 for k in range(model.num_classes)
    ]
    means = unless_known(model.known_means, np.array(levels))
    priors: Any = model.priors
    precisions = np.broadcast_to(np.divide(priors.class_shape, priors.class_rate), means.shape)
    values = {
        "volume": means[model.known_labels],
        "inferred_class_means": means[np.isnan(model.known_means)],
        "inferred_class_precisions": precisions[np.isnan(model.known_stds)],
    }
    return init_to_value(values=values)


def _sort_classes(model: GaussMarkovPotts, sites: dict[str, np.ndarray]) -> GaussMarkovPotts:
    """Rename the classes in `sites` as the engines do. Returns the model that goes with the new names."""
    means = sites["class_means"]
    order = np.broadcast_to(np.arange(model.num_classes), means.shape).copy()
    kinds = class_kinds(model.known_means, model.known_stds, model.class_weights, model.names_its_classes)
    for kind in set(kinds):
        alike = np.flatnonzero(kinds == kind)
        order[..., alike] = alike[np.argsort(means[..., alike])]
    overall = class_order(model, np.take_along_axis(means, order, -1).mean(axis=(0, 1)))
    order = order[..., overall]
    for name in ("class_means", "class_stds"):
        sites[name] = np.take_along_axis(sites[name], order, -1)
    flat = sites["labels"].reshape(*means.shape[:2], -1)
    sites["labels"] = np.take_along_axis(np.argsort(order), flat, -1).reshape(sites["labels"].shape)
    return reordered(model, overall)


def _to_posterior(
    model: GaussMarkovPotts, data: np.ndarray, sites: dict[str, Any], stats: dict[str, Any], settings: dict
) -> Posterior:
    volumes = sites["volume"].astype(float)
    members = sites["labels"][..., None] == np.arange(model.num_classes)
    class_means = sites["class_means"].mean(axis=(0, 1), dtype=float)
    class_stds = sites["class_stds"].astype(float)
    class_stds = np.mean(class_stds**-2, axis=(0, 1)) ** -0.5
    counts = members.sum(axis=(0, 1))
    means = np.sum(members * volumes[..., None], axis=(0, 1)) / np.maximum(counts, 1)
    squares = np.sum(members * (volumes[..., None] - means) ** 2, axis=(0, 1))
    draws = parameter_draws(
        **{name: sites[name] for name in ("class_means", "class_stds", "noise_std")},
        volume_fractions=members.mean(axis=tuple(range(2, volumes.ndim))),
        independent=False,
    )
    for name in sites.keys() - _OWN_SITES:
        draws[name] = ("chain", "draw", *(f"{name}_{axis}" for axis in range(sites[name].ndim - 2))), sites[name]
    diagnostics = voxel_diagnostics(volumes, volumes)
    verdict = judge(draws, diagnostics["r_hat"].values)
    sample = {name: draws[name].values for name in ("chain", "draw")}
    predicted = np.asarray(model.operator.forward(volumes.mean(axis=(0, 1))))
    precisions = np.asarray(sites.get("noise_precision", sites["noise_std"] ** -2).mean(axis=(0, 1)))
    if model.photons is not None:
        predicted = model.photons * np.exp(-predicted)
        precisions = 1 / predicted
    return Posterior(
        model=model,
        data=data,
        label_probabilities=members.mean(axis=(0, 1)),
        # A class that a voxel all but never took has no moments of its own.
        conditional_means=np.where(counts > 0, means, class_means),
        conditional_stds=np.where(squares > 0, np.sqrt(squares / np.maximum(counts, 1)), class_stds),
        class_means=class_means,
        class_stds=class_stds,
        noise_std=float(sites["noise_std"].mean(dtype=float)),
        noise_precisions=precisions,
        residuals=data - predicted,
        engine="NumPyro",
        settings=settings,
        converged=verdict.converged,
        stop_reason=verdict.reason,
        groups={
            "posterior": draws,
            "sample_stats": xarray.Dataset({k: (tuple(sample), np.asarray(v)) for k, v in stats.items()}, sample),
            "voxel_draws": voxel_draws(sites["volume"], sites["labels"], sample["draw"]),
            "voxel_diagnostics": diagnostics,
        },
    )
