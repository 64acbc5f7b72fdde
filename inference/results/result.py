"""What a fit found, and what follows from it by arithmetic."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gmp_model import GaussMarkovPotts, InputError
from gmp_model.checks import real_number, whole_number
from gmp_model.complex_data import in_complex_terms
from gmp_model.lazy import pointwise, slabs
from inference.results import mixture

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A reconstruction, its segmentation, and the uncertainty of both.

    Each voxel's marginal is a mixture with one Gaussian a class; `mean`, `std`, `labels`, `estimate` and
    `interval` follow from it. The class axis is last. Where `load` leaves a large result on disk, each array of
    the grid's or the data's size reads just the part that is sliced, and `np.asarray` reads it all.

    Attributes:
        model: the model that was fitted, with every default filled in.
        data: the measurements, NaN where one was left out.
        label_probabilities: P(z_j = k).
        conditional_means, conditional_stds: the mean and sd of f_j given z_j = k.
        class_means, class_stds: one value a class. Inferred classes are sorted by rising mean.
        noise_std: the sd of the noise on a measurement of weight one. For counts it is one, in Poisson sds.
        noise_precisions: the expected noise precision, of each measurement or shared, before any weights.
        residuals: the data less what `mean` predicts.
        engine, settings: what made this result, and with which options.
        converged, stop_reason: whether the engine finished its job, and why it stopped.
        free_energy: for VBA, one value a sweep, with every constant but the Potts log Z. With physics it also
            lacks the normalisers of the priors of the point estimates.
        groups: draws and diagnostics as ArviZ groups. "posterior" holds at least `class_means`,
            `class_stds`, `noise_std` and `volume_fractions`.
        attrs: JSON values to keep with the result, such as where the data came from.
        mixed_shares: `shares`, where voxels may hold several materials.
        warnings: why the result may not be believed, as sentences.
    """

    model: GaussMarkovPotts
    data: np.ndarray
    label_probabilities: np.ndarray
    conditional_means: np.ndarray
    conditional_stds: np.ndarray
    class_means: np.ndarray
    class_stds: np.ndarray
    noise_std: Any
    noise_precisions: np.ndarray
    residuals: np.ndarray
    engine: str
    settings: dict[str, Any]
    converged: bool
    stop_reason: str
    free_energy: np.ndarray = field(default_factory=lambda: np.empty(0))
    groups: "dict[str, xarray.Dataset]" = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    mixed_shares: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        vars(self).update(in_complex_terms(self.model, data=self.data, residuals=self.residuals))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the grid."""
        return self.label_probabilities.shape[:-1]

    @cached_property
    def mean(self) -> np.ndarray:
        return pointwise(mixture.mean, self.shape, self.label_probabilities, self.conditional_means)

    @cached_property
    def std(self) -> np.ndarray:
        return pointwise(mixture.std, self.shape, *self._mixture, self.mean)

    @cached_property
    def labels(self) -> np.ndarray:
        """The likeliest class of each voxel."""
        return pointwise(mixture.likeliest, self.shape, self.label_probabilities)

    @cached_property
    def estimate(self) -> np.ndarray:
        """The paper's estimator: each voxel's mean given its likeliest class."""
        return pointwise(mixture.chosen, self.shape, self.conditional_means, self.labels)

    @property
    def shares(self) -> np.ndarray:
        """How much of each voxel each material fills. Where voxels are pure, the label probabilities."""
        return self.label_probabilities if self.mixed_shares is None else self.mixed_shares

    @property
    def correlation(self) -> np.ndarray:
        """Of neighbouring values within each class: as given or estimated, or the mean of its draws."""
        if isinstance(given := self.model.correlation, str):
            return self.groups["posterior"]["correlation"].values.mean(axis=(0, 1))
        return np.zeros(self.model.parameter_shape) if given is None else given

    @property
    def channels(self) -> tuple[Self, ...]:
        """A result for each channel of `Channels`. Any other result is its own only channel."""
        return (self,)

    @property
    def label_doubt(self) -> np.ndarray:
        """The probability that `labels` is wrong."""
        return pointwise(mixture.doubt, self.shape, self.label_probabilities)

    @property
    def mask(self) -> np.ndarray:
        """Which measurements were used."""
        return pointwise(lambda data: ~np.isnan(data), self.data.shape, self.data)

    @property
    def scaled_residuals(self) -> np.ndarray:
        """In noise sds."""

        def scaled(residuals: np.ndarray, precisions: np.ndarray) -> np.ndarray:
            return residuals * np.sqrt(precisions) / self.noise_std

        precisions = self.noise_precisions if self.model.has_counts else self.model.relative_precisions
        return pointwise(scaled, self.residuals.shape, self.residuals, precisions)

    @property
    def volume_fractions(self) -> np.ndarray:
        """The expected share of the grid that each class fills."""
        return self._class_volumes / math.prod(self.shape)

    def interval(self, prob: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's central credible interval of probability `prob`, from the quantiles of its mixture."""
        lower, upper = (
            pointwise(partial(mixture.quantile, level=level), self.shape, *self._mixture) for level in tails(prob)
        )
        return lower, upper

    def volume_fraction_interval(self, prob: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The central credible interval, of probability `prob`, of each class's share of the voxels."""
        draws = self.groups["posterior"]["volume_fractions"].values
        lower, upper = np.quantile(draws, tails(prob), axis=(0, 1))
        return lower, upper

    def summary(self) -> str:
        """The classes, the noise and why the engine stopped, as a few lines of text."""
        rows = enumerate(zip(self.class_means, self.class_stds, self.volume_fractions, strict=True))
        return "\n".join(
            [
                *_class_scores(self.attrs.get("class_scores", [])),
                f"{'class':>5} {'mean':>11} {'sd':>11} {'volume':>8}",
                *(f"{k:>5} {mean:>11.4g} {std:>11.3g} {share:>8.2%}" for k, (mean, std, share) in rows),
                "noise: Poisson" if self.model.has_counts else f"noise sd: {self.noise_std:.3g}",
                *([f"correlation: {', '.join(f'{each:.3g}' for each in self.correlation)}"] * self.model.has_texture),
                *(f"{name}: {text}" for name, text in self.attrs.get("physics_summary", {}).items()),
                *_learned(self),
                *([self.attrs["region"]["note"]] if "region" in self.attrs else []),
                f"{self.engine}: {self.stop_reason}",
            ]
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with these `changes` to its attributes."""
        return dataclasses.replace(self, **changes)

    @property
    def _mixture(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.label_probabilities, self.conditional_means, self.conditional_stds

    @cached_property
    def _class_volumes(self) -> np.ndarray:
        parts = (np.moveaxis(self.shares[slab], -1, 0) for slab in slabs(self.shares.shape))
        return np.sum([[share.sum(dtype=float) for share in part] for part in parts], axis=0)

    def __repr__(self) -> str:
        return f"Posterior of shape {self.shape}\n{self.summary()}" + "".join(
            f"\nWarning: {each}" for each in self.warnings
        )


def _learned(result: Result) -> Iterator[str]:
    """A granularity that took the default's place, and the sites of the user's own model."""
    if (found := result.attrs.get("learned_granularity")) and found["value"] != found["default"]:
        yield f"granularity: {found['value']:.3g} in place of {found['default']:.3g}, as {found['reason']}"
    for name in result.attrs.get("unknowns", {}).get("sites", ()):
        draws = result.groups["posterior"][name].values
        if draws.ndim == 2:
            yield f"{name}: {draws.mean():.4g} +- {draws.std():.2g}"
        else:
            yield f"{name}: of shape {draws.shape[2:]}, with sds up to {draws.std(axis=(0, 1)).max():.2g}"


def _class_scores(rows: list[dict[str, Any]]) -> list[str]:
    lines = [
        f"{row['num_classes']:>7} {row['log_evidence']:>13.0f}  {'chosen' if row['chosen'] else row['objection'] or ''}"
        for row in rows
    ]
    return ["classes  log evidence", *map(str.rstrip, lines), ""] if rows else []


def checked_material(result: Result, material: Any) -> int:
    if whole_number("material", material, 0) >= result.model.num_classes:
        raise InputError(f"There is no material {material}: choose a class from 0 to {result.model.num_classes - 1}.")
    return int(material)


def tails(prob: float) -> tuple[float, float]:
    """The levels of the ends of a central interval."""
    if not 0 < real_number("prob", prob) < 1:
        raise InputError(f"prob must lie between 0 and 1, not {prob}. For a 95% interval, give 0.95.")
    return (1 - prob) / 2, (1 + prob) / 2
