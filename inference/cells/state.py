"""What a fit on cells holds, in the problem's units."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts, Priors
from gmp_model import physics as priors
from gmp_model.instrument import cell_spread
from gmp_model.physics_sites import Prior, response_priors, shading_unit, shared_precision_prior
from gmp_model.scales import sharing_scales
from inference.cells import fields as smooth
from inference.cells.fields import Fields
from inference.core import spectrum
from inference.core.arrays import as_array
from inference.core.by_class import ByClass
from inference.core.problem import Posed, Problem, pose_declared

Sizes = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and the shape of each part of `Point.parameters`."""


def named(sizes: Sizes, parameters: Any) -> dict[str, Any]:
    """The instrument's parameters, and the class "means".

    Callers write into these views of a NumPy vector, whereas `ravel_pytree` would give immutable JAX copies.
    """
    found, start = {}, 0
    for name, shape in sizes:
        stop = start + (shape[0] if shape else 1)
        found[name], start = parameters[start:stop].reshape(shape), stop
    return found


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """What stays fixed, as far as compiled code needs it. The last three are constants of that code."""

    problem: Problem
    """On the voxels, and without the instrument."""
    filters: spectrum.Response
    unit: Array
    """The line integral that one of the problem's units of data stands for."""
    cell_spread: Array
    light_floor: Array | None
    transmission: bool
    fields: Fields
    sizes: Sizes

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self._flat

    @classmethod
    def tree_unflatten(cls, constants: Any, leaves: Any) -> "Setting":
        return cls(*jax.tree.unflatten(constants[0], leaves), *constants[1:])

    @functools.cached_property
    def _flat(self) -> tuple[list[Any], Any]:
        """Kept, since on a small scan it would take as long as a call's work."""
        leaves, tree = jax.tree.flatten((self.problem, self.filters, self.unit, self.cell_spread, self.light_floor))
        return leaves, (tree, self.transmission, self.fields, self.sizes)

    def named(self, parameters: Any) -> dict[str, Any]:
        return named(self.sizes, parameters)


class Point(NamedTuple):
    """A value of every continuous site but the noise. For VBA, the `white` field's mean."""

    parameters: Any
    """The few numbers on which readings depend nonlinearly: the instrument's, and last the class means."""
    class_stds: Any
    white: Any
    """Each voxel's deviation from what its cells and their shading give, over its sd."""
    coefficients: Any
    field_stds: Any
    excess: Any = None
    """Of the voxels that are none of the materials, and zero in all others. None if the model has no such class."""

    @property
    def means(self) -> Any:
        return self.parameters[-len(self.class_stds) :]

    def scaled(self, fields: Fields, arrays: Any = jnp) -> Any:
        return self.coefficients * smooth.for_each_coefficient(fields, self.field_stds, arrays)


class Matter(NamedTuple):
    """All that the readings need of the labels."""

    shares: ByClass
    paths: Any
    """(class + 1, *data): each class's path lengths, and last the line integrals of the deviations."""

    def with_last_path(self, deviation: Any) -> "Matter":
        return self._replace(paths=np.concatenate([np.asarray(self.paths)[:-1], np.asarray(deviation)[None]]))


@dataclasses.dataclass(frozen=True)
class Target:
    """The posterior that is fitted."""

    posed: Posed
    """Its model has the physics, with every default filled in."""
    setting: Setting
    prior: Prior
    """Of the `Point.parameters`, each part as a vector."""
    has_fine_pores: float = 0.0
    is_clear: bool = False
    """To guide the start and the warm-up: how full of fine pores it is, up to one, and that they are not noise."""
    metal: int | None = None
    """A class so dense that the readings are far from linear in even one of its cells."""

    @property
    def model(self) -> GaussMarkovPotts:
        return self.posed.model

    @functools.cached_property
    def is_free(self) -> np.ndarray:
        """Which of the parameters are inferred."""
        known = ~np.isnan(self.model.known_means)
        return ~np.concatenate([np.zeros(self.prior.centre.size - known.size, bool), known])

    @functools.cached_property
    def has_free_std(self) -> np.ndarray:
        return np.isnan(self.model.known_stds)

    @property
    def precision_prior(self) -> tuple[float, float]:
        """The shape and rate of the precision that the classes share."""
        shape, rate = shared_precision_prior(self.model.priors, self.has_free_std)
        return shape, rate / self.posed.units.volume**2

    @property
    def widest_std(self) -> float:
        return (self.model.physics.widest_std or np.inf) / self.posed.units.volume  # type: ignore[union-attr]

    def with_granularity(self, granularity: float) -> "Target":
        return dataclasses.replace(self, posed=self.posed._replace(model=self.model.replace(granularity=granularity)))

    def field_scales(self, means: np.ndarray) -> np.ndarray:
        """Those of the half-normal priors of the fields' sds."""
        scales = {"shading": priors.SHADING_SCALE * shading_unit(means), "view": priors.MOTION_SCALE}
        of_readings = priors.OFFSET_SCALE / float(self.setting.unit)
        return np.array([scales.get(field.site.partition("_")[0], of_readings) for field in self.setting.fields])

    def log_prior(self, parameters: np.ndarray, field_stds: np.ndarray) -> float:
        """Of these two, less a constant."""
        scales = self.field_scales(parameters[-self.model.num_classes :])
        scores = ((parameters - self.prior.centre) / self.prior.std)[self.is_free]
        return float(-np.sum(scores**2) / 2 - np.sum((field_stds / scales) ** 2 / 2 + np.log(scales)))


def pose_plainly(model: GaussMarkovPotts, data: Any, mask: ArrayLike | None) -> Posed:
    """The problem on the voxels, which starts take. Its model lacks the physics, and has defaults to suit that."""
    return pose_declared(model.replace(physics=None), data, mask)


def build_target(model: GaussMarkovPotts, plain: Posed, filters: spectrum.Response) -> Target:
    """`plain` is from `pose_plainly`, and `filters` are its problem's."""
    problem, units, filled, data = plain
    # Where the paper's start is followed, it has set the centre of the means' prior.
    own = dataclasses.replace(model.priors or Priors(), mean_loc=(filled.priors or Priors()).mean_loc)
    with sharing_scales(units.scales):
        model = model.replace(priors=own, class_weights=filled.class_weights).with_defaults(data)
    given: Any = model.priors
    physics: Any = model.physics
    problem = dataclasses.replace(problem, known_means=as_array(model.known_means / units.volume))

    found, each = response_priors(physics, model.num_classes), np.ones(model.num_classes)
    found["means"] = Prior(each * given.mean_loc / units.volume, each * given.mean_std / units.volume)
    columns = zip(*(np.broadcast_arrays(*prior) for prior in found.values()), strict=True)
    setting = Setting(
        problem,
        filters,
        as_array(units.data / (physics.reading_scale or 1)),
        as_array(cell_spread(model)),
        physics.light_floor and as_array(physics.light_floor),
        physics.transmission,
        smooth.fields_of(model),
        tuple((name, prior.centre.shape) for name, prior in found.items()),
    )
    flat: Any = [np.concatenate([np.ravel(part) for part in column]).astype(float) for column in columns]
    return Target(Posed(problem, units, model, data), setting, Prior(*flat))
