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

from gmp_model import checks, emission
from gmp_model.complex_data import ComplexNormal, complex_array, in_real_terms
from gmp_model.errors import InputError
from gmp_model.handlers import given_value, is_in_a_plate, prior_factor
from gmp_model.operators.channels import unlisted
from gmp_model.settings import clean_known_labels
from gmp_model.texture import Parents, Texture


def observed(model: Any, data: Any, mask: Any) -> tuple[Any, Any]:
    """The data, which a handler may hold, and which are used. Values that are known stay so, for the defaults."""
    given = given_value("data")
    if model.has_channels and isinstance(given, list | tuple):
        raise InputError("A handler gives the site 'data' one array, and not a list. Give it operator.join(data).")
    data, mask = unlisted(model.operator, "data", data), unlisted(model.operator, "mask", mask)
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
    known = _known(model, "class_means", "inferred_class_means", model.known_means)
    means = _sample_unknown("inferred_class_means", known, dist.Normal, *_of_classes(model, "mean_loc", "mean_std"))
    return numpyro.deterministic("class_means", means)


def class_stds(model: Any) -> Array:
    known, priors = known_class_stds(model) ** -2, _of_classes(model, "class_shape", "class_rate")
    precisions = _sample_unknown("inferred_class_precisions", known, dist.Gamma, *priors)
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


def channel_noise_precision(model: Any, used: Array) -> Array:
    """The same for `Channels`, each of which has a level of noise of its own."""
    operator, known = model.operator, model.noise_std
    if given_value("noise_precision") is None and (given := given_value("noise_std")) is not None:
        known = given * jnp.ones(operator.shape[0])
    if known is not None:
        return operator.join(numpyro.deterministic("noise_std", jnp.asarray(known, float)) ** -2)

    shape, usual_rate, rate_shape = (
        np.array([getattr(each, name) for each in model.priors], float)
        for name in ("noise_shape", "noise_rate", "noise_rate_shape")
    )
    rate, is_learned = usual_rate, not np.isnan(rate_shape).any()
    if is_learned:
        rate = numpyro.sample("noise_rate", dist.Gamma(rate_shape, rate_shape / rate).to_event(1))
    if model.noise == "shared":
        precision = operator.join(numpyro.sample("noise_precision", dist.Gamma(shape, rate).to_event(1)))
    else:
        prior = dist.Gamma(operator.join(shape), jnp.where(used, operator.join(rate), operator.join(usual_rate)))
        precision = numpyro.sample("noise_precision", prior.to_event(len(operator.data_shape)))

    if model.noise_variance_per_rate is None:
        parts = zip(operator.split(used), operator.split(precision), strict=True)
        variance = jnp.stack([jnp.sum(own) / jnp.sum(own * precisions) for own, precisions in parts])
    else:
        variance = rate * np.array([each.noise_variance_per_rate for each in model.channels])
    numpyro.deterministic("noise_std", jnp.sqrt(variance))
    return precision


def count_likelihood(model: Any, projection: Array, used: Array) -> dist.Distribution:
    numpyro.deterministic("noise_std", jnp.ones(model.parameter_shape[:-1]))
    mean = model.mean_data(jnp.asarray(projection))
    if not model.is_emission:
        return dist.Poisson(mean)
    data_axes = range(-len(model.operator.data_shape), 0)
    prior_factor("positivity", jnp.sum(used * emission.log_positivity(mean), data_axes))
    return dist.Poisson(emission.rate(mean))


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
    is_coarse = given is not None and np.shape(given) == model.grid != shape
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
    if model.has_texture:
        return numpyro.sample("volume", Texture(Parents.on(model.lattice), labels, means, stds, correlations(model)))
    if model.has_channels:
        return sample_each("volume", dist.Normal(means[:, labels], stds[:, labels]), "voxel", model.operator.shape)
    shape = model.lattice.shape
    pick = jnp.vectorize(lambda values, flat: values[flat], signature="(k),(n)->(n)")
    each = [pick(values, labels.reshape(*labels.shape[: -len(shape)], -1)) for values in (means, stds)]
    return sample_each("volume", dist.Normal(*(part.reshape(part.shape[:-1] + shape) for part in each)), "voxel", shape)


def correlations(model: Any) -> Array:
    if not isinstance(model.correlation, str):
        return model.correlation
    shape, most = model.parameter_shape, Parents.on(model.lattice).most_correlation
    return numpyro.sample("correlation", dist.Uniform(0, most).expand(shape).to_event(len(shape)))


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


def _of_classes(model: Any, *names: str) -> list[Any]:
    """These fields of the priors, with a row for each channel if there are any."""
    if not model.has_channels:
        return [getattr(model.priors, name) for name in names]
    return [np.array([getattr(each, name) * np.ones(model.num_classes) for each in model.priors]) for name in names]


def _known(model: Any, name: str, latent: str, declared: np.ndarray) -> Any:
    """The values of `name`, NaN where they are inferred: as a handler gives them, or else as declared."""
    if (given := given_value(name)) is None:
        return declared
    is_plain = not checks.is_traced(*jax.tree.leaves(given)) and np.ndim(given) <= declared.ndim
    known = getattr(model.replace(**{name: given}), name) if is_plain else jnp.asarray(given)
    # If a handler gives both sites, it holds a whole draw and does not declare the values known.
    return declared if given_value(latent) is not None and not (is_plain and np.isnan(known).any()) else known


def _sample_unknown(name: str, known: Any, family: Any, *parameters: Any) -> Array:
    """`known`, with draws in place of its NaNs."""
    if not isinstance(known, np.ndarray) or not (unknown := np.isnan(known)).any():
        return jnp.asarray(known)
    arrays = jnp if checks.is_traced(*jax.tree.leaves(parameters)) else np
    prior = family(*(arrays.broadcast_to(arrays.asarray(each), known.shape)[unknown] for each in parameters))
    draws = jnp.asarray(numpyro.sample(name, prior.to_event(1)), float)
    filled = jnp.broadcast_to(np.nan_to_num(known), draws.shape[:-1] + known.shape)
    return filled.at[..., *np.nonzero(unknown)].set(draws)
