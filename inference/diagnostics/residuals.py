"""Whether a fit explains its data, and what it leaves."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gmp_model import Projector
from gmp_model.complex_data import in_real_terms
from gmp_model.scans.air import without_beam_changes
from gmp_model.scans.axis import FULL_TURN, arc_covered
from gmp_model.scans.fringes import fringe_strength
from gmp_model.scans.robust import allowing_gaps, margins, noise_level, quantiles_over_views, spread
from inference.diagnostics.camera_offset import offset_warnings
from inference.diagnostics.causes import likely_cause
from inference.diagnostics.remedies import and_with_physics
from inference.results.result import Result

# Set as those of `classes` are. Each pair is a multiple of the noise and a share of the signal, both of which a
# residual must pass: no model explains a very clean scan to its noise.
_SUSPECT, _UNEXPLAINED, _PATTERN = (1.15, 0.003), (3.0, 0.02), (1.5, 0.015)
# In sds: a larger residual counts as this large, so that zingers count for little.
_CLIP = 5
# In sds, and the share of the residuals beyond that which is told of. The noise's own tails put 0.1% there.
_FAR, _MOST_FAR = 4, 0.01
_MOST_ROWS, _LEAST_COLUMNS = 16, 16
# Of the deepest line integral: the least at the detector's edge that is surely the object.
_COVERED = 0.15
# Without an object, means over so many columns scatter as the noise does: within this factor, and these sds at most.
_BLOCK, _AS_NOISE, _HIGHEST = 4, 1.4, 7
OVERRUNS = (
    "The object overruns the field of view, so the class means and the rim are unreliable: "
    "scan it whole, or give --class-means."
)
EMPTY = "The scan is empty, as its views show only noise: check that the sample was in the beam, and --rows."


class Findings(NamedTuple):
    sentences: list[str]
    is_the_cause: bool = False
    """Whether they name a mistake that accounts for any other doubt."""


def residual_warnings(fit: Result, is_suspect: bool) -> Findings:
    """If the fit `is_suspect` for other reasons, the usual mistakes are tried however small its residuals."""
    is_a_scan = isinstance(fit.model.operator, Projector) and not fit.model.is_emission
    if not is_a_scan or fit.data.shape[-1] < _LEAST_COLUMNS:
        return Findings(list(_of_any_data(fit)))
    with allowing_gaps():
        return _of_a_scan(fit, is_suspect)


def _of_any_data(fit: Result) -> Iterator[str]:
    if (
        fit.model.has_known_noise
        and (size := _rms(in_real_terms(fit.model, fit.scaled_residuals)[1])) > _UNEXPLAINED[0]
    ):
        yield f"The residuals are {size:.1f} times the stated noise, so check that noise, the operator and the classes."


def _of_a_scan(fit: Result, is_suspect: bool) -> Findings:
    num_views, *_, num_columns = fit.data.shape

    def some_rows(array: np.ndarray) -> np.ndarray:
        rows = np.reshape(array, (num_views, -1, num_columns))
        return rows[:, :: -(-rows.shape[1] // _MOST_ROWS)].astype(float)

    integrals, weights = fit.model.linearised(fit.data)
    integrals = np.where(fit.mask, integrals, np.nan)
    data, roots = some_rows(integrals), np.sqrt(some_rows(weights))
    if _shows_only_noise(data) and _shows_only_noise(np.asarray(integrals)):
        return Findings([EMPTY], True)
    residuals = some_rows(fit.scaled_residuals) * fit.noise_std
    noise = fit.noise_std if fit.model.has_known_noise else _noise(data, roots)
    signal = _rms((data - np.nanmean(data)) * roots)

    def passes(size: float, limits: tuple[float, float]) -> bool:
        return size > limits[0] * noise and size > limits[1] * signal

    size, overruns = _rms(residuals), _overruns(fit, data)
    account = f"The residuals are {size / max(noise, size / 999):.1f} times the noise"
    # Physics can take up much of a wrong geometry, but then shows it in other ways.
    found = fit.attrs.get("physics", {})
    is_strained = found.get("blur_std", 0) > 1.5 or abs(found.get("axis_shift", 0)) > 0.9
    is_odd = is_suspect or overruns or is_strained or not fit.converged
    operator: Any = fit.model.operator

    def unbinned(column: float) -> float:
        center = fit.attrs.get("center", operator.center)
        return center + (column - operator.center) * fit.attrs.get("options", {}).get("bin", 1)

    if (is_odd or passes(size, _SUSPECT)) and (cause := likely_cause(operator, integrals, unbinned)):
        named = f"{account}, and {cause}." if size > 2 * noise else f"The scan is not explained well: {cause}."
        return Findings([named], True)
    sentences, remedy = [OVERRUNS] if overruns else list(offset_warnings(fit)), and_with_physics(fit)
    if not (fit.model.physics and fit.model.physics.fringes) and fringe_strength(data):
        sentences.append(
            "The edges have the bright fringes of phase contrast, which this fit leaves out and which raise the means "
            f"of small parts: retrieve the phase first{remedy.replace(', and ', ', or ', 1)}."
        )
    # What each pattern holds by chance is left in it, and is far below its limit.
    slopes = np.gradient(data, axis=2) * roots
    shifts = np.nansum(slopes * residuals, axis=(1, 2)) / (np.nansum(slopes**2, axis=(1, 2)) + 1e-300)
    of_views, of_columns = np.nanmean(residuals, axis=(1, 2)), np.nanmean(residuals, axis=0)
    of_edges = shifts[:, None, None] * slopes
    patterns = {
        f"whole views are off, as if the beam had flickered: check the flats{remedy}": of_views,
        f"whole columns are off, which makes rings: check the flats{remedy}": of_columns,
        "they follow the edges, as if the object or the axis had moved: check --center and the mounting": of_edges,
    }
    worst = max(patterns, key=lambda name: _rms(patterns[name]))
    # Zingers alone can move a view's mean, but leave the residuals at the noise.
    if num_views >= 8 and size > noise and passes(_rms(patterns[worst]), _PATTERN):
        sentences.append(f"{account}, and {worst}.")
    elif passes(size, _UNEXPLAINED):
        sentences.append(f"{account}, so a material may be missing or the grid too small: try more --classes{remedy}.")
    elif (is_far := np.abs(residuals) > _FAR * max(noise, fit.noise_std)).mean() > _MOST_FAR:
        view, column = (is_far.sum(axis=(1, other)).argmax() for other in (2, 0))
        sentences.append(
            f"{is_far.mean():.1%} of the residuals are beyond {_FAR} sds of the noise, most of all in view {view} and "
            f"near column {unbinned(column):.0f}, so the error bars may be too small: look at them with gmp report."
        )
    return Findings(sentences)


def _shows_only_noise(data: np.ndarray) -> bool:
    lines = data.reshape(-1, data.shape[-1])[:, : data.shape[-1] // _BLOCK * _BLOCK]
    lines = lines - np.nanmedian(lines, axis=1, keepdims=True)
    blocks = np.nanmedian(lines.reshape(len(lines), -1, _BLOCK), axis=2)
    # The median passes over zingers, and has 1.1 times the sd of the mean.
    noise = 1.1 * noise_level(lines, axis=1) / np.sqrt(_BLOCK)
    return bool(np.nanstd(blocks) <= _AS_NOISE * noise and np.nanmax(np.abs(blocks)) <= _HIGHEST * noise)


def _noise(data: np.ndarray, roots: np.ndarray) -> float:
    """On a reading of weight one, by the readings alone: from neighbouring columns, or from view to view in air.

    A detector that spreads its noise hides it from the first.
    """
    unstriped = data - quantiles_over_views(data, 0.5) * (len(data) >= 16)
    across = spread(np.diff(unstriped, n=4, axis=2) * roots[..., 2:-2]) / np.sqrt(70)
    across = min(across, spread(np.diff(data, n=4, axis=2) * roots[..., 2:-2]) / np.sqrt(70))
    in_air = quantiles_over_views(np.abs(data), 0.95) < 0.05 * np.nanquantile(data, 0.99)
    return max(across, noise_level((data * roots)[:, in_air], axis=0) if in_air.sum() >= 4 and len(data) > 2 else 0)


def _overruns(fit: Result, data: np.ndarray) -> bool:
    operator: Any = fit.model.operator
    if fit.model.physics and fit.model.physics.transmission:
        data = data - fit.attrs.get("physics", {}).get("air_level", 0)
    data = without_beam_changes(data)
    covered = np.nanmean(margins(data) > _COVERED * np.nanquantile(data, 0.99), axis=(1, 2))
    offset = operator.center / (operator.num_columns - 1) - 0.5
    # Over a full turn, a detector that is set to one side needs only its far edge free.
    if abs(offset) > 0.1 and arc_covered(operator.angles_deg) > FULL_TURN:
        return bool(covered[int(offset < 0)] > 0.25)
    return bool(covered.max() > 0.25)


def _rms(values: np.ndarray) -> float:
    plain = np.sqrt(np.nanmean(values**2))
    limit = _CLIP * np.nanquantile(np.abs(values), 0.9) / 1.645
    return float(np.nan_to_num(min(plain, np.sqrt(np.nanmean(np.minimum(values**2, limit**2))))))
