"""The sites of a model's `Physics`: from the cells' labels and values to what the detector should read."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from gmp_model import physics as priors
from gmp_model.errors import InputError
from gmp_model.handlers import is_in_a_plate
from gmp_model.instrument import NUM_ENERGIES, Response, centred, field_shape, readings, smooth_field
from gmp_model.operators.subdivided import block_means


def expected_readings(model: Any, labels: Array, volume: Array, class_means: Array) -> Array:
    if is_in_a_plate():
        raise InputError("A model with physics cannot run inside a plate. Run it once for each scan, under a scope.")
    physics, shape, (num_views, *detector) = model.physics, model.operator.shape, model.operator.data_shape
    paths = []
    for k in range(model.num_classes):
        paths.append(model.cell_operator.forward((labels == k) * volume))
        if physics.shading:
            share = block_means(1.0 * (labels == k), shape)
            shading = _fields(f"shading_{k}", shape, priors.SHADING_LENGTHS, priors.SHADING_SCALE)
            paths[-1] += model.operator.forward(jnp.ptp(class_means) * share * centred(shading, share))
    expected = readings(paths, _response(model), class_means)
    if physics.offsets:
        expected += _fields("offsets", tuple(detector), priors.OFFSET_LENGTHS, priors.OFFSET_SCALE)
    if physics.air:
        expected += _fields("air", (num_views,), (0.0,), priors.OFFSET_SCALE).reshape(-1, *[1] * len(detector))
    return expected


def _response(model: Any) -> Response:
    sites: dict[str, Any] = {"blur_variance": dist.HalfNormal(priors.BLUR_VARIANCE_SCALE)} if model.physics.blur else {}
    if model.physics.axis:
        sites["axis_shift"] = dist.Normal(0, priors.AXIS_SCALE)
    if model.physics.hardening:
        sites["hardening"] = dist.HalfNormal(priors.HARDENING_SCALE)
        sites["hardening_shares"] = dist.Uniform().expand([model.num_classes]).to_event(1)
        sites["spectrum"] = dist.Normal(0, priors.SPECTRUM_SCALE).expand([NUM_ENERGIES]).to_event(1)
    return {name: jnp.asarray(numpyro.sample(name, prior)) for name, prior in sites.items()}


def _fields(name: str, shape: tuple[int, ...], lengths: tuple[float, ...], scale: float) -> Array:
    """A sum of smooth fields, each with an sd of its own that can shrink to nothing."""
    stds = jnp.asarray(numpyro.sample(f"{name}_stds", dist.HalfNormal(scale).expand([len(lengths)]).to_event(1)))
    total = jnp.zeros(shape)
    for std, length in zip(stds, lengths, strict=True):
        noise = dist.Normal().expand(field_shape(shape, length)).to_event(len(shape))
        total += std * smooth_field(jnp.asarray(numpyro.sample(f"{name}_over_{length:g}", noise)), shape, length)
    return jnp.asarray(numpyro.deterministic(name, total))
