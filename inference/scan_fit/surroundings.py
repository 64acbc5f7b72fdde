"""Material outside the grid, which the rays crossed all the same."""

import jax.numpy as jnp
import numpy as np

from gmp_model import ConeBeam, GaussMarkovPotts
from gmp_model.scans import PreparedScan
from gmp_model.scans.bulk import field_of_view, find_bulk
from inference.core.problem import Posed, Problem, pose_declared
from inference.start import coarse
from inference.start.annealing import FINE_ITERATIONS, Smoother, anneal

# By the axes that are merged: sizes at which hundreds of iterations take a few seconds.
_COARSE_WIDTHS = {2: 192, 3: 56}
# Of the grid's width. More views than this add only time to a rough reconstruction.
_VIEWS_A_VOXEL = 2
# Of the usual level. A small pore is smeared, and gets no lower than this.
_AIR = 0.4
_FILLED_NOTE = (
    "No air is in view, so both classes are taken as materials. "
    "The grid's corners, outside the field of view, were filled with the usual level, and mean nothing."
)


def without_surroundings(prepared: PreparedScan, num_classes: int) -> PreparedScan:
    """Reconstruct a wider grid roughly, and take what lies outside the wanted one out of the line integrals.

    Left in, it would pile up at the rim and claim a class of its own.
    """
    if (wide := prepared.wider_operator) is None:
        return prepared
    views = slice(None, None, max(len(wide.angles_deg) // (_VIEWS_A_VOXEL * wide.shape[-1]), 1))
    weights = None if prepared.noise_weights is None else prepared.noise_weights[views]
    model = GaussMarkovPotts(wide.replace(angles_deg=wide.angles_deg[views]), num_classes, noise_weights=weights)
    posed = pose_declared(model, prepared.line_integrals[views])
    solid = _solid(posed, find_bulk(model.operator, prepared.line_integrals[views]))
    volume = posed.units.volume * _reconstruct(posed.problem) if solid is None else solid
    outside, window, notes = volume.copy(), inner_window(prepared), [overrun_note(wide.shape)]
    outside[window] = 0
    if solid is not None and num_classes == 2:
        # Air in the corners would take one of the two classes, and leave one for all that is in view.
        field, inside = field_of_view(prepared.operator), volume[window]
        outside[window] = np.where(field, 0, inside - np.median(inside[..., field], axis=-1)[..., None, None])
        notes += [_FILLED_NOTE] * (not field.all())
    return prepared.replace(
        line_integrals=prepared.line_integrals - np.asarray(wide.forward(outside)),
        wider_operator=None,
        notes=(*prepared.notes, *notes),
    )


def inner_window(prepared: PreparedScan) -> tuple[slice, ...]:
    """Where the wanted grid lies in the one that holds all that the rays met."""
    sizes = zip((prepared.wider_operator or prepared.operator).shape, prepared.operator.shape, strict=True)
    return tuple(slice((outer - inner) // 2, (outer + inner) // 2) for outer, inner in sizes)


def overrun_note(wide_shape: tuple[int, ...]) -> str:
    grid = " x ".join(map(str, wide_shape))
    return f"The object overruns the grid. What lies outside was estimated on {grid} voxels and subtracted."


def _solid(posed: Posed, bulk: np.ndarray | None) -> np.ndarray | None:
    """The volume that follows from starting with the `bulk`, unless it shows air in the field of view."""
    if bulk is None:
        return None
    smoother = Smoother(posed.problem, jnp.asarray(bulk / posed.units.volume, posed.problem.data.dtype))
    smoother.advance(2 * FINE_ITERATIONS, nonnegative=True)
    volume = posed.units.volume * np.asarray(smoother.state.volume)
    emptiest, usual = np.quantile(volume[..., field_of_view(posed.model.operator)], [0.002, 0.5])
    return volume if emptiest > _AIR * usual else None


def _reconstruct(problem: Problem) -> np.ndarray:
    """Few rays cross the outer voxels, so they settle slowly. Let them do so on a small grid."""
    shape = problem.lattice.shape
    factor = -(-shape[-1] // _COARSE_WIDTHS[3 if isinstance(problem.geometry, ConeBeam) else 2])
    if factor == 1:
        return np.asarray(anneal(problem).volume)
    smoother = Smoother(problem, coarse.enlarge(problem, anneal(coarse.coarsen(problem, factor)).volume, factor))
    smoother.advance(FINE_ITERATIONS, nonnegative=True)
    return np.asarray(smoother.state.volume)
