"""The fixed numbers at the top of the hierarchy, and their defaults."""

from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmp_model import checks
from gmp_model.scales import Scales

CLASS_FIELDS = ("mean_loc", "mean_std", "class_shape", "class_rate")


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors on the class and noise parameters. A field left at None is set from the data::

        class mean       ~ Normal(mean_loc, mean_std)           the paper's m_0 and sqrt(v_0)
        class precision  ~ Gamma(class_shape, class_rate)       alpha_0 and beta_0
        noise precision  ~ Gamma(noise_shape, noise_rate)       alpha_zeta0 and beta_zeta0

    Attributes:
        mean_loc, mean_std, class_shape, class_rate: one value for all classes, or a list of one a class, with None
            where the default is wanted. They may be values that your own NumPyro model has sampled.
        noise_shape, noise_rate: for a measurement of weight one.
        noise_rate_shape: has the noise rate learned, under a Gamma prior of this shape whose mean is `noise_rate`.
            That is the default; a `noise_rate` given without it is fixed, as in the paper.
    """

    mean_loc: Any = None
    mean_std: Any = None
    class_shape: Any = None
    class_rate: Any = None
    noise_shape: float | None = None
    noise_rate: float | None = None
    noise_rate_shape: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            if (value := getattr(self, field.name)) is not None:
                object.__setattr__(self, field.name, _cleaned(field.name, value))

    @classmethod
    def paper(cls, snr_db: float, *, shape: float = 1e-3, unit: float = 1.0) -> "Priors":
        """The paper's equations 42 and 43: near-Jeffreys priors of mean precision 1 (noise) and 1 / SNR (classes).

        With a precision per measurement they underestimate the noise.

        Args:
            snr_db: the signal-to-noise ratio of the data, in decibels.
            shape: that of both Gamma priors. Smaller is vaguer.
            unit: about how much the materials differ.
        """
        snr = 10 ** (checks.real_number("snr_db", snr_db, least=0, most=200) / 10)
        rate = shape * checks.real_number("unit", unit, above=0) ** 2
        return cls(class_shape=shape, class_rate=rate * snr, noise_shape=shape, noise_rate=rate)

    @property
    def by_class(self) -> dict[str, tuple[float | None, ...]]:
        """The fields that list one value a class."""
        return {name: value for name in CLASS_FIELDS if isinstance(value := getattr(self, name), tuple)}

    @property
    def complete(self) -> bool:
        values = [value for name, value in vars(self).items() if name != "noise_rate_shape"]
        return not any(each is None for each in jax.tree.leaves(values, lambda each: each is None))

    def filled(self, scales: Scales, has_physics: bool = False) -> "Priors":
        """These priors, with what is missing set to weak values in proportion to the problem's scales.

        The class sd of 0.018 contrasts is tuned on the calibration cases, whose materials have 0.02. With physics
        it is a quarter of that, as cells and shading hold most of what it otherwise stands for.
        """
        class_shape, noise_shape = _or(self.class_shape, 2.0), self.noise_shape or 5.0
        class_std = 0.018 / (4 if has_physics else 1)
        return replace(
            self,
            mean_loc=_or(self.mean_loc, scales.level),
            mean_std=_or(self.mean_std, 3 * scales.contrast),
            class_shape=class_shape,
            class_rate=_or(self.class_rate, class_shape * (class_std * scales.contrast) ** 2),
            noise_shape=noise_shape,
            noise_rate=self.noise_rate or noise_shape * scales.signal**2,
            noise_rate_shape=self.noise_rate_shape or (None if self.noise_rate else 1.0),
        )


def _cleaned(name: str, value: Any) -> Any:
    if name in CLASS_FIELDS and checks.is_traced(*jax.tree.leaves(value)):
        is_listed = isinstance(value, list | tuple) or np.ndim(value) == 1
        if is_listed:
            return tuple(None if each is None else _cleaned(name, each) for each in value)
        if np.ndim(value) == 0:
            return value
    bound = {} if name == "mean_loc" else {"above": 0.0}
    if name in CLASS_FIELDS and not isinstance(value, str) and (array := checks.real_array(name, value)).ndim == 1:
        return tuple(None if np.isnan(each) else checks.real_number(name, each, **bound) for each in array.tolist())
    return checks.real_number(name, value, **bound)


def _or(given: Any, default: Any) -> Any:
    if checks.is_traced(*jax.tree.leaves((given, default))):
        if not isinstance(given, tuple):
            return default if given is None else given
        defaults = jnp.broadcast_to(default, len(given))
        return jnp.stack([usual if each is None else each for each, usual in zip(given, defaults, strict=True)])
    values = np.array(given, float)
    return np.where(np.isnan(values), default, values)
