"""Material outside the grid, which the rays crossed all the same."""

import numpy as np

from gmp_model import GaussMarkovPotts
from gmp_model.scans import PreparedScan
from inference.problem import pose
from inference.start import start_from


def without_surroundings(prepared: PreparedScan, num_classes: int) -> PreparedScan:
    """Reconstruct a wider grid roughly, and take what lies outside the wanted one out of the line integrals.

    Left in, it would pile up at the rim and claim a class of its own.
    """
    wide, operator = prepared.wider_operator, prepared.operator
    if wide is None:
        return prepared
    model = GaussMarkovPotts(wide, num_classes, noise_weights=prepared.noise_weights)
    posed = pose(model, prepared.line_integrals)
    outside = posed.units.volume * np.asarray(start_from(posed, None).volume)
    sizes = zip(wide.shape, operator.shape, strict=True)
    outside[tuple(slice((outer - inner) // 2, (outer + inner) // 2) for outer, inner in sizes)] = 0
    grid = " x ".join(map(str, wide.shape))
    note = f"The object overruns the grid. What lies outside was estimated on {grid} voxels and subtracted."
    return prepared.replace(
        line_integrals=prepared.line_integrals - np.asarray(wide.forward(outside)),
        wider_operator=None,
        notes=(*prepared.notes, note),
    )
