"""The Gauss-Markov-Potts hierarchy as a NumPyro model."""

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from gmp_model import checks, handlers, sites
from gmp_model.classical import classical_start
from gmp_model.errors import InputError
from gmp_model.lazy import LazyArray
from gmp_model.operators import LinearOperator
from gmp_model.physics import Physics
from gmp_model.physics_sites import expected_readings, mixed_voxels
from gmp_model.potts import Lattice, Neighbourhood
from gmp_model.priors import Priors
from gmp_model.scales import Scales, measure_scales
from gmp_model.settings import cleaned_settings
from gmp_model.terms import IMPOSSIBLE, Potentials, Term, checked_potentials

ARRAY_FIELDS = ("noise_weights", "known_labels", "photons")
"""The settings that may be as large as the volume or the data."""
PAPER_SETTINGS: dict[str, Any] = {"neighbourhood": "faces", "class_weights": "start"}
# Added to a count before its log is taken, which removes most of the log's bias and admits a count of zero.
HALF_COUNT = 0.5


class Simulation(NamedTuple):
    """One draw from the model: the data, and the truth behind them."""

    data: np.ndarray
    volume: np.ndarray
    labels: np.ndarray
    class_means: np.ndarray
    class_stds: np.ndarray
    noise_std: float


@dataclass(frozen=True, eq=False, repr=False)
class GaussMarkovPotts:
    """Noisy linear measurements of a volume made of `num_classes` materials.

    An instance is a NumPyro model: `model(data)` runs under any handler or sampler.

    Args:
        operator: what was measured.
        num_classes: the number of materials, air included. "auto" has a fit choose it.
        granularity: the Potts coefficient gamma, each pair of neighbours counted once. None picks a default,
            and "auto" has a fit estimate it.
        neighbourhood: "full" (8 in 2D, 26 in 3D, weighted by one over distance) or "faces" (4 and 6).
        class_weights: the classes' prior shares exp(alpha_k), equal by default. "start" takes them from the counts
            of the paper's start, which fits then begin from.
        class_means, class_stds: known values, one a class. None, for all or for one class, is inferred.
        noise_std: a known sd of Gaussian noise. None is inferred.
        noise: whether inferred noise has a precision "per_measurement" or one that is "shared".
        noise_weights: known relative precisions of the measurements, such as photon counts.
        priors: None, and any field of `Priors` left at None, is set from the data.
        axis_weights: how strongly neighbours along each axis agree, such as one over the voxel's size there.
        known_labels: an array on the grid, with -1 where the label is inferred.
        photons: the mean count through air. The data are then counts: Poisson(photons * exp(-Hf)).
        terms: further factors on the labels, such as `ClassMap` and `ContactCosts`.
        physics: what a real scan adds: shares of a voxel, the instrument and shading.
    """

    operator: LinearOperator
    num_classes: Any
    _: KW_ONLY
    granularity: Any = None
    neighbourhood: Neighbourhood = "full"
    class_weights: Any = None
    class_means: Any = None
    class_stds: Any = None
    noise_std: float | None = None
    noise: Literal["per_measurement", "shared"] = "per_measurement"
    noise_weights: Any = None
    priors: Priors | None = None
    axis_weights: Any = None
    known_labels: Any = None
    photons: Any = None
    terms: Any = ()
    physics: Physics | None = None

    def __call__(self, data: ArrayLike | None = None, mask: ArrayLike | None = None) -> Array:
        """Run the model, on `data` if given, and return the volume."""
        handlers.announce(self)
        given = handlers.given_value("data")
        data, used = self._observed(
            data if given is None or (data is not None and checks.is_traced(given)) else given, mask
        )
        model = self.with_defaults(*self._first_scan(data, used))

        class_means, class_stds = sites.class_means(model), sites.class_stds(model)
        if self.physics and self.physics.shares:
            shares, volume = mixed_voxels(model, class_means, class_stds)
        else:
            labels = sites.labels(model)
            volume = sites.volume(model, labels, class_means, class_stds)
            handlers.prior_factor("potts", model.granularity * self.lattice.agreement(labels))
            for term in self.terms:
                term(model, labels, volume)
            shares = jax.nn.one_hot(labels, self.num_classes) if self.physics else labels

        if self.physics is None:
            projection = sites.project(self.operator, volume)
        else:
            projection = expected_readings(model, shares, volume, class_means)
        if self.photons is None:
            precision = sites.noise_precision(model, used) * self.relative_precisions
            likelihood = dist.Normal(projection, jax.lax.rsqrt(precision))
        else:
            numpyro.deterministic("noise_std", jnp.ones(()))
            likelihood = dist.Poisson(self.photons * jnp.exp(-projection))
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
        model = self.with_defaults()
        rng = np.random.default_rng(checks.whole_number("seed", seed, 0))
        on_labels, on_pairs = model.potentials()
        if on_labels is None and on_pairs is None:
            labels = self.lattice.sample(rng, model.granularity, model.class_weights, num_sweeps)
        else:
            whole = np.zeros((*self.operator.shape, self.num_classes))
            potts = Potentials(whole + np.log(model.class_weights), model.granularity * np.eye(self.num_classes))
            total: Any = potts.plus(Potentials(on_labels, on_pairs))
            labels = self.lattice.sample_by_voxels(rng, total.labels, total.pairs, num_sweeps)
        seeded = numpyro.handlers.seed(model, int(rng.integers(2**31)))
        # Shares are drawn pure.
        given = (
            {"shares": np.eye(self.num_classes)[labels]} if self.physics and self.physics.shares else {"labels": labels}
        )
        trace = numpyro.handlers.trace(numpyro.handlers.substitute(seeded, given)).get_trace()
        *arrays, noise_std = (np.asarray(trace[name]["value"]) for name in Simulation._fields)
        if not np.isfinite(arrays[0]).all():
            raise InputError(
                "A precision drawn from these priors underflowed. To simulate, use Gamma shapes of 1 or more, "
                "or give class_stds and noise_std."
            )
        return Simulation._make([*arrays, float(noise_std)])

    def with_defaults(self, data: ArrayLike | None = None, mask: ArrayLike | None = None) -> "GaussMarkovPotts":
        """This model with every default filled in.

        Args:
            data: the measurements that set the priors' scales. Without them, priors suit a volume between 0 and 1.
            mask: True where a measurement is to be used.
        """
        if self.is_automatic:
            raise InputError(
                'A model with num_classes or granularity "auto" is not yet one distribution. '
                "Fit it with VBA, and use the result's model."
            )
        priors = self.priors or Priors()
        class_weights = np.ones(self.num_classes) if self.class_weights is None else self.class_weights
        # Hand-set priors stay usable on traced data; only these defaults need concrete values.
        with jax.ensure_compile_time_eval():
            if self.follows_the_papers_start:
                priors, class_weights = self._from_the_papers_start(priors, data, mask)
            if not priors.complete:
                priors = priors.filled(self._scales(data, mask))
        return self.replace(
            granularity=self.lattice.default_granularity if self.granularity is None else self.granularity,
            class_weights=class_weights,
            priors=priors,
        )

    def potentials(self) -> Potentials:
        """All that the terms and the known labels add to the Potts prior."""
        total = Potentials()
        for term in self.terms:
            if type(term).__call__ is not Term.__call__:
                raise InputError(
                    f"The term {term.name!r} has a __call__ of its own, which only NumPyro can run. Give it "
                    "potentials instead, or use NUTS given the labels, or validation.stock_posterior."
                )
            total = total.plus(checked_potentials(term, self))
        if self.known_labels is not None:
            known = self.known_labels[..., None]
            ruled_out = (known >= 0) & (known != np.arange(self.num_classes))
            total = total.plus(Potentials(ruled_out * np.float32(IMPOSSIBLE)))
        if total.labels is not None and (total.labels.max(axis=-1) < IMPOSSIBLE / 2).any():
            raise InputError("The terms and known labels rule out every class at some voxels. Allow one at each.")
        return total

    def linearised(self, data: ArrayLike, mask: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Checked data as estimates of Hf, and their relative precisions, which are zero where masked."""
        data, used = checks.measurements(data, mask, self.operator.data_shape)
        if self.photons is None:
            return data, self.relative_precisions * used
        counts = np.where(used, data, 0)
        if (counts < 0).any() or (counts % 1).any():
            raise InputError(
                "With photons, the data are counts, but some are negative or not whole. "
                "Give the raw counts, or leave photons out to fit line integrals."
            )
        return np.log(self.photons / (counts + HALF_COUNT)), (counts + HALF_COUNT) * used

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
        return bool(self.terms or self.known_labels is not None or (self.priors and self.priors.by_class))

    @property
    def has_known_noise(self) -> bool:
        return self.noise_std is not None or self.photons is not None

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.operator.shape, self.neighbourhood, self.axis_weights)

    @property
    def known_means(self) -> np.ndarray:
        """Each class's mean, NaN where it is inferred."""
        return np.full(self.num_classes, np.nan) if self.class_means is None else self.class_means

    @property
    def known_stds(self) -> np.ndarray:
        """Each class's sd, NaN where it is inferred."""
        return np.full(self.num_classes, np.nan) if self.class_stds is None else self.class_stds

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
        priors: Any = self.priors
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

    def _observed(self, data: Any, mask: Any) -> tuple[Any, Any]:
        """The data, and which are used. Values that are known stay so, as the defaults need them."""
        shape, arrays = self.operator.data_shape, jnp if checks.is_traced(data, mask) else np
        used = arrays.asarray(True if mask is None else mask, bool) & np.ones(shape, bool)
        if data is None:
            return None, used
        data = data if checks.is_traced(data) else checks.real_array("data", data)
        own_shape = data.shape[-len(shape) :] if handlers.is_in_a_plate() else data.shape
        checks.same_shape("data", own_shape, shape, "the operator gives data of shape")
        return data, used & ~arrays.isnan(data)

    def _first_scan(self, *arrays: Any) -> list[Any]:
        """Of the several that a plate may hold. It sets the defaults for all."""
        ndim = len(self.operator.data_shape)
        return [array if array is None else array[(0,) * (array.ndim - ndim)] for array in arrays]

    def _scales(self, data: Any, mask: Any) -> Scales:
        self._require_values(data, mask)
        if data is not None:
            return measure_scales(self.operator, *self.linearised(data, mask))
        squares = self.operator.forward_squared(jnp.ones(self.operator.shape)) * self.relative_precisions
        return Scales(level=0.5, contrast=1.0, signal=0.1 * math.sqrt(jnp.mean(squares)))

    def _from_the_papers_start(self, priors: Priors, data: Any, mask: Any) -> tuple[Priors, np.ndarray]:
        """Its equations 44 and 45: the prior mean of the class means, and the class weights."""
        if data is None:
            return priors, np.ones(self.num_classes)
        self._require_values(data, mask)
        volume, labels = classical_start(self.operator, *self.linearised(data, mask), self.num_classes)
        if priors.mean_loc is None:
            priors = dataclasses.replace(priors, mean_loc=(volume.min() + volume.max()) / 2)
        return priors, np.maximum(np.bincount(labels.ravel(), minlength=self.num_classes), 1)

    def _require_values(self, data: Any, mask: Any) -> None:
        if checks.is_traced(data, mask, *jax.tree.leaves(self.operator)):
            raise InputError(
                "Default priors come from the values of the data and the operator, which are hidden under jit. "
                "Call model.with_defaults(data) outside it and use the model that it returns."
            )
