"""The sites of a model's `Physics`: from the labels of the cells to what the detector should read."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from gmp_model import few_counts, handlers, sites, undeclared
from gmp_model import physics as priors
from gmp_model.errors import InputError
from gmp_model.instrument import (
    NUM_ENERGIES,
    SCATTER_WIDTHS,
    InstrumentParameters,
    beyond_cells,
    cell_spread,
    field_shape,
    readings,
    slopes_along_rows,
    smooth_field,
)


class Prior(NamedTuple):
    """A normal within bounds. With an infinite `std` it is uniform."""

    centre: np.ndarray
    std: float
    least: float = -np.inf
    most: float = np.inf

    def distribution(self) -> Any:
        if np.isinf(self.std):
            each = dist.Uniform(jnp.full(self.centre.shape, self.least), self.most)
        else:
            low, high = (None if np.isinf(end) else end for end in (self.least, self.most))
            each = dist.TruncatedNormal(jnp.asarray(self.centre), self.std, low=low, high=high)
        return each.to_event(self.centre.ndim)


def refuse_plates() -> None:
    if handlers.is_in_a_plate():
        raise InputError("A model with physics cannot run inside a plate. Run it once for each scan, under a scope.")


def shared_class_stds(model: Any) -> Array:
    """The classes whose sd is not known share one precision. With one each, a class of air would collapse."""
    known = sites.known_class_stds(model)
    if isinstance(known, np.ndarray) and (unknown := np.isnan(known)).any():
        prior = dist.Gamma(*shared_precision_prior(model.priors, unknown)).expand([1]).to_event(1)
        shared = jnp.asarray(numpyro.sample("inferred_class_precisions", prior)) ** -0.5
        if (widest := model.physics.widest_std) is not None:
            handlers.prior_factor("widest_std", jnp.where(shared[0] <= widest, 0, -jnp.inf))
        known = jnp.where(unknown, shared, known)
    return numpyro.deterministic("class_stds", jnp.asarray(known))


def shared_precision_prior(given: Any, unknown: np.ndarray) -> tuple[float, float]:
    """Its shape and rate: the means of those that are `given` for the `unknown` classes."""
    shapes, rates = (np.broadcast_to(part, unknown.shape)[unknown] for part in (given.class_shape, given.class_rate))
    return float(shapes.mean()), float(rates.mean())


def volume_and_readings(
    model: Any, labels: Array, class_means: Array, class_stds: Array, data: Any = None
) -> tuple[Array, Array]:
    """Each voxel's mean attenuation, and the expected readings, for these `labels` of the cells.

    Where counts are few, the readings are placed so that the `data` differ from them by Poisson's residuals.
    """
    physics, cells, operator = model.physics, model.cells, model.operator
    members = [jnp.asarray(labels == k, float) for k in range(model.num_classes)]
    shares = jnp.stack([cells.sums(each) / cells.count for each in members], axis=-1)
    shares = jnp.asarray(numpyro.deterministic("shares", shares))

    centre = even = shares @ class_means
    for k in range(model.num_classes) if physics.shading else ():
        scale = priors.SHADING_SCALE * shading_unit(class_means)
        field = _fields(f"shading_{k}", operator.shape, priors.SHADING_LENGTHS, scale)
        centre += shares[..., k] * never_below_empty(field, model.known_means[k])
    if physics.undeclared:
        excess = undeclared.excess(model)
        centre += sum(shares[..., k] * never_below_empty(excess, known) for k, known in enumerate(model.known_means))
    volume = sites.sample_each("volume", dist.Normal(centre, shares @ class_stds), "voxel", operator.shape)

    unit, (num_views, *detector) = physics.reading_scale or 1.0, operator.data_shape
    paths = [mean * cells.project(operator, each) / unit for mean, each in zip(class_means, members, strict=True)]
    deviation = operator.forward(volume - even) / unit
    expected = readings(paths, _response(model), class_means, deviation, physics.transmission)
    if physics.motion:
        shifts = _fields("view_shifts", (num_views,), (0.0,), priors.MOTION_SCALE)
        expected += shifts.reshape(-1, *[1] * len(detector)) * slopes_along_rows(expected)
    offsets = jnp.zeros(())
    if physics.offsets:
        offsets += _fields("offsets", tuple(detector), priors.OFFSET_LENGTHS, priors.OFFSET_SCALE)
    if physics.air:
        offsets += _fields("air", (num_views,), (0.0,), priors.OFFSET_SCALE).reshape(-1, *[1] * len(detector))
    if physics.light_floor and data is not None:
        data = jnp.nan_to_num(data)
        return volume, data - few_counts.residuals(data, expected, offsets, physics.light_floor)
    return volume, unit * (expected + offsets)


def never_below_empty(field: Array, known_mean: Any) -> Array:
    """A deviation of a class. If fine pores could be emptier than empty, they would shrink to spare their edges."""
    return jnp.where((known_mean == 0) & (field < 0), 0, field)


def shading_unit(class_means: Any) -> Any:
    """The range of the class means, or the mean of a lone class."""
    return class_means.max() - class_means.min() if len(class_means) > 1 else abs(class_means[0])


def response_priors(physics: priors.Physics, num_classes: int) -> dict[str, Prior]:
    """Those of the instrument's few numbers, by site."""
    zero, found = np.zeros(()), {}
    if physics.blur:
        found["blur_variance"] = Prior(zero, priors.BLUR_VARIANCE_SCALE, 0)
    if physics.fringes:
        found["fringes"] = Prior(zero, priors.FRINGE_SCALE, 0)
    if physics.scatter:
        found["scatter"] = Prior(np.zeros(len(SCATTER_WIDTHS)), priors.SCATTER_SCALE, 0, 1 / len(SCATTER_WIDTHS))
    if physics.axis:
        found["axis_shift"] = Prior(zero, priors.AXIS_SCALE)
    if physics.air:
        found["air_level"] = Prior(zero, priors.AIR_LEVEL_SCALE, most=priors.MOST_AIR_LEVEL)
    if physics.hardening:
        least = priors.LEAST_HARDENING_SHARE
        found["hardening"] = Prior(zero, priors.HARDENING_SCALE, 0, priors.MOST_HARDENING)
        found["hardening_shares"] = Prior(np.full(num_classes, (1 + least) / 2), np.inf, least, 1)
        found["spectrum"] = Prior(np.zeros(NUM_ENERGIES), priors.SPECTRUM_SCALE)
    for name, value in (physics.calibration or {}).items():
        if name in found:
            if np.size(value) not in (1, size := found[name].centre.size):
                raise InputError(f"The calibration of {name} needs {size} numbers, not {np.size(value)}. Mend it.")
            centre = np.full(found[name].centre.shape, value, float)
            found[name] = Prior(centre, priors.CALIBRATION_SCALES[name], -np.inf if name == "spectrum" else 0)
    return found


def _response(model: Any) -> InstrumentParameters:
    found = response_priors(model.physics, model.num_classes)
    response = {name: jnp.asarray(numpyro.sample(name, prior.distribution())) for name, prior in found.items()}
    return beyond_cells(response, cell_spread(model), model.physics.light_floor)


def _fields(name: str, shape: tuple[int, ...], lengths: tuple[float, ...], scale: Any) -> Array:
    """A sum of smooth fields, each with an sd of its own that can shrink to nothing."""
    stds = jnp.asarray(numpyro.sample(f"{name}_stds", dist.HalfNormal(scale).expand([len(lengths)]).to_event(1)))
    total = jnp.zeros(shape)
    for std, length in zip(stds, lengths, strict=True):
        noise = dist.Normal().expand(field_shape(shape, length)).to_event(len(shape))
        total += std * smooth_field(jnp.asarray(numpyro.sample(f"{name}_over_{length:g}", noise)), shape, length)
    return jnp.asarray(numpyro.deterministic(name, total))
