"""Material outside the grid, which the rays crossed all the same."""

import numpy as np

from gmp_model import ConeBeam, GaussMarkovPotts
from gmp_model.scans import PreparedScan
from inference.core.problem import Problem, pose_declared
from inference.start import coarse
from inference.start.annealing import FINE_ITERATIONS, Smoother, anneal

# By the axes that are merged: sizes at which hundreds of iterations take a few seconds.
_COARSE_WIDTHS = {2: 192, 3: 56}
# Of the grid's width. More views than this add only time to a rough reconstruction.
_VIEWS_A_VOXEL = 2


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
    outside = posed.units.volume * _reconstruct(posed.problem)
    outside[inner_window(prepared)] = 0
    return prepared.replace(
        line_integrals=prepared.line_integrals - np.asarray(wide.forward(outside)),
        wider_operator=None,
        notes=(*prepared.notes, overrun_note(wide.shape)),
    )


def inner_window(prepared: PreparedScan) -> tuple[slice, ...]:
    """Where the wanted grid lies in the one that holds all that the rays met."""
    sizes = zip((prepared.wider_operator or prepared.operator).shape, prepared.operator.shape, strict=True)
    return tuple(slice((outer - inner) // 2, (outer + inner) // 2) for outer, inner in sizes)


def overrun_note(wide_shape: tuple[int, ...]) -> str:
    grid = " x ".join(map(str, wide_shape))
    return f"The object overruns the grid. What lies outside was estimated on {grid} voxels and subtracted."


def _reconstruct(problem: Problem) -> np.ndarray:
    """Few rays cross the outer voxels, so they settle slowly. Let them do so on a small grid."""
    shape = problem.lattice.shape
    factor = -(-shape[-1] // _COARSE_WIDTHS[3 if isinstance(problem.geometry, ConeBeam) else 2])
    if factor == 1:
        return np.asarray(anneal(problem).volume)
    smoother = Smoother(problem, coarse.enlarge(problem, anneal(coarse.coarsen(problem, factor)).volume, factor))
    smoother.advance(FINE_ITERATIONS, nonnegative=True)
    return np.asarray(smoother.state.volume)
