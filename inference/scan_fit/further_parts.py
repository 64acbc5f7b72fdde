"""The parts of the instrument that a model gains only where its scan shows them: fringes, scatter and motion."""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter, maximum_filter1d
from scipy.optimize import nnls

from gmp_model import GaussMarkovPotts
from gmp_model.instrument import broadly_blurred
from gmp_model.scans import PreparedScan
from gmp_model.scans.axis import arc_covered
from gmp_model.scans.robust import bridged
from inference.runtime.store import Found
from inference.scan_fit.motion import with_views_moved

# With fewer views, or on a shorter arc, shifts and scatter could be made to suit a wrong shape.
_LEAST_VIEWS, _LEAST_ARC_DEG = 24, 150
# Of the light. Less scatter lowers no class mean by much, and smooth offsets can feign as much.
_LEAST_SCATTER, _CHANCE = 0.015, 2.5
# Where more of the attenuation than this is faint matter, such as a fine lattice, scatter would take its place.
# Set between a simulated scan with scatter and the measured cylinder.
_MOST_FAINT = 0.15
# So many neighbouring pixels are taken to have the same offset.
_SHARING_PIXELS = 4
# In columns: how far the detector's blur reaches from a shadow. Readings in air must be at least this share of all.
_MARGIN, _LEAST_AIR, _MOST_VIEWS = 2, 0.02, 32


def is_open(model: GaussMarkovPotts, part: str) -> bool:
    """Whether the model leaves it to the fit to find this part."""
    physics = model.physics
    if physics is None or getattr(physics, part) is not None or not physics.needs_a_scanner:
        return False
    operator: Any = model.operator
    if part != "fringes" and (
        len(operator.angles_deg) < _LEAST_VIEWS or arc_covered(operator.angles_deg) < _LEAST_ARC_DEG
    ):
        return False
    return physics.axis if part == "motion" else physics.blur and physics.transmission


def shows_scatter(model: GaussMarkovPotts, data: np.ndarray, volume: np.ndarray, labels: np.ndarray) -> bool:
    """Whether air darkens towards the object's shadow, from further off than a blur would reach."""
    views, is_solid = slice(None, None, -(-len(data) // _MOST_VIEWS)), labels != labels.flat[volume.argmin()]
    if _faint_share(volume, is_solid) > _MOST_FAINT:
        return False
    shadows, data = np.asarray(model.operator.forward(is_solid.astype(np.float32)))[views] > 0, data[views]
    in_air = ~maximum_filter1d(shadows, 2 * _MARGIN + 1, axis=-1) & np.isfinite(data)
    if in_air.mean() < _LEAST_AIR:
        return False
    light, axes = np.exp(-bridged(data)), tuple(range(1, data.ndim))
    # Each view has a level of its own.
    own, *blurs = (
        (each - np.sum(each * in_air, axes, keepdims=True) / np.maximum(in_air.sum(axes, keepdims=True), 1)) * in_air
        for each in (light, *broadly_blurred(light))
    )
    around, basis = np.mean(blurs, axis=0), np.stack(blurs, axis=-1)
    squares = np.sum(around**2) + 1e-30
    share = np.sum(own * around) / squares
    left, views_in_air = own - basis @ nnls(basis[in_air], own[in_air])[0], in_air.sum(axis=0)
    # A pixel's offset is the same in every view and is shared with its neighbours, so it does not average out.
    of_offsets = np.sum(left.sum(axis=0) ** 2 / np.maximum(views_in_air, 1)) / in_air.sum()
    variance = np.sum(left**2) / in_air.sum() * squares + _SHARING_PIXELS * of_offsets * np.sum(around.sum(axis=0) ** 2)
    return bool(share > max(_LEAST_SCATTER, _CHANCE * np.sqrt(variance) / squares))


def _faint_share(volume: np.ndarray, is_solid: np.ndarray) -> float:
    """How much of the attenuation lies away from the solids."""
    return float(volume[~maximum_filter(is_solid, 3)].sum(dtype=float) / (volume.sum(dtype=float) + 1e-30))


def with_parts(
    model: GaussMarkovPotts, prepared: PreparedScan, start: Found
) -> tuple[GaussMarkovPotts, np.ndarray, list[str]]:
    """The model with what its `start` found, the readings for it, and notes."""
    physics: Any = model.physics
    data, parts = prepared.line_integrals, dict.fromkeys(start.get("parts", ()), True)
    if "motion" in parts:
        data, weights = with_views_moved(data, prepared.noise_weights, start["shifts"])
        model = model.replace(noise_weights=weights)
    model = model.replace(physics=dataclasses.replace(physics, **parts)) if parts else model
    return model, data, notes_of(parts, start.get("shifts"))


def notes_of(parts: Collection[str], shifts: Any) -> list[str]:
    notes = []
    if "motion" in parts:
        notes.append(
            f"The views are shifted against each other, by {shifts.std():.2g} columns (rms) and up to "
            f"{np.abs(shifts - shifts.mean()).max():.2g}. Moved them back; the fit infers what is left."
        )
    if "fringes" in parts:
        notes.append("The edges have the bright fringes of phase contrast, so the fit infers those too.")
    if "scatter" in parts:
        notes.append("The air darkens towards the object, as it does under scatter, so the fit infers that too.")
    return notes
