"""The Gauss-Markov-Potts hierarchy as a NumPyro model."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from gmp_model import checks, handlers, sites
from gmp_model.cells import USUAL_CELLS, Cells
from gmp_model.channel_settings import channel_models, with_channels
from gmp_model.complex_data import in_real_terms
from gmp_model.defaults import default_settings
from gmp_model.errors import InputError
from gmp_model.lazy import LazyArray
from gmp_model.operators import Channels, LinearOperator
from gmp_model.operators.channels import unlisted
from gmp_model.physics import Physics
from gmp_model.physics_sites import refuse_plates, shared_class_stds, volume_and_readings
from gmp_model.potts import Lattice, Neighbourhood
from gmp_model.prior_draws import Simulation, draw
from gmp_model.priors import Priors
from gmp_model.settings import cleaned_settings, listed_priors
from gmp_model.terms import Potentials, total_potentials

ARRAY_FIELDS = ("noise_weights", "known_labels", "photons", "background")
"""The settings that may be as large as the volume or the data."""
PAPER_SETTINGS: dict[str, Any] = {"neighbourhood": "faces", "class_weights": "start"}
# Added to a count before its log is taken, which removes most of the log's bias and admits a count of zero.
HALF_COUNT = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class GaussMarkovPotts:
    """Noisy linear measurements of a volume made of `num_classes` materials.

    An instance is a NumPyro model: `model(data)` runs under any handler or sampler.

    Args:
        operator: what was measured. With `Channels`, the volume and the class parameters gain a first axis, and
            `noise_std`, `noise_weights`, `priors`, `photons` and `background` may list an entry for each channel.
        num_classes: the number of materials, air included. "auto" has a fit choose it.
        granularity: the Potts coefficient gamma, each pair of neighbours counted once. None picks a default,
            which a fit lowers where it would mislead, except in CT. "auto" has a fit estimate it.
        neighbourhood: "full" (8 in 2D, 26 in 3D, weighted by one over distance) or "faces" (4 and 6).
        class_weights: the classes' prior shares exp(alpha_k), equal by default. "start" takes them from the counts
            of the paper's start, which fits then begin from.
        class_means, class_stds: known values, one a class. None, for all or for one class, is inferred.
        noise_std: a known sd of Gaussian noise. None is inferred.
        noise: whether inferred noise has a precision "per_measurement" or one that is "shared". With "poisson",
            the data are emission counts: Poisson(Hf + background).
        noise_weights: known relative precisions of the measurements, such as photon counts.
        priors: None, and any field of `Priors` left at None, is set from the data.
        axis_weights: how strongly neighbours along each axis agree, such as one over the voxel's size there.
        known_labels: an array on the grid, with -1 where the label is inferred.
        photons: the mean count through air. The data are then counts: Poisson(photons * exp(-Hf)).
        terms: further factors on the labels, such as `ClassMap` and `ContactCosts`.
        physics: what a real scan adds: labels on cells finer than the voxels, the instrument and shading.
        correlation: of neighbouring values within a class: one number, one a class, or "auto". None is zero.
        background: with noise "poisson", the mean count without the object. It broadcasts to the data.
    """

    operator: LinearOperator
    num_classes: Any
    _: KW_ONLY
    granularity: Any = None
    neighbourhood: Neighbourhood = "full"
    class_weights: Any = None
    class_means: Any = None
    class_stds: Any = None
    noise_std: Any = None
    noise: Literal["per_measurement", "shared", "poisson"] = "per_measurement"
    noise_weights: Any = None
    priors: Any = None
    axis_weights: Any = None
    known_labels: Any = None
    photons: Any = None
    terms: Any = ()
    physics: Physics | None = None
    correlation: Any = None
    background: Any = None

    def __call__(self, data: ArrayLike | None = None, mask: ArrayLike | None = None) -> Array:
        """Run the model, on `data` if given, and return the volume."""
        handlers.announce(self)
        data, used = sites.observed(self, data, mask)
        model = self.with_defaults(*sites.first_scan(self, data, used))

        if self.physics:
            refuse_plates()
        if (self.has_channels or self.has_texture) and handlers.is_in_a_plate():
            raise InputError("A model with Channels or a correlation cannot run in a plate. Run it once for each scan.")
        class_means = sites.class_means(model)
        class_stds = shared_class_stds(model) if self.physics else sites.class_stds(model)
        with handlers.CheckedLabels(bool(model.granularity or self.terms), data is not None):
            labels = sites.labels(model)
        if self.physics:
            volume, projection = volume_and_readings(model, labels, class_means, class_stds, data)
        else:
            volume = sites.volume(model, labels, class_means, class_stds)
            projection = sites.project(self.operator, volume)
        handlers.prior_factor("potts", model.granularity * self.lattice.agreement(labels))
        for term in self.terms:
            term(model, labels, volume)

        if self.operator.is_complex:
            likelihood = sites.complex_likelihood(model, projection, used)
        elif self.has_counts:
            likelihood = sites.count_likelihood(model, projection, used)
        else:
            noise = sites.channel_noise_precision if self.has_channels else sites.noise_precision
            likelihood = dist.Normal(projection, jax.lax.rsqrt(noise(model, used) * self.relative_precisions))
        observed = None if data is None else jnp.where(used, data, 0)
        sites.sample_each("data", likelihood.mask(used), "measurement", self.operator.data_shape, observed)
        return volume

    @classmethod
    def paper(
        cls, operator: LinearOperator, num_classes: int, snr_db: float, *, unit: float = 1.0
    ) -> "GaussMarkovPotts":
        """The paper's own choices: its priors, face neighbours, its start, and class weights from that start.

        Of a result, `estimate` is the paper's estimator.

        Args:
            operator, num_classes: as for the class.
            snr_db, unit: as for `Priors.paper`.
        """
        priors = Priors.paper(snr_db, unit=unit)
        return cls(operator, num_classes, priors=priors, **PAPER_SETTINGS)

    def simulate(self, seed: int = 0, *, num_sweeps: int = 100) -> Simulation:
        """Draw a truth and its data. The labels are a Potts field.

        Args:
            seed: the same seed gives the same draw.
            num_sweeps: the cluster sweeps that draw the labels. With terms or known labels they are sweeps of single
                voxels, which mix slowly at a high granularity.
        """
        return draw(self.with_defaults(), seed, num_sweeps)

    def with_defaults(self, data: ArrayLike | None = None, mask: ArrayLike | None = None) -> "GaussMarkovPotts":
        """This model with every default filled in.

        Args:
            data: the measurements that set the priors' scales. Without them, priors suit a volume between 0 and 1.
            mask: True where a measurement is to be used.
        """
        if self.has_channels:
            parts = zip(self.channels, self.split("data", data), self.split("mask", mask), strict=True)
            return with_channels(self, [channel.with_defaults(*own) for channel, *own in parts])
        return self.replace(**default_settings(self, data, mask))

    def split(self, name: str, values: Any) -> list[Any]:
        """Each channel's part of the "data" or of a "mask", as `name` says. They may be stacked, listed or None."""
        if not isinstance(self.operator, Channels) or values is None:
            return [values] * len(self.channels)
        values, shape = unlisted(self.operator, name, values), self.operator.data_shape
        if name == "data":
            checks.same_shape(name, np.shape(values), shape, "the operator gives data of shape")
        elif not checks.is_traced(values):
            values = checks.broadcast(name, np.asarray(values), shape)
        return self.operator.split(values)

    def potentials(self) -> Potentials:
        """All that the terms and the known labels add to the Potts prior."""
        return total_potentials(self)

    def linearised(self, data: ArrayLike, mask: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Checked data as estimates of Hf, and their relative precisions, which are zero where masked."""
        if self.operator.is_complex:
            model, data = in_real_terms(self, data)
            return model.linearised(data, mask)
        data, mask = unlisted(self.operator, "data", data), unlisted(self.operator, "mask", mask)
        data, used = checks.measurements(data, mask, self.operator.data_shape)
        if not self.has_counts:
            return data, self.relative_precisions * used
        counts = np.where(used, data, 0)
        if (counts < 0).any() or (counts % 1).any():
            setting = 'noise="poisson"' if self.is_emission else "photons"
            raise InputError(
                f"With {setting}, the data are counts, but some are negative or not whole. "
                f"Give the raw counts, or leave {setting} out{'' if self.is_emission else ' to fit line integrals'}."
            )
        if self.is_emission:
            # Weights that followed the counts would leave a start to the dark parts, and smooth the bright ones away.
            return counts - self.mean_data(0.0), used / (counts.sum() / used.sum() + 1)
        return np.log(self.photons / (counts + HALF_COUNT)), (counts + HALF_COUNT) * used

    def mean_data(self, projection: Any) -> Any:
        """The mean of the data, where Hf is `projection`."""
        if self.photons is not None:
            return self.photons * (jnp if isinstance(projection, Array) else np).exp(-projection)
        return projection if self.background is None else projection + self.background

    def replace(self, **changes: Any) -> "GaussMarkovPotts":
        """A variant of this model, with these `changes` to its arguments."""
        return dataclasses.replace(self, **changes)

    @property
    def is_automatic(self) -> bool:
        """Whether a fit has yet to choose the number of classes or the granularity."""
        return "auto" in (self.num_classes, self.granularity)

    @property
    def follows_the_papers_start(self) -> bool:
        return isinstance(self.class_weights, str)

    @property
    def names_its_classes(self) -> bool:
        """Whether the priors, terms or known labels say which class is which. Results then keep that order."""
        by_class = any(each and each.by_class for each in listed_priors(self.priors))
        return bool(self.terms or self.known_labels is not None or by_class)

    @property
    def has_channels(self) -> bool:
        return isinstance(self.operator, Channels)

    @property
    def has_texture(self) -> bool:
        return self.correlation is not None

    @property
    def is_emission(self) -> bool:
        return self.noise == "poisson"

    @property
    def has_counts(self) -> bool:
        return self.photons is not None or self.is_emission

    @property
    def is_extended(self) -> bool:
        """Whether it has channels, texture or emission counts, which have engines of their own."""
        return self.has_channels or self.has_texture or self.is_emission

    @cached_property
    def channels(self) -> tuple["GaussMarkovPotts", ...]:
        """A model of each channel alone. Without `Channels`, this model is the only one."""
        return channel_models(self) if self.has_channels else (self,)

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of the labels' voxels, which has no axis of channels."""
        return self.operator.shape[self.has_channels :]

    @property
    def parameter_shape(self) -> tuple[int, ...]:
        """The shape of a class parameter: (class,), or (channel, class)."""
        return (*self.operator.shape[: self.has_channels], self.num_classes)

    @property
    def has_known_noise(self) -> bool:
        return self.noise_std is not None or self.has_counts

    @property
    def cells(self) -> Cells:
        """Where the labels lie. Without physics, each voxel is one cell."""
        if self.has_channels:
            return Cells(self.grid, (1,) * len(self.grid))
        return Cells.of(
            self.operator, (self.physics.cells or USUAL_CELLS) if self.physics and self.physics.shares else 1
        )

    @property
    def lattice(self) -> Lattice:
        """The Potts lattice on which the labels lie."""
        cells, weights = self.cells, self.axis_weights
        side = max(cells.factors)
        if any(factor < side and size > 1 for factor, size in zip(cells.factors, cells.grid, strict=True)):
            weights = tuple((np.multiply(weights or 1.0, cells.factors) / side).tolist())
        return Lattice(cells.shape, self.neighbourhood, weights, side)

    @property
    def label_weights(self) -> np.ndarray:
        """The `class_weights` of one label. The cells of a voxel share them out, so that together they weigh as it."""
        if self.cells.count == 1:
            return self.class_weights
        weights = self.class_weights ** (1 / self.cells.count)
        return weights / weights.sum()

    @property
    def known_means(self) -> np.ndarray:
        """Each class's mean, NaN where it is inferred."""
        return np.full(self.parameter_shape, np.nan) if self.class_means is None else self.class_means

    @property
    def known_stds(self) -> np.ndarray:
        """Each class's sd, NaN where it is inferred."""
        return np.full(self.parameter_shape, np.nan) if self.class_stds is None else self.class_stds

    @property
    def relative_precisions(self) -> np.ndarray:
        """`noise_weights`, or ones, in the shape of the data."""
        weights: Any = np.float32(1) if self.noise_weights is None else self.noise_weights
        is_stored: bool = isinstance(weights, LazyArray)
        return weights if is_stored else np.broadcast_to(weights, self.operator.data_shape)

    @property
    def noise_variance_per_rate(self) -> float | None:
        """Where the noise is Student-t with a learned rate, its variance over that rate; otherwise None.

        Tails too heavy to have a variance are described by their squared scale.
        """
        priors = listed_priors(self.priors)[0]
        if self.has_known_noise or self.noise == "shared" or priors.noise_rate_shape is None:
            return None
        return 1 / (priors.noise_shape - 1 if priors.noise_shape > 1 else priors.noise_shape)

    def __post_init__(self) -> None:
        # Weights that a result has left on disk were checked for its fit, and another check would read them all.
        weights, stored = self.noise_weights, {}
        if isinstance(weights, LazyArray) and weights.shape == getattr(self.operator, "data_shape", None):
            stored["noise_weights"] = weights
            object.__setattr__(self, "noise_weights", 1.0)
        for name, value in (cleaned_settings(self) | stored).items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        operator = f"{type(self.operator).__name__}{self.operator.shape}"
        options = [
            f"{field.name}={'...' if field.name in ARRAY_FIELDS and np.ndim(value) else repr(value)}"
            for field in dataclasses.fields(self)[2:]
            if (value := getattr(self, field.name)) is not field.default
        ]
        return f"GaussMarkovPotts({', '.join([operator, str(self.num_classes), *options])})"
