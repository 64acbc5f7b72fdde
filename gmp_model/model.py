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

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.operators import LinearOperator
from gmp_model.potts import Lattice, Neighbourhood
from gmp_model.priors import Priors
from gmp_model.scales import Scales, measure_scales
from gmp_model.settings import cleaned_settings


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
        class_weights: the classes' prior shares exp(alpha_k), equal by default.
        class_means, class_stds: known values, one a class. None, for all or for one class, is inferred.
        noise_std: a known sd of Gaussian noise. None is inferred.
        noise: whether inferred noise has a precision "per_measurement" or one that is "shared".
        noise_weights: known relative precisions of the measurements, such as photon counts.
        priors: None, and any field of `Priors` left at None, is set from the data.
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

    def __call__(self, data: ArrayLike | None = None, mask: ArrayLike | None = None) -> Array:
        """Run the model, on `data` if given, and return the volume."""
        model = self.with_defaults(data, mask)
        data, used = self._observed(data, mask)

        class_means = numpyro.deterministic("class_means", _sample_class_means(model))
        class_stds = numpyro.deterministic("class_stds", _sample_class_stds(model))
        noise_precision = _sample_noise_precision(model, used)

        with numpyro.plate_stack("voxel", self.operator.shape):
            labels = numpyro.sample("labels", dist.Categorical(jnp.asarray(model.class_weights)))
            volume = numpyro.sample("volume", dist.Normal(class_means[labels], class_stds[labels]))
        numpyro.factor("potts", model.granularity * self.lattice.agreement(labels))

        noise_std = jax.lax.rsqrt(noise_precision * self.relative_precisions)
        with numpyro.plate_stack("measurement", self.operator.data_shape):
            numpyro.sample("data", dist.Normal(self.operator.forward(volume), noise_std).mask(used), obs=data)
        return volume

    def simulate(self, seed: int = 0, *, num_sweeps: int = 100) -> Simulation:
        """Draw a truth and its data. The labels are a Potts field, after `num_sweeps` cluster sweeps."""
        model = self.with_defaults()
        rng = np.random.default_rng(checks.whole_number("seed", seed, 0))
        labels = self.lattice.sample(rng, model.granularity, model.class_weights, num_sweeps)
        seeded = numpyro.handlers.seed(model, int(rng.integers(2**31)))
        trace = numpyro.handlers.trace(numpyro.handlers.substitute(seeded, {"labels": labels})).get_trace()
        *arrays, noise_std = (np.asarray(trace[name]["value"]) for name in Simulation._fields)
        if not np.isfinite(arrays[0]).all():
            raise InputError(
                "A precision drawn from these priors underflowed. To simulate, use Gamma shapes of 1 or more, "
                "or give class_stds and noise_std."
            )
        return Simulation._make([*arrays, float(noise_std)])

    def with_defaults(self, data: ArrayLike | None = None, mask: ArrayLike | None = None) -> "GaussMarkovPotts":
        """This model with every default filled in. Without data, priors suit a volume between 0 and 1."""
        if self.is_automatic:
            raise InputError(
                'A model with num_classes or granularity "auto" is not yet one distribution. '
                "Fit it with VBA, and use the result's model."
            )
        priors = self.priors or Priors()
        if not priors.complete:
            # Hand-set priors stay usable on traced data; only these defaults need concrete values.
            with jax.ensure_compile_time_eval():
                priors = priors.filled(self._scales(data, mask))
        return self.replace(
            granularity=self.lattice.default_granularity if self.granularity is None else self.granularity,
            class_weights=np.ones(self.num_classes) if self.class_weights is None else self.class_weights,
            priors=priors,
        )

    def replace(self, **changes: Any) -> "GaussMarkovPotts":
        """A variant of this model."""
        return dataclasses.replace(self, **changes)

    @property
    def is_automatic(self) -> bool:
        """Whether a fit has yet to choose the number of classes or the granularity."""
        return "auto" in (self.num_classes, self.granularity)

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.operator.shape, self.neighbourhood)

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
        weights = np.float32(1) if self.noise_weights is None else self.noise_weights
        return np.broadcast_to(weights, self.operator.data_shape)

    @property
    def noise_variance_per_rate(self) -> float | None:
        """Where the noise is Student-t with a learned rate, its variance over that rate; otherwise None.

        Tails too heavy to have a variance are described by their squared scale.
        """
        priors: Any = self.priors
        if self.noise_std is not None or self.noise == "shared" or priors.noise_rate_shape is None:
            return None
        return 1 / (priors.noise_shape - 1 if priors.noise_shape > 1 else priors.noise_shape)

    def __post_init__(self) -> None:
        for name, value in cleaned_settings(self).items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        operator = f"{type(self.operator).__name__}{self.operator.shape}"
        options = [
            f"{field.name}={'...' if field.name == 'noise_weights' else repr(value)}"
            for field in dataclasses.fields(self)[2:]
            if (value := getattr(self, field.name)) is not field.default
        ]
        return f"GaussMarkovPotts({', '.join([operator, str(self.num_classes), *options])})"

    def _observed(self, data: Any, mask: Any) -> tuple[Array | None, Array]:
        shape = self.operator.data_shape
        used = jnp.broadcast_to(jnp.asarray(True if mask is None else mask, bool), shape)
        if data is None:
            return None, used
        checks.same_shape("data", np.shape(data), shape, "the operator gives data of shape")
        used &= ~jnp.isnan(data)
        return jnp.where(used, data, 0.0), used

    def _scales(self, data: Any, mask: Any) -> Scales:
        if isinstance(data, jax.core.Tracer) or isinstance(mask, jax.core.Tracer):
            raise InputError(
                "Default priors come from the data's values, which are hidden under jit. "
                "Call model.with_defaults(data) outside it and use the model that it returns."
            )
        if data is not None:
            data, used = checks.measurements(data, mask, self.operator.data_shape)
            return measure_scales(self.operator, data, self.relative_precisions * used)
        squares = self.operator.forward_squared(jnp.ones(self.operator.shape)) * self.relative_precisions
        return Scales(level=0.5, contrast=1.0, signal=0.1 * math.sqrt(jnp.mean(squares)))


def _sample_class_means(model: GaussMarkovPotts) -> Array:
    priors: Any = model.priors
    prior = dist.Normal(priors.mean_loc, priors.mean_std)
    return _sample_unknown("inferred_class_means", prior, model.known_means)


def _sample_class_stds(model: GaussMarkovPotts) -> Array:
    priors: Any = model.priors
    prior = dist.Gamma(priors.class_shape, priors.class_rate)
    return _sample_unknown("inferred_class_precisions", prior, model.known_stds**-2) ** -0.5


def _sample_unknown(name: str, prior: dist.Distribution, known: np.ndarray) -> Array:
    """`known`, with draws from `prior` in place of its NaNs."""
    unknown = np.flatnonzero(np.isnan(known))
    values = jnp.asarray(np.nan_to_num(known))
    if unknown.size:
        values = values.at[unknown].set(numpyro.sample(name, prior.expand([unknown.size]).to_event(1)))
    return values


def _sample_noise_precision(model: GaussMarkovPotts, used: Array) -> Array:
    if model.noise_std is not None:
        return numpyro.deterministic("noise_std", jnp.asarray(model.noise_std)) ** -2

    priors: Any = model.priors
    rate = priors.noise_rate
    if priors.noise_rate_shape is not None:
        rate = numpyro.sample("noise_rate", dist.Gamma(priors.noise_rate_shape, priors.noise_rate_shape / rate))
    if model.noise == "shared":
        precision = numpyro.sample("noise_precision", dist.Gamma(priors.noise_shape, rate))
    else:
        # The precision of a masked measurement stays apart from the learned rate, so it tells nothing about it.
        prior = dist.Gamma(priors.noise_shape, jnp.where(used, rate, priors.noise_rate))
        precision = numpyro.sample("noise_precision", prior.to_event(used.ndim))

    if model.noise_variance_per_rate is None:
        variance = jnp.sum(used) / jnp.sum(used * precision)
    else:
        variance = rate * model.noise_variance_per_rate
    numpyro.deterministic("noise_std", jnp.sqrt(variance))
    return precision
