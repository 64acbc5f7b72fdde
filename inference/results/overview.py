"""A result's warnings and classes, for a notebook and for the report."""

import math

import numpy as np

from inference.results.class_names import class_names
from inference.results.grid import voxel_spacing
from inference.results.pages import template
from inference.results.result import Result, tails
from inference.results.rounding import significant, with_interval

_CAUTIONS = {
    "VBA": "These error bars are too small: plain VBA, as in a quick fit, takes the voxels as independent.",
    "JMAP": "JMAP gives one best fit, with no error bars.",
}


def cautions(posterior: Result) -> list[str]:
    """All that a reader should know before the numbers."""
    # A fit that was checked says so itself.
    is_told = posterior.converged or any(posterior.stop_reason in each for each in posterior.warnings)
    unfinished = [] if is_told else [f"The fit did not finish: {posterior.stop_reason}."]
    return [*posterior.warnings, *unfinished, *filter(None, [_CAUTIONS.get(posterior.engine)])]


def overview_html(posterior: Result) -> str:
    spacing, unit = voxel_spacing(posterior)
    return template("inference.results", "overview.html", significant=significant).render(
        posterior=posterior,
        cautions=cautions(posterior),
        classes=class_numbers(posterior),
        names=class_names(posterior),
        sizes=[significant(size, 4) for size in spacing],
        unit=unit,
        value_name=value_name(posterior),
    )


def class_numbers(posterior: Result) -> list[list[tuple[str, str]]]:
    """For each class: its level, its share of the grid in per cent, and its volume, each with its interval."""
    total = math.prod(voxel_spacing(posterior)[0]) * math.prod(posterior.shape)
    levels = np.quantile(posterior.groups["posterior"]["class_means"].values, tails(0.95), axis=(0, 1))
    means = np.array([posterior.class_means, *levels]).T
    fractions = np.array([posterior.volume_fractions, *posterior.volume_fraction_interval(0.95)]).T

    def text(numbers: np.ndarray) -> tuple[str, str]:
        value, lower, upper = with_interval(numbers[0], numbers[1], numbers[2], most_digits(posterior))
        return value, f"{lower} to {upper}" if lower != upper else ""

    return [
        [text(mean) if np.isnan(known) else (text(mean)[0], "fixed"), text(100 * fraction), text(total * fraction)]
        for mean, fraction, known in zip(means, fractions, posterior.model.known_means, strict=True)
    ]


def most_digits(posterior: Result) -> int:
    """Intervals that are known to be too narrow must not earn more of them."""
    return 3 if posterior.engine in _CAUTIONS else 6


def value_name(posterior: Result) -> str:
    is_scan = "unit" in posterior.attrs
    return f"Attenuation (per {posterior.attrs['unit']})" if is_scan else "Value"
