"""One core's draw of one band of cells, beside a bare loop with as many multiply-adds and as many bytes.

The last column is the time with a second core that helps, over the time without.
"""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from benchmarks import scenes
from benchmarks.speed import Rows
from gmp_model import GaussMarkovPotts, Physics
from gmp_model.operators._cpu.lanes import count_up, load, multiply_add, store
from gmp_model.operators._cpu.native import compiled
from gmp_model.operators._cpu.tiles import LANES, aligned_zeros, round_up
from gmp_model.phantoms import ellipses
from inference.cells.kernel.by_columns import ByColumns
from inference.cells.kernel.layout import Layout, build_layout
from inference.cells.kernel.scratch import sizes_of
from inference.cells.kernel.shadows import CONE
from inference.cells.kernel.tile import BLURRED_ROWS, CELL_LINES, ROWS
from inference.cells.traced import Linearised, combs

_SIZE, _VIEWS, _CLASSES, _TAPS, _BLUR = 128, 64, 2, 5, 0.6
_SETTLING, _REPEATS = 3, 7
# The bare loop works on so many numbers at once, which keeps two vector units busy.
_WIDE = 8 * LANES


def shares(data: Path) -> Rows:
    fine = scenes.rock(data) if (data / "ketton").exists() else ellipses((2 * _SIZE,) * 3)
    for name in ("parallel", "cone"):
        operator: Any = scenes.geometry(name, _SIZE, _VIEWS)
        model = GaussMarkovPotts(operator, _CLASSES, physics=Physics(cells=2), class_weights=[1] * _CLASSES)
        model = model.replace(granularity=model.lattice.default_granularity)
        layout, labels = build_layout(model, 1.0), np.minimum(fine.labels, 1)
        kernel, none = _kernel(model, layout, labels), np.zeros(0, np.float32)
        band = sorted(band for phase in kernel.phases for band in phase)[2]
        products, size, memory = _counts(layout, band)
        buffer, steps = aligned_zeros(round_up(memory // 4, _WIDE), np.float32), size // (8 * _WIDE)
        rounds, seeds = [], np.random.default_rng(0).integers(2**63, size=_SETTLING + _REPEATS, dtype=np.uint64)
        for seed in seeds:
            seconds, (*_, changes) = _timed(kernel.sweeper(), band, 1, seed, none, np.arange(_CLASSES, dtype=float))
            rounds.append((seconds, _timed(_bare, buffer, steps, round(products / (steps * _WIDE)))[0], changes))
        seconds, bare, changes = map(statistics.median, zip(*rounds[_SETTLING:], strict=True))
        helped = [
            _timed(kernel.sweeper(2), band, 1, seed, none, np.arange(_CLASSES, dtype=float))[0]
            for seed in seeds[_SETTLING:]
        ]
        cells = (band[1] - band[0]) * _SIZE**2 * model.cells.count
        yield {
            "beam": name,
            "changed": f"{changes / cells:.1%}",
            "multiply-adds a cell": round(products / cells),
            "bytes a cell": round(size / cells),
            "sweep (ns a cell)": f"{1e9 * seconds / cells:.1f}",
            "bare loop (ns a cell)": f"{1e9 * bare / cells:.1f}",
            "share": f"{bare / seconds:.2f}",
            "with a helper": f"{statistics.median(helped) / seconds:.2f}",
        }


def _kernel(model: GaussMarkovPotts, layout: Layout, labels: np.ndarray) -> ByColumns:
    """At the true labels, with blurred readings that are linear in them."""
    geometry, rng = layout.geometry, np.random.default_rng(1)
    clean = np.asarray(model.cells.project(model.operator, labels.astype(np.float32)))
    noise, ones = scenes.with_noise(clean) - clean, np.ones_like(clean)
    spreads = (gaussian_filter1d(combs(size).astype(np.float32), _BLUR) for size in clean.shape[1:])
    deviations = 0.03 * rng.standard_normal((*geometry.grid, _CLASSES), np.float32)
    linear: Any = Linearised(np.stack([0 * ones, ones, ones], axis=-1), ones, noise, *spreads)
    field = layout.field._replace(
        labels=np.pad(labels.astype(np.uint8), 1, constant_values=_CLASSES).ravel(),
        counts=(model.cells.shares(labels, _CLASSES) * np.float32(model.cells.count)).ravel(),
    )
    paths, bands = np.zeros((*clean.shape[:2], geometry.width, _CLASSES + 1), np.float32), layout.bands
    assert bands
    given = linear._replace(deviations=deviations), ones / noise.var(), layout.lengths, paths
    return ByColumns(geometry, bands, field, *given)


def _counts(layout: Layout, band: tuple[int, int]) -> tuple[int, int, int]:
    """Of a draw in which every line moves: the multiply-adds, the bytes read or written, and those that a tile holds.

    They are those of the blur, the projections, the tile's overlaps and the prior's sums. Working out the shadows and
    deciding each move are left out.
    """
    bands: Any = layout.bands
    side, _, _, cell_columns, voxel_columns, cell_rows, voxel_rows, *_ = map(
        len, sizes_of(layout.geometry, bands, _CLASSES, _TAPS)
    )
    voxels, slices, is_cone = bands.width**2, band[1] - band[0], layout.geometry.kind == CONE
    # A square's shadow is 4 / pi of its side on average, and a pixel is a voxel at the axis.
    lines, columns = voxels * side**2, bands.width * 4 / np.pi + 1
    blur = _TAPS * (columns * (2 * BLURRED_ROWS + ROWS) + (columns + _TAPS - 1) * BLURRED_ROWS)
    of_cells = cell_columns * ROWS + is_cone * cell_rows * slices * side
    of_voxels = voxel_columns * ROWS + is_cone * voxel_rows * slices
    strips = (2 * _CLASSES - 1) * lines * of_cells + 2 * voxels * of_voxels
    overlaps = (lines + columns) * cell_columns * CELL_LINES
    prior = lines * slices * side * layout.field.steps.size * _CLASSES
    # Gradients are read twice and written, and curvatures read. Slopes are read twice, and changes read and written.
    moved = 4 * (4 * (columns + _TAPS - 1) * BLURRED_ROWS + (4 * _CLASSES + 1) * columns * ROWS)
    held = 4 * (2 * (columns + _TAPS - 1) * BLURRED_ROWS + (2 * _CLASSES + 1) * columns * ROWS)
    tiles = _SIZE**2 // voxels
    products = tiles * (_VIEWS * (blur + strips + overlaps) + prior)
    return round(products), round(tiles * _VIEWS * moved), round(_VIEWS * held)


@compiled
def _bare(buffer: np.ndarray, steps: int, repeats: int) -> None:
    """Each step reads a vector, makes so many multiply-adds with it in registers, and writes it."""
    place, half = 0, count_up(buffer, _WIDE) * 0 + 0.5
    for _ in range(steps):
        values = load(buffer, place, _WIDE)
        for _ in range(repeats):
            values = multiply_add(values, half, half)
        store(buffer, place, values)
        place = place + _WIDE if place + _WIDE < buffer.size else 0


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - began, result
