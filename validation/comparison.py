"""How far one Posterior lies from another."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gmp_model import InputError, ResultWarning
from inference import Posterior
from inference.results.diagnostics import R_HAT_LIMIT
from inference.runtime.arviz_import import import_arviz
from validation.differences import model_differences
from validation.parameters import scalar_draws, varying_draws
from validation.tables import text_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOUBTFUL_BELOW = 0.95
"""A voxel is doubtful if the reference gives its likeliest label less probability than this."""
# What the verdict calls agreement: errors this small move a 95% interval's coverage by about 1 to 5 points.
_CLOSE_MEANS = 0.3
_CLOSE_SD_RATIOS = 0.85, 1.2

Measured = float | None
"""None where there is nothing to measure."""


@dataclass(frozen=True)
class VoxelFigures:
    """The approximation against the reference, over some of the voxels.

    Attributes:
        count: how many voxels.
        mean_error: the rms difference of the means, in the reference's posterior sds.
        mean_error_mcse: the same in Monte Carlo errors. Near one, the difference is sampling noise.
        sd_ratio, variance_ratio: the median of approximation over reference.
        sd_ratio_low, sd_ratio_high: the 5% and 95% quantiles of the ratio of sds.
        label_distance: the mean total variation between the label probabilities.
        labels_differ: the share of voxels whose likeliest labels differ.
    """

    count: int
    mean_error: Measured = None
    mean_error_mcse: Measured = None
    sd_ratio: Measured = None
    variance_ratio: Measured = None
    sd_ratio_low: Measured = None
    sd_ratio_high: Measured = None
    label_distance: Measured = None
    labels_differ: Measured = None


@dataclass(frozen=True)
class ParameterFigures:
    """One inferred parameter. `error` is in the reference's sds; the diagnostics are ArviZ's of it."""

    approximate: float
    reference: float
    error: float
    sd_ratio: float
    r_hat: Measured = None
    ess_bulk: Measured = None
    mcse_mean: Measured = None


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. `verdict` is None unless the reference is exact or converged MCMC.

    Attributes:
        approximate, reference: the two engines' names.
        reference_converged, reference_status: whether the reference can be trusted, and why it stopped.
        overall, doubtful, rest: `VoxelFigures` of all voxels, of those whose likeliest label the reference gives a
            probability under 0.95, and of the others. A figure over no voxels is None.
        parameters: each inferred parameter and volume fraction, with ArviZ's R-hat, ESS and MCSE of the reference.
        voxel_diagnostics: the share of voxels with R-hat under 1.05, the worst R-hat, and the least and median ESS.
        verdict: the findings in words.
        model_differences: the settings in which the two models differ. `compare` warns if there are any.
        fits: the two results.
    """

    approximate: str
    reference: str
    reference_converged: bool
    reference_status: str
    overall: VoxelFigures
    doubtful: VoxelFigures
    rest: VoxelFigures
    parameters: dict[str, ParameterFigures]
    voxel_diagnostics: dict[str, float]
    verdict: str | None
    model_differences: tuple[str, ...] = ()
    fits: tuple[Posterior, ...] = dataclasses.field(default=(), repr=False, compare=False)

    def plot(self, z: int | None = None) -> "Figure":
        """Means and sds against each other, maps of how they differ in slice `z`, and the parameters' intervals."""
        from validation.comparison_figure import plot_comparison

        return plot_comparison(self._named_fits(), is_doubtful(self.fits[1]), z)

    def to_arviz(self, **options: Any) -> dict[str, Any]:
        """Both fits by name, as ArviZ's forest and density plots take them. `options` go to `Posterior.to_arviz`."""
        return {name: fit.to_arviz(**{"voxels": False} | options) for name, fit in self._named_fits().items()}

    def _named_fits(self) -> dict[str, Posterior]:
        if not self.fits:
            raise InputError("This Comparison holds only figures. Make it with compare.")
        reference = self.reference + " (reference)" * (self.reference == self.approximate)
        return dict(zip((self.approximate, reference), self.fits, strict=True))

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        values = dataclasses.asdict(dataclasses.replace(self, fits=()))
        del values["fits"]
        return values | {"model_differences": list(self.model_differences)}

    def voxel_rows(self) -> list[dict[str, Any]]:
        groups = {"all": self.overall, "doubtful": self.doubtful, "rest": self.rest}
        return [
            {"voxels": field.name} | {name: getattr(group, field.name) for name, group in groups.items()}
            for field in dataclasses.fields(VoxelFigures)
        ]

    def parameter_rows(self) -> list[dict[str, Any]]:
        return [{"parameter": name, **dataclasses.asdict(row)} for name, row in self.parameters.items()]

    def __str__(self) -> str:
        parts = [
            f"{self.approximate} against {self.reference} ({self.reference_status})",
            _differing(self.model_differences),
            text_table(self.voxel_rows()),
            text_table(self.parameter_rows()),
            self.verdict or "No verdict: the reference is neither exact nor MCMC that has converged.",
        ]
        return "\n\n".join(filter(None, parts))


def compare(approximate: Posterior, reference: Posterior) -> Comparison:
    """Measure `approximate` against `reference`. Any engines will do, on the same data."""
    _check_comparable(approximate, reference)
    if differences := model_differences(approximate.model, reference.model):
        warnings.warn(_differing(differences), ResultWarning, stacklevel=2)
    doubtful = is_doubtful(reference)
    overall, in_doubt, rest = (
        _voxels(approximate, reference, where) for where in (doubtful | True, doubtful, ~doubtful)
    )
    diagnostics = reference.groups.get("voxel_diagnostics")
    trusted = reference.converged and (diagnostics is not None or reference.engine == "Exact")
    return Comparison(
        approximate=approximate.engine,
        reference=reference.engine,
        reference_converged=bool(reference.converged),
        reference_status=reference.stop_reason,
        overall=overall,
        doubtful=in_doubt,
        rest=rest,
        parameters=_parameters(approximate, reference),
        voxel_diagnostics={} if diagnostics is None else _summarise(diagnostics),
        verdict=_verdict(overall, {"doubtful voxels": in_doubt, "the rest": rest}) if trusted else None,
        model_differences=differences,
        fits=(approximate, reference),
    )


def is_doubtful(posterior: Posterior) -> np.ndarray:
    return posterior.label_probabilities.max(axis=-1) < DOUBTFUL_BELOW


def _differing(settings: tuple[str, ...]) -> str:
    text = f"The two models differ in {', '.join(settings)}, so not all that differs is due to the engines."
    return f"{text} To compare those, fit the reference to the approximation's own model." * bool(settings)


def _check_comparable(approximate: Posterior, reference: Posterior) -> None:
    for posterior in (approximate, reference):
        if not isinstance(posterior, Posterior):
            raise InputError(f"compare takes two Posteriors, not a {type(posterior).__name__}. Use fit or load.")
        if posterior.model.has_channels:
            raise InputError("compare takes one channel at a time, as in compare(fit.channels[0], draws.channels[0]).")
    first, second = approximate.label_probabilities.shape, reference.label_probabilities.shape
    if first != second:
        raise InputError(
            f"The two differ in grid or classes: {first[:-1]} with {first[-1]} against {second[:-1]} with "
            f"{second[-1]}. Fit the reference to the approximation's own model."
        )
    if not reference.std.any():
        raise InputError(f"A result of {reference.engine} has no spread to measure by. Give it first, not second.")
    ours, theirs = approximate.data, reference.data
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-5, atol=0, equal_nan=True):
        raise InputError("The results come from different data or masks. Fit the reference to approximate.data.")


def _voxels(approximate: Posterior, reference: Posterior, where: np.ndarray) -> VoxelFigures:
    if not where.any():
        return VoxelFigures(0)
    difference = (approximate.mean.astype(float) - reference.mean)[where]
    std = reference.std[where]
    errors = [
        side.groups["voxel_diagnostics"]["mcse_mean"].values[where]
        for side in (approximate, reference)
        if "voxel_diagnostics" in side.groups and side.model.operator.shape == where.shape
    ]
    # Averaged conditional means can be free of sampling noise, but not of float32's rounding.
    mcse = np.maximum(np.linalg.norm(errors, axis=0), 1e-6 * np.abs(reference.mean).max()) if errors else None
    low, ratio, high = map(float, np.quantile(approximate.std[where] / std, [0.05, 0.5, 0.95]))
    distance = np.abs(approximate.label_probabilities - reference.label_probabilities).sum(axis=-1) / 2
    return VoxelFigures(
        count=int(where.sum()),
        mean_error=_rms(difference / std),
        mean_error_mcse=None if mcse is None else _rms(difference / mcse),
        sd_ratio=ratio,
        variance_ratio=ratio**2,
        sd_ratio_low=low,
        sd_ratio_high=high,
        label_distance=float(distance[where].mean()),
        labels_differ=float(np.mean(approximate.labels[where] != reference.labels[where])),
    )


def _parameters(approximate: Posterior, reference: Posterior) -> dict[str, ParameterFigures]:
    arviz = import_arviz()
    ours, is_mcmc = scalar_draws(approximate), reference.groups["posterior"].attrs["sampling"] == "mcmc"
    rows = {}
    for label, theirs in varying_draws(reference).items():
        # ArviZ takes a tiny range for a constant, whatever the units.
        mean, std = float(theirs.mean()), float(theirs.std())
        scores, diagnostics = (theirs - mean) / std, []
        if is_mcmc and len(theirs) > 1:
            diagnostics = [arviz.rhat(scores), arviz.ess(scores), std * arviz.mcse(scores)]
        rows[label] = ParameterFigures(
            float(ours[label].mean()),
            mean,
            float(ours[label].mean() - mean) / std,
            float(ours[label].std()) / std,
            *(np.asarray(value).item() if np.isfinite(value) else None for value in diagnostics),
        )
    return rows


def _summarise(diagnostics: Any) -> dict[str, float]:
    r_hat, ess = diagnostics["r_hat"].values, diagnostics["ess_bulk"].values
    figures = {
        "share_converged": np.mean(r_hat < R_HAT_LIMIT),
        "max_r_hat": np.max(r_hat),
        "min_ess_bulk": np.min(ess),
        "median_ess_bulk": np.median(ess),
    }
    return {name: float(value) for name, value in figures.items() if np.isfinite(value)}


def _verdict(overall: VoxelFigures, groups: dict[str, VoxelFigures]) -> str:
    error, (low, high) = overall.mean_error or 0.0, _CLOSE_SD_RATIOS
    sentences = [f"The means {'agree' if error < _CLOSE_MEANS else 'differ'}: {error:.2f} posterior sd rms."]
    for name, figures in groups.items():
        if (ratio := figures.sd_ratio) is not None:
            word = "too small" if ratio < low else "too large" if ratio > high else "about right"
            sentences.append(f"On {name} the sd is {word}: {ratio:.2f} of the reference's.")
    return " ".join([*sentences, f"The likeliest labels differ on {overall.labels_differ:.2%} of voxels."])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
