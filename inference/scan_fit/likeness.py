"""What an earlier result says of the materials and the instrument, as priors for the next scan."""

import dataclasses
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy.ndimage import gaussian_filter

from gmp_model import ClassMap, GaussMarkovPotts, InputError, Priors
from gmp_model.scans import PreparedScan, ScanOptions
from gmp_model.scans.robust import allowing_gaps
from inference.exploration import leaves_much_open
from inference.results.posterior import Posterior

# How much a material may differ from one part or day to the next, as a share of the step to the nearest other.
_MATERIAL_DRIFT = 0.01
# The earlier shape is taken as this object's if its residuals are at most this fraction of those of a blurred copy.
# The second number is the width of that blur, as a fraction of the grid.
_SAME_SHAPE, _DETAIL = 0.6, 0.04
# The penalty for a voxel on the wrong side of an earlier edge, and the distances over which it rises and then fades.
# Tuned on the lab scan of seed 30 and the plate of seed 9.
_EDGE_NATS, _EDGE_LENGTHS = 10.0, (0.6, 1.5)


def check_is_result(like: Any) -> None:
    if not isinstance(like, Posterior):
        raise InputError(
            f"like must be the Posterior of an earlier fit, not {type(like).__name__}. Use inference.load."
        )


def check_like(like: Any, num_classes: int | str, unit: str) -> None:
    check_is_result(like)
    if like.model.has_channels:
        raise InputError("The result given with --like has several channels. Give that of one scan.")
    if num_classes != like.model.num_classes:
        raise InputError(
            f"The result given with --like has {like.model.num_classes} classes, not {num_classes}. Omit --classes."
        )
    if (theirs := like.attrs.get("unit", unit)) != unit:
        raise InputError(
            f"The result given with --like has attenuations per {theirs}, but this scan per {unit}. "
            "Give both the same --pixel-size and --unit."
        )


def model_like(model: GaussMarkovPotts, like: Posterior, options: ScanOptions) -> GaussMarkovPotts:
    """Means that `model` knows stay as they are."""
    means = like.class_means
    gaps = np.abs(means[:, None] - means) + np.diag(np.full(len(means), np.abs(means).max()))
    stds = np.hypot(like.groups["posterior"]["class_means"].values.std(axis=(0, 1)), _MATERIAL_DRIFT * gaps.min(axis=1))
    known = np.where(np.isnan(model.known_means), like.model.known_means, model.known_means)
    physics = model.physics
    if physics and (response := dict(like.attrs.get("physics", {}).get("response", {}))):
        if "blur_variance" in response:
            response["blur_variance"] *= (like.attrs.get("options", {}).get("bin", 1) / options.bin) ** 2
        physics = dataclasses.replace(physics, calibration=response)
    return model.replace(
        priors=dataclasses.replace(model.priors or Priors(), mean_loc=means.tolist(), mean_std=(stds + 1e-30).tolist()),
        class_means=None if np.isnan(known).all() else known,
        class_weights=like.model.class_weights if model.class_weights is None else model.class_weights,
        physics=physics,
    )


def has_its_shape(model: GaussMarkovPotts, data: np.ndarray, like: Posterior) -> bool:
    """Whether few views or a short arc show the earlier object in the same pose, down to its fine detail."""
    if not leaves_much_open(model.operator) or like.shape != model.operator.shape:
        return False
    volume = np.asarray(like.mean)
    sharp, blurred = (
        np.nanstd(data - np.asarray(model.operator.forward(each)))
        for each in (volume, gaussian_filter(volume, _DETAIL * volume.shape[-1], axes=(-2, -1)))
    )
    return bool(sharp < _SAME_SHAPE * blurred)


def edge_map(like: Posterior) -> ClassMap:
    """A prior that moves an edge towards a nearby earlier one. It is zero elsewhere, so it hides no new pore."""
    axes = tuple(range(len(like.shape)))
    near, wider = (gaussian_filter(np.asarray(like.shares), length, axes=axes) for length in _EDGE_LENGTHS)
    on_edge = np.minimum(4 * (1 - wider.max(axis=-1, keepdims=True)), 1)
    return ClassMap(np.exp(_EDGE_NATS * on_edge * (near - near.max(axis=-1, keepdims=True)), dtype=float))


def without_known_offsets(prepared: PreparedScan, like: Posterior) -> PreparedScan:
    """A few views cannot tell the detector's offsets from the object. Another detector's are of no use."""
    offsets = like.groups["instrument"]["offsets"].values if "instrument" in like.groups else None
    if offsets is None or offsets.shape != prepared.line_integrals.shape[1:]:
        return prepared
    # They are used only if the new scan shows them too, in differences too fine for most of an object.
    with allowing_gaps():
        theirs, ours = (np.diff(each, n=2).ravel() for each in (offsets, np.nanmean(prepared.line_integrals, axis=0)))
        if not np.nanmedian(np.abs(ours - theirs)) < np.nanmedian(np.abs(ours)):
            return prepared
    note = "Took the detector's offsets from the earlier result."
    return prepared.replace(line_integrals=prepared.line_integrals - offsets, notes=(*prepared.notes, note))


def straightened(data: np.ndarray, like: Posterior) -> np.ndarray:
    """The data with the earlier result's beam hardening undone by one curve, which is good enough for a start."""
    return polynomial.polyval(data, straightening(like)).astype(data.dtype)


def straightening(fit: Posterior) -> np.ndarray:
    """The quadratic that takes a fit's readings to those of a beam that does not harden."""
    if not (fit.model.physics and fit.model.physics.hardening):
        return np.array([0.0, 1, 0])
    ideal, read = np.asarray(fit.model.operator.forward(np.asarray(fit.mean))), np.asarray(fit.data)
    used = np.flatnonzero(np.isfinite(read))[:: -(-read.size // 100_000)]
    return polynomial.polyfit(read.flat[used], ideal.flat[used], [1, 2])
