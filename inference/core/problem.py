"""A model and its data as one pytree, in units where the volume and the data are both near one.

Solving in these units makes a result independent of the user's, and keeps precisions within float32.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmp_model import GaussMarkovPotts, InputError, LinearOperator, Priors
from gmp_model.checks import measurements
from gmp_model.complex_data import in_real_terms
from gmp_model.declaration import Model, declared, refuse_extensions, refuse_physics
from gmp_model.potts import Lattice
from gmp_model.scales import Scales, measure_scales
from inference.core import counts
from inference.core.arrays import as_array
from inference.core.by_class import ByClass
from inference.core.counts import Counts, Emission
from inference.core.sharding import DATA_AXIS, VOLUME_AXIS, Sharding

_WHOLE = Sharding()
# A 512 x 512 image or a 64^3 volume: beyond it, a pass takes longer than compiling it.
_LARGE = 2**18

Domain = Literal["grid", "data"]


class Units(NamedTuple):
    """What one of the solver's units is in the user's."""

    volume: float
    data: float
    noise: float
    """The noise sd on a measurement of weight one."""
    log_density: float
    """What to add to a log density of the problem's data to get that of the user's."""
    scales: Scales


class Problem(eqx.Module):
    """Everything that stays fixed during a fit. Per-class arrays hold NaN where a value is inferred."""

    operator: LinearOperator
    gain: Array
    coherence: Array
    """The likelihood's curvature when all voxels move together, over that when each moves alone: 1'H'WH1 / tr(H'WH)."""
    data: Array
    weights: Array
    """Relative precisions with a mean of one where used, and zero where masked."""
    num_measurements: Array
    granularity: Array
    log_class_weights: Array
    known_means: Array
    known_precisions: Array
    mean_loc: Array
    mean_variance: Array
    class_shape: Array
    class_rate: Array
    noise_shape: Array
    noise_rate: Array
    noise_rate_shape: Array | None
    """None where the noise rate is fixed."""
    known_noise_precision: Array | None
    counts: Counts | Emission | None
    label_potential: ByClass | None
    pair_potential: Array | None
    """These two are the model's `potentials`."""
    names_its_classes: bool = eqx.field(static=True)
    holding: Sharding = eqx.field(static=True)
    lattice: Lattice = eqx.field(static=True)
    noise: Literal["per_measurement", "shared"] = eqx.field(static=True)

    @property
    def num_classes(self) -> int:
        return self.log_class_weights.size

    @property
    def is_large(self) -> bool:
        """Whether sweeps are expensive. The many voxels or measurements then also fix the parameters in few sweeps."""
        return max(math.prod(self.lattice.shape), self.data.size) > _LARGE

    def forward(self, volume: Array) -> Array:
        return self.operator.forward(volume) * self.gain

    def adjoint(self, data: Array) -> Array:
        return self.operator.adjoint(data * self.gain)

    def forward_squared(self, volume: Array) -> Array:
        return self.operator.forward_squared(volume) * self.gain**2

    def adjoint_squared(self, data: Array) -> Array:
        return self.operator.adjoint_squared(data * self.gain**2)

    def zeros(self) -> Array:
        return self.holding.zeros(self.lattice.shape)

    def prior_field(self, neighbours: ByClass, potential: ByClass | None = None) -> ByClass:
        """What each label gains from these neighbour sums of q(z), and from this part of `label_potential`."""
        field = self.granularity * neighbours
        if self.pair_potential is not None:
            field += ByClass((neighbours * ByClass(row)).over_classes() for row in self.pair_potential)
        return field if potential is None else field + potential

    def require_gaussian_noise(self, engine: str) -> None:
        if self.counts is not None:
            raise InputError(
                f"{engine} needs Gaussian noise, but with photons the site 'data' is Poisson. "
                "Fit it with VBA's default schedule, or given the labels with validation.stock_posterior."
            )

    # Algorithms reach devices and processes through the methods below, and otherwise know nothing of them.

    @property
    def geometry(self) -> LinearOperator:
        """The operator as the user built it."""
        return self.holding.whole(self.operator)

    def can_use(self, geometry: LinearOperator) -> bool:
        return self.holding.suits(geometry)

    def regridded(self, geometry: LinearOperator, data: Array, weights: Array, num_measurements: Array) -> "Problem":
        """The same priors and units for another operator and its data, without what lay on the old grid."""
        return dataclasses.replace(
            self,
            operator=self.holding.operator(geometry),
            lattice=self.holding.lattice(dataclasses.replace(self.lattice, shape=geometry.shape)),
            data=data,
            weights=weights,
            num_measurements=num_measurements,
            counts=None,
            label_potential=None,
        )

    def slicewise(self, function: Callable[..., tuple[Any, Any]], *volumes: Any) -> tuple[Any, Any]:
        """`function(*volumes)`, which treats slices apart and returns (volumes, sums over voxels)."""
        return self.holding.by_slabs(function, *volumes)

    def to_host(self, array: Array, domain: Domain) -> np.ndarray:
        """This process's part of a volume, which may have a class axis last, or of data. A number is whole."""
        axis = -array.ndim if domain == "grid" else DATA_AXIS
        return self.holding.fetch(array, axis) if array.ndim else np.asarray(array)

    def from_host(self, part: np.ndarray, domain: Domain) -> Array:
        axis = VOLUME_AXIS if domain == "grid" else DATA_AXIS
        return self.holding.place(part, axis) if part.ndim else jnp.asarray(part)

    def total(self, value: Any) -> np.ndarray:
        """The sum over the processes, every one of which must ask."""
        return self.holding.total(value)


class Posed(NamedTuple):
    """A problem, with what it takes to express its solution in the user's terms."""

    problem: Problem
    units: Units
    model: GaussMarkovPotts
    """With every default filled in."""
    data: np.ndarray
    """In the user's units, NaN where masked."""


def pose(
    model: Model, data: ArrayLike | None = None, mask: ArrayLike | None = None, holding: Sharding = _WHOLE
) -> Posed:
    """Take the model as NumPyro runs it, check the data against it, fill in its defaults, and rescale both.

    Args:
        model, data, mask: as for `VBA` and its `fit`.
        holding: how the arrays are sharded over devices. By default each is whole, on one device.
    """
    return pose_declared(*declared(model, data, mask), mask, holding)


def pose_declared(
    model: GaussMarkovPotts, data: Any, mask: ArrayLike | None = None, holding: Sharding = _WHOLE
) -> Posed:
    """`pose`, for a model with no handlers or wrappers, which its settings describe completely."""
    refuse_physics(model, "This engine")
    refuse_extensions(model, "This engine")
    return pose_channel(model, data, mask, holding)


def pose_channel(
    model: GaussMarkovPotts, data: Any, mask: ArrayLike | None = None, holding: Sharding = _WHOLE
) -> Posed:
    """The same for one channel of any model without physics. The problem leaves out any texture."""
    model, data = in_real_terms(model, data)
    operator = holding.operator(model.operator)
    own_weights = holding.own_part(model.relative_precisions, DATA_AXIS)
    own_data, used = measurements(holding.own_part(data, DATA_AXIS), mask, own_weights.shape)
    own_data = np.where(used, own_data, np.nan)
    linear, own_weights = model.linearised(own_data) if model.has_counts else (own_data, own_weights * used)
    count, mass = holding.total([np.count_nonzero(used), own_weights.sum(dtype=float)]).tolist()
    data, weights = holding.place(linear, DATA_AXIS), holding.place(own_weights, DATA_AXIS)
    scales = measure_scales(operator, data, weights)
    model = model.with_defaults(own_data) if model.follows_the_papers_start else model
    priors: Any = (model.priors or Priors()).filled(scales)
    model = model.replace(priors=priors).with_defaults()
    on_labels, on_pairs = model.potentials()

    typical_weight = mass / count
    data_unit = scales.signal / math.sqrt(typical_weight)
    log_density = counts.constant(own_data[used]) if model.has_counts else -count * math.log(data_unit)
    units = Units(scales.contrast, data_unit, scales.signal, log_density, scales)
    # The weights of counts are their whole precisions.
    noise_std = 1.0 if model.has_counts else model.noise_std

    def number(value: Any, unit: float = 1.0) -> Array:
        return as_array(np.divide(value, unit))

    def on_grid(values: np.ndarray) -> Array:
        return number(np.broadcast_to(values, model.operator.shape))

    scaled_data, weights, coherence = _rescale(operator, data, units.data, weights, typical_weight)
    problem = Problem(
        operator=operator,
        gain=number(units.volume / units.data),
        coherence=coherence,
        data=scaled_data,
        weights=weights,
        num_measurements=number(count),
        granularity=number(model.granularity),
        log_class_weights=number(np.log(model.class_weights)),
        known_means=number(model.known_means / units.volume),
        known_precisions=number((units.volume / model.known_stds) ** 2),
        mean_loc=number(priors.mean_loc, units.volume),
        mean_variance=number(np.divide(priors.mean_std, units.volume) ** 2),
        class_shape=number(priors.class_shape),
        class_rate=number(priors.class_rate, units.volume**2),
        noise_shape=number(priors.noise_shape),
        noise_rate=number(priors.noise_rate / units.noise**2),
        noise_rate_shape=None if priors.noise_rate_shape is None else number(priors.noise_rate_shape),
        known_noise_precision=None if noise_std is None else number((units.noise / noise_std) ** 2),
        counts=counts.of_model(model, own_data, data_unit),
        label_potential=None if on_labels is None else ByClass(map(on_grid, np.moveaxis(on_labels, -1, 0))),
        pair_potential=None if on_pairs is None else number(on_pairs),
        names_its_classes=model.names_its_classes,
        holding=holding,
        lattice=holding.lattice(model.lattice),
        noise="shared" if model.noise == "shared" else "per_measurement",
    )
    return Posed(problem, units, model, own_data)


@jax.jit
def _rescale(operator: LinearOperator, data: Array, unit: float, weights: Array, typical: float) -> tuple[Array, ...]:
    """The data and weights in their units, and the coherence."""
    ones, weights = jnp.ones(operator.shape, weights.dtype), weights / typical
    together, apart = operator.forward(ones) ** 2, operator.forward_squared(ones)
    coherence = jnp.maximum(jnp.sum(weights * together) / jnp.sum(weights * apart), 1)
    return jnp.where(weights > 0, data / unit, 0), weights, coherence
