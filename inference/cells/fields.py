"""The smooth fields: offsets, the level of air, the views' shifts and shading. Their coefficients go as one vector."""

import math
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model import GaussMarkovPotts
from gmp_model import physics as priors
from gmp_model.instrument import field_shape, pulled_through_fields, smooth_field, smooth_fields
from gmp_model.physics_sites import never_below_empty
from inference.core.by_class import ByClass


class Field(NamedTuple):
    """Standard normal coefficients, smoothed over `length`. One sd scales them all."""

    site: str
    """"offsets", "air", "view_shifts" or "shading_K": the sum that it is part of."""
    length: float
    shape: tuple[int, ...]
    start: int
    """Of its coefficients in the vector."""

    @property
    def window(self) -> slice:
        return slice(self.start, self.start + math.prod(field_shape(self.shape, self.length)))

    @property
    def is_shading(self) -> bool:
        return self.site.startswith("shading")

    @property
    def material(self) -> int:
        """Of a shading field."""
        return int(self.site.removeprefix("shading_"))

    def own(self, coefficients: Any) -> Any:
        return coefficients[self.window].reshape(field_shape(self.shape, self.length))

    def values(self, own: Array, power: int = 1) -> Array:
        return smooth_field(own, self.shape, self.length, power)


Fields = tuple[Field, ...]


def fields_of(model: GaussMarkovPotts) -> Fields:
    physics: Any = model.physics
    num_views, *detector = model.operator.data_shape
    wanted = [("offsets", length, tuple(detector)) for length in priors.OFFSET_LENGTHS] * physics.offsets
    wanted += [("air", 0.0, (num_views,))] * physics.air
    wanted += [("view_shifts", 0.0, (num_views,))] * bool(physics.motion)
    for k in range(model.num_classes * physics.shading):
        wanted += [(f"shading_{k}", length, model.operator.shape) for length in priors.SHADING_LENGTHS]
    found: list[Field] = []
    for site, length, shape in wanted:
        found.append(Field(site, length, shape, count(tuple(found))))
    return tuple(found)


def count(fields: Fields) -> int:
    """Of the coefficients."""
    return fields[-1].window.stop if fields else 0


def for_each_coefficient(fields: Fields, values: Any, arrays: Any = jnp) -> Any:
    if arrays is np:
        return np.repeat(np.asarray(values), counts(fields))
    parts = [jnp.broadcast_to(values[number], count) for number, count in enumerate(counts(fields).tolist())]
    return jnp.concatenate(parts) if parts else values


@cache
def counts(fields: Fields) -> np.ndarray:
    """Of each field's coefficients."""
    return np.array([field.window.stop - field.start for field in fields], int)


def sums(fields: Fields, values: Any) -> np.ndarray:
    """Over the coefficients of each field."""
    return np.array([np.sum(np.asarray(values)[field.window], dtype=float) for field in fields])


def total(fields: Fields, scaled: Any, site: str, arrays: Any = jnp) -> Any:
    """The value of `site`, for coefficients that are `scaled` by their sds. Zero if the model lacks it."""
    wanted = [field for field in fields if field.site == site]
    by_length = {field.length: field.own(scaled) for field in wanted}
    return smooth_fields(by_length, wanted[0].shape, arrays=arrays) if wanted else 0


def pulled(fields: Fields, on_sites: dict[str, Any]) -> np.ndarray:
    """The transpose of `total`, for all sites."""
    parts = [np.zeros(0, np.float32)]
    for site, group in groupby(fields, lambda field: field.site):
        own = list(group)
        by_length = pulled_through_fields(on_sites[site].reshape(own[0].shape), [field.length for field in own])
        parts += [by_length[field.length].ravel() for field in own]
    return np.concatenate(parts)


def on_data(fields: Fields, scaled: Array, shape: tuple[int, ...]) -> Array:
    air = jnp.reshape(total(fields, scaled, "air"), (-1, *[1] * (len(shape) - 1)))
    if not any(field.site == "offsets" for field in fields):
        return air
    # As a product, since the transpose of a broadcast is a sum along the first axis, at which XLA is slow.
    return air + (jnp.ones((shape[0], 1)) @ total(fields, scaled, "offsets").reshape(1, -1)).reshape(shape)


def of_motion(fields: Fields, scaled: Array, slopes: Array) -> Array:
    """What the views' shifts add to readings that have these `slopes` along the rows."""
    return jnp.reshape(total(fields, scaled, "view_shifts"), (-1, *[1] * (slopes.ndim - 1))) * slopes


def has_motion(fields: Fields) -> bool:
    return any(field.site == "view_shifts" for field in fields)


def by_class(fields: Fields, scaled: Array, num_classes: int) -> ByClass:
    return ByClass(total(fields, scaled, f"shading_{k}") for k in range(num_classes))


def shading(fields: Fields, scaled: Array, known_means: Array) -> ByClass:
    return by_class(fields, scaled, len(known_means)).map(never_below_empty, ByClass(known_means))
