"""The materials and the instrument that all slabs share. Each material is learned in a slab that has much of it."""

import dataclasses
from typing import Any

import numpy as np

from gmp_model import GaussMarkovPotts, Identity
from inference.core.problem import pose_declared
from inference.diagnostics.classes import skins
from inference.results.cell_draws import counted
from inference.results.posterior import Posterior
from inference.runtime.store import Found
from inference.scan_fit.inclusions import with_inclusions, with_no_class_on_a_skin
from inference.scan_fit.large.draft import Draft
from inference.scan_fit.large.layout import Cuts, Slab
from inference.scan_fit.likeness import straightening
from inference.scan_fit.starts import without_physics
from inference.start import start_in_users_units

_SAMPLE_VOXELS, _LEAST_SLICES = 2**22, 5
# A material can be learned in a slab that has at least this fraction of what the richest slab has.
ENOUGH = 0.3


def survey(model: GaussMarkovPotts, draft: Draft, cuts: Cuts, levels: np.ndarray | None) -> Found:
    """Each class's grey level in the draft, unless `levels` are given; its weight; and its voxels a slice in each slab
    that may be a pilot.
    """
    drafted, weights = np.flatnonzero(cuts.is_drafted), model.class_weights
    if levels is None:
        # The brightest slice is in the sample, for the sake of a rare, dense material.
        brightest = np.argmax([draft.slices([z]).max() for z in drafted])
        count = max(_SAMPLE_VOXELS // int(np.prod(draft.prepared.operator.shape[1:])), _LEAST_SLICES)
        chosen = np.unique([brightest, *((np.arange(count) + 0.5) * len(drafted) // count)]).astype(int)
        sample = np.concatenate(draft.slices(drafted[chosen]))
        flat = without_physics(model).replace(operator=Identity(sample.shape), noise_weights=None, axis_weights=None)
        flat, labels = with_inclusions(flat, sample, *start_in_users_units(pose_declared(flat, sample), sample))
        found = [
            np.median(sample[labels == k]) if (labels == k).any() else (2 + k) * sample.max()
            for k in range(flat.num_classes)
        ]
        levels = np.where(np.isnan(model.known_means), found, model.known_means)
        weights = flat.class_weights
        if model.class_means is None and not model.names_its_classes and skins(labels, levels):
            levels = with_no_class_on_a_skin(sample, levels)
    counts = np.zeros((draft.prepared.operator.shape[0], len(levels)))
    counts[drafted] = [counted(nearest(draft.slices([z]), levels), len(levels)) for z in drafted]
    sums = np.array([counts[slab.kept_slices].sum(axis=0) for slab in cuts.candidates])
    by_slab = sums / np.maximum(sums.sum(axis=1, keepdims=True), 1) * counts.sum(axis=1).max()
    return {"levels": levels, "class_weights": weights, "counts": by_slab}


def nearest(volume: np.ndarray, levels: np.ndarray) -> np.ndarray:
    order = np.argsort(levels).astype(np.uint8)
    return order[np.searchsorted((levels[order][1:] + levels[order][:-1]) / 2, volume)]


def pilots(counts: np.ndarray, slabs: list[Slab], nearness: Any = 0) -> dict[int, np.ndarray]:
    """The slabs that are fitted first, in order, and which classes each teaches. Mostly one teaches all.

    A slab is chosen for how many classes it teaches, then for its `nearness`, and last for how much it has of them.
    """
    richness, untaught, chosen = counts / np.maximum(counts.max(axis=0), 1e-9), counts.any(axis=0), {}
    climbs = np.array([slab.climb for slab in slabs])
    while untaught.any():
        teaches = (richness >= ENOUGH) & untaught
        merits = np.where(teaches, richness, 1).min(axis=1) / (2 + climbs) + np.asarray(nearness)
        best = int(np.argmax(3 * teaches.sum(axis=1) + merits))
        chosen[best], untaught = teaches[best], untaught & ~teaches[best]
    return chosen


def nothing_learned(model: GaussMarkovPotts, levels: np.ndarray) -> Found:
    """The keys are those of stored records: "response" holds the instrument's parameters, and "bend" the hardening."""
    return {
        "means": levels,
        "stds": model.known_stds,
        "mean_variances": 0 * levels,
        "response": None,
        "bend": 0.0,
        "is_pure": False,
    }


def is_first(shared: Found) -> bool:
    return "noise_std" not in shared


def learned(before: Found, fit: Posterior, teaches: np.ndarray, had_physics: bool) -> Found:
    variances = fit.groups["posterior"]["class_means"].values.var(axis=(0, 1))
    _, slope, square = straightening(fit) if is_first(before) else (0, 1, 0)
    hardening = max(square / slope, 0)
    found = {"means": fit.class_means, "stds": fit.class_stds, "mean_variances": variances}
    return {name: np.where(teaches, values, before[name]) for name, values in found.items()} | {
        "response": fit.attrs.get("physics", {}).get("response"),
        "bend": before["bend"] or hardening,
        "is_pure": had_physics and fit.model.physics is None,
        "on_cells": before.get("on_cells") or _on_cells(fit),
        "noise_std": before.get("noise_std", float(fit.noise_std)),
    }


def median_granularity(shared: Found) -> float | None:
    """Of the prior over which the pilot's draws spread, and so all. None if they hold one granularity."""
    on_cells = shared.get("on_cells") or {}
    return on_cells["granularity"] if on_cells.get("spreads") else None


def _on_cells(fit: Posterior) -> Found | None:
    """What the first fit chose and learned of its prior."""
    if not (physics := (model := fit.model).physics):
        return None
    chosen = {"cells": physics.cells, "reading_scale": physics.reading_scale}
    prior = {"granularity": model.granularity, "spreads": "granularity" in fit.groups["posterior"]}
    return {"physics": chosen, "class_weights": model.class_weights.tolist()} | prior


def sharing(model: GaussMarkovPotts, shared: Found, teaches: Any = False) -> GaussMarkovPotts:
    """With what is `shared` as known, apart from the classes that this slab `teaches`."""
    physics = None if shared["is_pure"] else model.physics
    if physics and shared["response"]:
        physics = dataclasses.replace(physics, calibration=shared["response"])
    if physics and (on_cells := shared.get("on_cells")):
        physics = dataclasses.replace(physics, **on_cells["physics"])
        # With a median, the slab's warm-up takes the same way to it as the pilot's did.
        granularity = model.granularity if on_cells.get("spreads") else on_cells["granularity"]
        model = model.replace(granularity=granularity, class_weights=on_cells["class_weights"])
    means, stds = np.where(teaches, model.known_means, shared["means"]), shared["stds"]
    return model.replace(
        class_means=None if np.isnan(means).all() else means,
        class_stds=None if np.isnan(stds).all() else stds,
        physics=physics,
    )


def with_uncertain_means(fit: Posterior, variances: np.ndarray) -> Posterior:
    """A slab takes the shared means as known, but they are not."""
    if fit.mixed_shares is None:
        return fit.replace(conditional_stds=np.hypot(fit.conditional_stds, np.sqrt(variances, dtype=np.float32)))
    added = np.sqrt(fit.mixed_shares**2 @ variances.astype(np.float32))
    return fit.replace(conditional_stds=np.hypot(fit.conditional_stds, added[..., None]))
