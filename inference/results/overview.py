"""A result's warnings and classes as HTML, for a notebook and for the head of the report."""

import math

import numpy as np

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


def overview_html(posterior: Result, colours: list[str] | None = None) -> str:
    """`colours` mark the classes."""
    spacing, unit = voxel_spacing(posterior)
    total = math.prod(spacing) * math.prod(posterior.shape)
    digits = most_digits(posterior)
    levels = np.quantile(posterior.groups["posterior"]["class_means"].values, tails(0.95), axis=(0, 1))
    means = np.array([posterior.class_means, *levels]).T
    fractions = np.array([posterior.volume_fractions, *posterior.volume_fraction_interval(0.95)]).T
    known_means = posterior.model.known_means
    classes = [
        {
            "numbers": [
                with_interval(value, lower, upper, digits)
                for value, lower, upper in (mean, 100 * fraction, total * fraction)
            ],
            "std": significant(std, 2),
            "is_fixed": not np.isnan(known),
        }
        for mean, std, fraction, known in zip(means, posterior.class_stds, fractions, known_means, strict=True)
    ]
    return template("inference.results", "overview.html").render(
        posterior=posterior,
        cautions=cautions(posterior),
        classes=classes,
        colours=colours,
        sizes=[significant(size, 4) for size in spacing],
        unit=unit,
        value_name=value_name(posterior),
    )


def most_digits(posterior: Result) -> int:
    """Intervals that are known to be too narrow must not earn more of them."""
    return 3 if posterior.engine in _CAUTIONS else 6


def value_name(posterior: Result) -> str:
    is_scan = "unit" in posterior.attrs
    return f"Attenuation (per {posterior.attrs['unit']})" if is_scan else "Value"
