"""The checks of a fit with several channels. Classes may be alike in some of those, but not in all."""

import itertools
from collections.abc import Iterator

import numpy as np

from inference.diagnostics.classes import missing_material
from inference.diagnostics.emission import emission_warnings
from inference.diagnostics.residuals import residual_warnings
from inference.results.result import Result

# Of the range of a channel's class means.
_ALIKE = 0.05


def channel_warnings(fit: Result) -> Iterator[str]:
    means, is_free = fit.class_means, np.isnan(fit.model.known_means).any(axis=0)
    gaps = {(a, b): np.abs(means[:, a] - means[:, b]) for a, b in itertools.combinations(range(len(is_free)), 2)}
    alike = [pair for pair, gap in gaps.items() if is_free[[*pair]].any() and (gap < _ALIKE * np.ptp(means, 1)).all()]
    if (empty := np.flatnonzero(fit.volume_fractions * fit.labels.size < 1)).size:
        yield f"Class {empty[0]} is empty, so try fewer --classes."
    elif alike:
        yield "Classes {} and {} have nearly the same means in every channel: try fewer --classes.".format(*alike[0])
    for number, channel in enumerate(fit.channels):
        found = [*residual_warnings(channel, False).sentences, *emission_warnings(channel)]
        if len(is_free) > 1 and not channel.model.has_texture:
            found += missing_material(channel.mean, _distinct(channel.class_means), channel.labels)
        yield from (f"In channel {number}: {sentence}" for sentence in found)
    if not (fit.converged or fit.warnings):
        yield f"{fit.engine} did not converge ({fit.stop_reason}), so try more sweeps or other --classes."


def _distinct(means: np.ndarray) -> np.ndarray:
    """The highest of each run of levels that are alike, and the lowest of all."""
    levels = np.sort(means)
    is_last = np.append(np.diff(levels) > _ALIKE * np.ptp(levels), True)
    return levels[is_last] if is_last.sum() > 1 else levels[[0, -1]]
