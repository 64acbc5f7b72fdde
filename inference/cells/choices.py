"""What a model with physics leaves to its fit, chosen from the start. The result's model declares each choice."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from scipy import ndimage

from gmp_model import GaussMarkovPotts, Projector, ResultWarning, VectorBeam
from gmp_model.cells import USUAL_CELLS, Cells
from gmp_model.scans.robust import noise_level
from gmp_model.scans.transmission import is_too_deep
from inference.cells.start import interior_levels, nearest_nearby
from inference.cells.state import Target, build_target
from inference.core import spectrum
from inference.core.arrays import as_array
from inference.core.problem import Posed, Problem
from inference.runtime import memory
from inference.start import Start

# Three cells a side serve a slice of up to so many cells. A volume gets two, as three mix too slowly there.
_MOST_FINE_CELLS = 2**20
# Under the first contrast-to-noise ratio of one voxel, noise passes for fine pores. Under the second, finer cells only
# make each edge dearer, and small pores are lost. Set on the speckled discs of seeds 0 and 2, and gauges 0, 1 and 3.
_FAINT, _FAINT_FOR_CELLS = 4.5, 5.3
# A simulated object's edges may follow the grid, and finer cells would only round its corners. Rounding the start to
# its labels then adds less than this share of the misfit that an unrelated change would, and of the misfit that it has.
# Set on five phantoms of whole voxels, which gave up to 0.74, and on eleven scans of cut ones, which gave 0.83 or more.
_ON_THE_GRID, _MOST_ADDED = 0.76, 0.5
# In a noisy volume, cut objects pass that test too. So the share, less what rounding on finer cells adds to it, must be
# under this. Set on a rock and on ellipses at 20 to 40 dB, whose 19 cut scans gave 0.82 or more.
_BETTER_THAN_CELLS = 0.65
# A stiff start closes fine pores, and what is learned from the rest keeps them closed for longer than a warm-up lasts.
# So between these values of `_fineness`, the granularity begins at these shares of the default.
# Set on the lab scans of seed 0 and the first half of the Ketton rock, with a faint tube in view.
_FINENESS, _SAMPLE_SLICES = (0.02, 0.04), 48
_FIRST_SHARES = {2: (1.0, 0.45), 3: (1.35, 0.45)}
# The line integral through one cell, beyond which linearised sweeps would eat a material away. Set on discs with pins.
_DEEP_CELL = 0.08
# In a faint scan, noise passes for fineness, and so soft a start would fill it with specks.
_FIRST_SHARES_IF_FAINT = {2: (1.0, 1.0), 3: (1.35, 0.75)}


def settled_target(model: GaussMarkovPotts, plain: Posed, first: Start, learns_granularity: bool = False) -> Target:
    """`plain` is from `pose_plainly`."""
    levels, filters = np.asarray(interior_levels(plain.problem, first)), spectrum.measure_response(plain.problem)
    physics = _for_its_readings(model, plain.data)
    if physics.air and (air := _empty_class(plain, first, levels)) is not None:
        model = model.replace(class_means=np.where(np.arange(levels.size) == air, 0, model.known_means))
    residual = np.asarray(plain.problem.data - plain.problem.forward(first.volume))
    contrast = np.diff(np.sort(levels)).min(initial=np.inf) * np.sqrt(float(filters.diagonal))
    noise = _noise(plain.problem, residual)
    is_clear = bool(contrast > _FAINT * noise)
    if physics.shares and physics.cells is None:
        is_pure = not (physics.fringes or physics.light_floor) and _follows_the_grid(plain, first, residual, levels)
        physics = dataclasses.replace(
            physics, cells=1 if is_pure else _cells(model, contrast > _FAINT_FOR_CELLS * noise)
        )
    model, is_fine = model.replace(physics=physics), 0.0
    if learns_granularity and (split := sum(factor > 1 for factor in model.cells.factors)) in _FIRST_SHARES:
        fineness = _fineness(np.asarray(first.labels), split)
        share = np.interp(fineness, _FINENESS, (_FIRST_SHARES if is_clear else _FIRST_SHARES_IF_FAINT)[split])
        is_fine = float(np.interp(fineness, _FINENESS, (0, 1)))
        model = model.replace(granularity=share * model.lattice.default_granularity)
    metal = _metal(model, plain.units.volume * levels)
    # Beside metal, the broad class would take up the errors of its outline, and keep them.
    if physics.undeclared is None and physics.shading and metal is None:
        model = model.replace(physics=dataclasses.replace(physics, undeclared=True))
    found = {"has_fine_pores": is_fine, "is_clear": is_clear, "metal": metal}
    return dataclasses.replace(build_target(model, plain, filters), **found)  # type: ignore[arg-type]


def _for_its_readings(model: GaussMarkovPotts, data: np.ndarray) -> Any:
    """The model's physics, without `transmission` if the readings cannot be of light. Counts come with weights."""
    physics: Any = model.physics
    is_open = physics.transmission and not (physics.light_floor or physics.scatter or np.ndim(model.noise_weights))
    if not (is_open and (physics.blur or physics.hardening) and is_too_deep(data)):
        return physics
    warnings.warn(
        f"Readings of up to {np.nanmax(data):.3g} cannot be logs of a measured transmission, so the fit takes "
        "Physics(transmission=False), which has no beam hardening. Give that yourself, or mend the readings' unit.",
        ResultWarning,
        stacklevel=2,
    )
    return dataclasses.replace(physics, transmission=False)


def _metal(model: Any, levels: np.ndarray) -> int | None:
    if not model.physics.light_floor or len(levels) < 3:
        return None
    depth = levels.max() * model.operator.voxel_size / model.cells.factors[-1]
    return int(levels.argmax()) if depth > _DEEP_CELL else None


def _noise(problem: Problem, residual: np.ndarray) -> float:
    """Of a reading of weight one. It passes over what changes slowly from view to view, as rings do."""
    weights = np.asarray(problem.weights)
    scaled = np.where(weights > 0, np.sqrt(weights) * residual, np.nan)
    misfit = float(np.sqrt(np.nanmean(scaled**2, dtype=float)))
    return min(misfit, noise_level(scaled, axis=0) or misfit) if len(scaled) > 2 else misfit


def _follows_the_grid(posed: Posed, first: Start, residual: np.ndarray, levels: np.ndarray) -> bool:
    problem, operator = posed.problem, posed.model.operator

    def squares(readings: Any) -> float:
        return float(np.sum(np.asarray(problem.weights) * np.square(readings), dtype=float))

    rounding = np.asarray(problem.forward(levels[np.asarray(first.labels)] - first.volume))
    before, on_voxels, unrelated = map(squares, (residual, residual - rounding, rounding))
    is_likely = on_voxels - before < min(_ON_THE_GRID * unrelated, _MOST_ADDED * before)
    if not (is_likely and isinstance(operator, Projector | VectorBeam)):
        return is_likely
    cells = Cells.of(operator, USUAL_CELLS)
    values = levels[np.asarray(nearest_nearby(first, as_array(levels), None, cells))]
    on_cells = squares(problem.data - problem.gain * cells.project(operator, as_array(values)))
    return (on_voxels - before) - (on_cells - on_voxels) < _BETTER_THAN_CELLS * unrelated


def _cells(model: GaussMarkovPotts, is_clear: bool) -> int:
    """To a voxel's side."""
    finer = Cells.of(model.operator, USUAL_CELLS + 1)
    is_small_slice = sum(factor > 1 for factor in finer.factors) < 3 and math.prod(finer.shape) <= _MOST_FINE_CELLS
    needed = memory.estimate_bytes(model.operator, model.num_classes, physics=True, cells=USUAL_CELLS + 1)
    return USUAL_CELLS + bool(is_clear and is_small_slice and needed <= memory.available_bytes())


def _fineness(labels: np.ndarray, ndim: int) -> float:
    """How many faces between classes, for each voxel, smoothing over a voxel and a half removes."""
    if ndim == 3:
        labels = labels[max(len(labels) - _SAMPLE_SLICES, 0) // 2 :][:_SAMPLE_SLICES]
    smooth = np.argmax([ndimage.gaussian_filter((labels == k).astype("f4"), 1.5) for k in np.unique(labels)], axis=0)
    before, after = (
        sum(np.count_nonzero(np.diff(each, axis=axis)) for axis in range(-ndim, 0)) for each in (labels, smooth)
    )
    return (before - after) / labels.size


def _empty_class(posed: Posed, first: Start, levels: np.ndarray) -> int | None:
    """The lowest class, if the start shows it to be empty. With the level of air inferred, its mean is then zero."""
    lowest, known = int(levels.argmin()), posed.model.known_means
    if len(levels) < 2 or not np.isnan(known[lowest]) or (known == 0).any():
        return None
    # Small pores are smeared, and only their emptiest voxels come near their level.
    emptiest = max(np.quantile(np.asarray(first.volume), 0.002), min(levels[lowest], 0))
    has_air_around = np.nanquantile(posed.data, 0.02) < 0.05 * np.nanquantile(posed.data, 0.98)
    is_empty = -0.3 < emptiest / max(np.sort(levels)[1], 1e-9) < (0.7 if has_air_around else 0.3)
    return lowest if is_empty else None
