"""Material outside the grid, which the rays crossed all the same."""

import numpy as np

from gmp_model import GaussMarkovPotts
from gmp_model.scans import PreparedScan
from inference.start import rough_reconstruction


def without_surroundings(prepared: PreparedScan) -> PreparedScan:
    """Reconstruct a wider grid roughly, and take what lies outside the wanted one out of the line integrals.

    Few rays cross those voxels. Fitted with the rest, their streaks would claim a class of their own.
    """
    wide, operator = prepared.wider_operator, prepared.operator
    if wide is None:
        return prepared
    model = GaussMarkovPotts(wide, 2, noise_weights=prepared.noise_weights)
    outside = np.array(rough_reconstruction(model, prepared.line_integrals, num_iterations=60))
    sizes = zip(wide.shape, operator.shape, strict=True)
    outside[tuple(slice((outer - inner) // 2, (outer + inner) // 2) for outer, inner in sizes)] = 0
    grid = " x ".join(map(str, wide.shape))
    note = f"The object overruns the grid. What lies outside was estimated on {grid} voxels and subtracted."
    return prepared.replace(
        line_integrals=prepared.line_integrals - np.asarray(wide.forward(outside)),
        wider_operator=None,
        notes=(*prepared.notes, note),
    )
