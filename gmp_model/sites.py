"""The sites of the model, one function for each level of the hierarchy.

From `class_means` on, `model` has every default filled in. Inside a user's plate, values have its axes in front.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from gmp_model import checks
from gmp_model.complex_data import ComplexNormal, complex_array, in_real_terms
from gmp_model.handlers import given_value, is_in_a_plate
from gmp_model.settings import clean_known_labels


def observed(model: Any, data: Any, mask: Any) -> tuple[Any, Any]:
    """The data, which a handler may hold, and which are used. Values that are known stay so, for the defaults."""
    given = given_value("data")
    data = data if given is None or (data is not None and checks.is_traced(given)) else given
    shape, arrays = model.operator.data_shape, jnp if checks.is_traced(data, mask) else np
    used = arrays.asarray(True if mask is None else mask, bool) & np.ones(shape, bool)
    if data is None:
        return None, used
    if not checks.is_traced(data):
        data = complex_array(data, model.operator) if model.operator.is_complex else checks.real_array("data", data)
    own_shape = data.shape[-len(shape) :] if is_in_a_plate() else data.shape
    checks.same_shape("data", own_shape, shape, "the operator gives data of shape")
    return data, used & ~arrays.isnan(data)


def first_scan(model: Any, *arrays: Any) -> list[Any]:
    """The first of the scans that a plate may hold. It sets the defaults for all of them."""
    ndim = len(model.operator.data_shape)
    return [array if array is None else array[(0,) * (array.ndim - ndim)] for array in arrays]


def class_means(model: Any) -> Array:
    priors = model.priors
    known = _known(model, "class_means", "inferred_class_means", model.known_means)
    means = _sample_unknown("inferred_class_means", known, dist.Normal, priors.mean_loc, priors.mean_std)
    return numpyro.deterministic("class_means", means)


def class_stds(model: Any) -> Array:
    priors = model.priors
    known = known_class_stds(model) ** -2
    precisions = _sample_unknown("inferred_class_precisions", known, dist.Gamma, priors.class_shape, priors.class_rate)
    return numpyro.deterministic("class_stds", precisions**-0.5)


def known_class_stds(model: Any) -> Any:
    return _known(model, "class_stds", "inferred_class_precisions", model.known_stds)


def noise_precision(model: Any, used: Array) -> Array:
    """The noise precisions, in a shape that broadcasts to the data."""
    data_axes, priors = tuple(range(-len(model.operator.data_shape), 0)), model.priors
    known = model.noise_std
    if given_value("noise_precision") is None and (given := given_value("noise_std")) is not None:
        known = given
    if known is not None:
        return jnp.expand_dims(numpyro.deterministic("noise_std", jnp.asarray(known, float)) ** -2, data_axes)

    rate = priors.noise_rate
    if priors.noise_rate_shape is not None:
        rate = numpyro.sample("noise_rate", dist.Gamma(priors.noise_rate_shape, priors.noise_rate_shape / rate))
    if model.noise == "shared":
        precision = jnp.expand_dims(numpyro.sample("noise_precision", dist.Gamma(priors.noise_shape, rate)), data_axes)
    else:
        # The precision of a masked measurement stays apart from the learned rate, so it tells nothing about it.
        prior = dist.Gamma(priors.noise_shape, jnp.where(used, jnp.expand_dims(rate, data_axes), priors.noise_rate))
        precision = numpyro.sample("noise_precision", prior.to_event(len(data_axes)))

    if model.noise_variance_per_rate is None:
        variance = jnp.sum(used, data_axes) / jnp.sum(used * precision, data_axes)
    else:
        variance = rate * model.noise_variance_per_rate
    numpyro.deterministic("noise_std", jnp.sqrt(variance))
    return precision


def complex_likelihood(model: Any, projection: Array, used: Array) -> dist.Distribution:
    """The real and the imaginary part of a measurement each have a noise precision."""
    of_parts = in_real_terms(model)[0]
    precision = noise_precision(of_parts, jnp.stack([used, used], -2)) * of_parts.relative_precisions
    return ComplexNormal(projection, jax.lax.rsqrt(precision))


def labels(model: Any) -> Array:
    """Where only some are known, `labels` is deterministic, and joins `known_labels` and `inferred_labels`."""
    prior, shape = dist.Categorical(jnp.asarray(model.label_weights)), model.lattice.shape
    known, given = model.known_labels, given_value("labels")
    # Labels that a handler gives for whole voxels are those of all their cells, and so no value for the site itself.
    is_coarse = given is not None and np.shape(given) == model.operator.shape != shape
    if given is not None:
        is_partial = not checks.is_traced(given) and not (checks.real_array("labels", given) >= 0).all()
        known = clean_known_labels(model, "labels", given) if is_partial or is_coarse else None
    known = None if known is None else model.cells.repeated(known)
    if known is None or ((known >= 0).all() and model.cells.count == 1):
        return jnp.asarray(sample_each("labels", prior, "voxel" if model.cells.count == 1 else "cell", shape, known))
    numpyro.sample("known_labels", prior.expand([np.sum(known >= 0)]).to_event(1), obs=known[known >= 0])
    joined = jnp.asarray(known, int)
    if (known < 0).any():
        inferred = numpyro.sample("inferred_labels", prior.expand([np.sum(known < 0)]).to_event(1))
        joined = jnp.broadcast_to(joined, inferred.shape[:-1] + shape).at[..., known < 0].set(inferred)
    numpyro.deterministic("labels", joined)
    return joined


def volume(model: Any, labels: Array, means: Array, stds: Array) -> Array:
    shape = model.lattice.shape
    pick = jnp.vectorize(lambda values, flat: values[flat], signature="(k),(n)->(n)")
    each = [pick(values, labels.reshape(*labels.shape[: -len(shape)], -1)) for values in (means, stds)]
    return sample_each("volume", dist.Normal(*(part.reshape(part.shape[:-1] + shape) for part in each)), "voxel", shape)


def project(operator: Any, volume: Array) -> Array:
    if jnp.ndim(volume) <= len(operator.shape):
        return operator.forward(volume)
    return jax.vmap(lambda one: project(operator, one))(volume)


def sample_each(name: str, prior: Any, plate: str, shape: tuple[int, ...], obs: Any = None) -> Any:
    """A site with one value a voxel or measurement. Inside a user's plate they are one event, as it has their axes."""
    if is_in_a_plate():
        whole = prior.expand(jnp.broadcast_shapes(prior.batch_shape, shape))
        return numpyro.sample(name, whole.to_event(len(shape)), obs=obs)
    with numpyro.plate_stack(plate, shape):
        return numpyro.sample(name, prior, obs=obs)


def _known(model: Any, name: str, latent: str, declared: np.ndarray) -> Any:
    """The values of `name`, NaN where they are inferred: as a handler gives them, or else as declared."""
    if (given := given_value(name)) is None:
        return declared
    is_plain = not checks.is_traced(*jax.tree.leaves(given)) and np.ndim(given) < 2
    known = getattr(model.replace(**{name: given}), name) if is_plain else jnp.asarray(given)
    # If a handler gives both sites, it holds a whole draw and does not declare the values known.
    return declared if given_value(latent) is not None and not (is_plain and np.isnan(known).any()) else known


def _sample_unknown(name: str, known: Any, family: Any, *parameters: Any) -> Array:
    """`known`, with draws in place of its NaNs."""
    if not isinstance(known, np.ndarray) or not (unknown := np.flatnonzero(np.isnan(known))).size:
        return jnp.asarray(known)
    prior = family(*(np.broadcast_to(parameter, known.shape)[unknown] for parameter in parameters))
    draws = jnp.asarray(numpyro.sample(name, prior.to_event(1)), float)
    return jnp.broadcast_to(np.nan_to_num(known), draws.shape[:-1] + known.shape).at[..., unknown].set(draws)
