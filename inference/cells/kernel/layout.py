"""How the kernel sees an operator and a lattice of cells: fixed tables that all chains share."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from gmp_model import ConeBeam, GaussMarkovPotts, Projector, VectorBeam
from gmp_model.instrument import BLUR_REACH
from gmp_model.operators._cpu.pose_kernels import arrange
from gmp_model.operators._cpu.tiles import LANES
from gmp_model.operators.ct.poses import posed_shadow
from gmp_model.operators.footprints import SHIFTED_VIEW, Beam, largest_shadow, slant
from inference.cells.kernel.bands import Bands, plan_bands, steepest_ray
from inference.cells.kernel.prior import Field
from inference.cells.kernel.shadows import CONE, MATRIX, POSES, STACK, USUAL_SPAN, Geometry
from inference.runtime import memory

# A volume is swept in up to so many bands of slices, of at least this depth. Those that share no readings run at once.
_MOST_BANDS, _LEAST_DEPTH = 32, 12
_NO_FLOATS, _NO_BYTES = np.zeros(0, np.float32), np.zeros(0, np.uint8)


class Layout(NamedTuple):
    geometry: Geometry
    field: Field
    """Without the labels and their counts."""
    lengths: Any
    """What one of the kernel's lengths is in the problem's units, for each pixel."""
    column_reach: int
    vectors: int
    phases: list[list[tuple[int, int]]]
    """Bands of lines. Those of one phase are independent."""
    bands: Bands | None
    """For the sweep by columns, where that suits."""


def build_layout(model: GaussMarkovPotts, gain: float) -> Layout:
    """`gain` takes the operator's data to the problem's units."""
    physics: Any = model.physics
    geometry, lengths = _geometry(model)
    reach, span = BLUR_REACH * physics.blur + physics.axis, geometry.spans[1]
    vectors = -(-(span + 2 * reach) // LANES)
    if geometry.kind != MATRIX:
        margin = span + reach
        geometry = geometry._replace(margin=margin, width=margin + geometry.detector[2] + vectors * LANES)
    field = _field(model)
    phases = _phases(model, geometry, field)
    return Layout(geometry, field, np.float32(gain) * lengths, reach, vectors, phases, plan_bands(geometry))


def _geometry(model: GaussMarkovPotts) -> tuple[Geometry, Any]:
    operator, cells = model.operator, model.cells
    grid: Any = (math.prod(cells.grid[:-2]), *(1, *cells.grid)[-2:])
    factors: Any = (math.prod(cells.factors[:-2]), *(1, *cells.factors)[-2:])
    size, whole = math.prod(operator.data_shape), np.zeros(0, np.int32)
    blank = Geometry(
        MATRIX,
        grid,
        factors,
        (1, 1, size),
        0,
        size,
        (1, 1),
        _NO_FLOATS,
        _NO_FLOATS,
        np.zeros(0, int),
        whole,
        _NO_FLOATS,
    )
    if isinstance(operator, Projector):
        kind = CONE if isinstance(operator, ConeBeam) else STACK
        return _on_an_orbit(blank._replace(kind=kind), *operator.footprint_geometry())
    if isinstance(operator, VectorBeam):
        beam, views, lengths, axes = operator.footprint_geometry()
        if beam is not None:
            return _on_an_orbit(blank._replace(kind=CONE, reversed=(1 in axes, 2 in axes)), beam, views, lengths)
        # A corner cell's trapezoid juts out of its voxel's by less than this.
        columns, rows = (max(math.ceil(1.1 * width) + 1, USUAL_SPAN) for width in posed_shadow(views, grid))
        detector: Any = operator.data_shape
        poses = arrange(views.astype(np.float32))
        return blank._replace(kind=POSES, detector=detector, spans=(rows, columns), views=poses), np.float32(lengths)
    memory.require(
        24 * operator.count_entries(), "The matrix of this operator", "Use a smaller grid, or leave out the physics."
    )
    matrix = operator.to_sparse()
    matrix.sum_duplicates()
    starts, pixels = matrix.indptr.astype(int), matrix.indices.astype(np.int32)
    return blank._replace(starts=starts, pixels=pixels, entries=matrix.data.astype(np.float32)), np.float32(1)


def _on_an_orbit(blank: Geometry, beam: Beam, views: np.ndarray, lengths: np.ndarray) -> tuple[Geometry, Any]:
    padding = (0, -len(views) % LANES), (0, SHIFTED_VIEW - views.shape[1])
    padded = np.pad(np.pad(np.asarray(views), [padding[0], (0, 0)], "edge"), [(0, 0), padding[1]])
    geometry = blank._replace(
        detector=(len(views), lengths.shape[-2], lengths.shape[-1]),
        beam=np.array(beam, np.float32),
        views=padded.T.astype(np.float32).ravel(),
    )
    (_, ny, nx), side, rows = blank.grid, blank.factors[2], 1
    widest, tallest = largest_shadow(beam, ny + 1, nx + 1)
    # A corner cell's shadow juts out of its voxel's, which is only as wide as the most side-on section.
    width = widest * (1.01 * math.hypot(1, 0.5 - 0.5 / side) if side > 1 else 1)
    if blank.kind == CONE:
        rows = math.ceil(tallest * (1 + 0.71 * steepest_ray(geometry) * (side > 1)) + 1e-3) + 1
    columns = max(math.ceil(width + abs(slant(beam)) * (rows - 1) + 1e-3) + 1, USUAL_SPAN)
    rows = max(rows, USUAL_SPAN) if blank.kind == CONE else rows
    return geometry._replace(spans=(rows, columns)), lengths.astype(np.float32)


def _field(model: GaussMarkovPotts) -> Field:
    cells, offsets, (on_labels, on_pairs) = model.cells, model.lattice.offsets, model.potentials()
    padded = tuple(size + 2 for size in cells.shape)
    strides = np.cumprod((1, *padded[:0:-1]))[::-1]
    leading = np.indices((*cells.shape[:-1], 1)).reshape(len(padded), -1)
    voxels = np.ravel_multi_index(tuple(leading // np.array(cells.factors)[:, None]), cells.grid)
    z, y = np.concatenate([0 * leading[:2], 0 * leading[:1], leading])[-3:-1]
    potentials: np.ndarray = _NO_FLOATS
    if on_labels is not None:
        potentials = (
            np.broadcast_to(on_labels, (*cells.grid, model.num_classes)).astype(np.float32).ravel() / cells.count
        )
    return Field(
        labels=_NO_BYTES,
        rivals=_NO_BYTES,
        chances=_NO_FLOATS,
        counts=_NO_FLOATS,
        lines=np.stack([strides @ (leading + 1), voxels, z, y], axis=1).astype(int),
        length=cells.shape[-1],
        steps=np.array([strides @ step for step in offsets], int),
        weights=np.array(list(offsets.values()), float),
        couplings=model.granularity * np.eye(model.num_classes) + (0 if on_pairs is None else on_pairs),
        log_weights=np.log(model.label_weights),
        potentials=potentials,
    )


def _phases(model: GaussMarkovPotts, geometry: Geometry, field: Field) -> list[list[tuple[int, int]]]:
    """The groups of bands that run at once. They do not depend on the number of cores, so neither do the draws."""
    operator: Any = model.operator
    count = min(geometry.grid[0] // _LEAST_DEPTH, _MOST_BANDS)
    if not isinstance(operator, Projector) or count < 3:
        return [[(0, len(field.lines))]]
    ends = [geometry.grid[0] * number // count for number in range(count + 1)]
    spare = BLUR_REACH * model.physics.blur + geometry.spans[0] - 1  # type: ignore[union-attr]
    phases: list[list[tuple[int, int]]] = []
    reached: list[tuple[int, int]] = []
    for first, stop in itertools.pairwise(ends):
        rows = operator.rows_seeing(first, stop) if isinstance(operator, ConeBeam) else range(first, stop)
        band, lines = (first, stop), len(field.lines) // geometry.grid[0]
        free = (
            number for number, (row, end) in enumerate(reached) if row + spare <= rows.start - spare and end < first
        )
        if (number := next(free, len(phases))) == len(phases):
            phases.append([])
            reached.append((0, 0))
        phases[number].append((band[0] * lines, band[1] * lines))
        reached[number] = max(rows.stop, reached[number][0]), stop
    return phases
