"""What `gmp report` costs on a large result. Its draws are made up, as a fit of that size takes hours."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import isolated
from gmp_model import ConeBeam, GaussMarkovPotts, Physics
from gmp_model.cells import Cells
from inference import Posterior
from inference.results import cell_draws
from inference.results.draws import DRAWS, parameter_draws

# As many draws as the default fit keeps at this size.
_PORES, _DRAWS, _NOISE = 500, 20, 0.02
_PROGRAM = """
import time
from benchmarks import isolated
from gmp_cli.main import main
try:
    main("report r.nc --features r.csv --limits limits.toml".split())
except SystemExit as ending:
    if ending.code not in (0, 3, 4):
        raise
isolated.report({"CPU seconds": time.process_time()})
"""


def cost(_: Path | None = None, size: int = 256) -> Iterator[dict[str, Any]]:
    """Of the whole command, with the table of features and two limits."""
    with tempfile.TemporaryDirectory() as name:
        porous_ball(size).save((folder := Path(name)) / "r.nc")
        (folder / "limits.toml").write_text("[porosity]\nmax = 0.02\n[largest_pore]\nmax = 20")
        process = subprocess.Popen([sys.executable, "-c", _PROGRAM], cwd=folder, stdout=subprocess.PIPE, text=True)
        yield isolated.finish(process) | {
            "features": len((folder / "r.csv").read_text().splitlines()) - 1,
            "page (MB)": (folder / "r.html").stat().st_size / 1e6,
        }


def porous_ball(size: int) -> Posterior:
    """In a cone beam, with as many views as voxels a side."""
    rng, cells, level = np.random.default_rng(0), Cells((size,) * 3, (2,) * 3), 1 / size
    bits, counts = [], np.zeros(cells.grid, np.uint8)
    for labels in _labels(cells, rng):
        bits.append(cell_draws.packed(labels, 2))
        counts += cells.sums(labels)
    share = counts / np.float32(_DRAWS * cells.count)
    shares, mean = (
        np.stack([1 - share, share], axis=-1),
        level * (share + _NOISE * rng.standard_normal(share.shape, "f4")),
    )
    detector = {"num_rows": size, "num_columns": size, "pixel_size": 2}
    angles = np.linspace(0, 360, size, endpoint=False)
    beam: Any = ConeBeam(cells.grid, angles_deg=angles, source_origin=3 * size, source_detector=6 * size, **detector)
    residuals, means = _NOISE * rng.standard_normal(beam.data_shape, "f4"), np.array([0, level])
    parameters = parameter_draws(
        class_means=rng.normal(means, 1e-3 * level, (*DRAWS, 2)),
        class_stds=np.full((*DRAWS, 2), _NOISE * level),
        noise_std=np.full(DRAWS, _NOISE),
        volume_fractions=rng.normal([1 - share.mean(), share.mean()], 1e-4, (*DRAWS, 2)),
        independent=True,
    )
    return Posterior(
        model=GaussMarkovPotts(beam, 2, physics=Physics(cells=2)).with_defaults(),
        data=np.asarray(beam.forward(level * share)) + residuals,
        label_probabilities=shares,
        mixed_shares=shares,
        conditional_means=np.stack([mean] * 2, axis=-1),
        conditional_stds=level * (_NOISE + 0.4 * shares * shares[..., ::-1]),
        class_means=means,
        class_stds=np.full(2, _NOISE * level),
        noise_std=_NOISE,
        noise_precisions=np.full(beam.data_shape, _NOISE**-2, np.float32),
        residuals=residuals,
        engine="Gibbs on cells",
        settings={},
        converged=True,
        stop_reason="made up",
        groups={"posterior": parameters, cell_draws.GROUP: cell_draws.cell_draws(np.array([bits]), np.arange(_DRAWS))},
    )


def _labels(cells: Cells, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Of each draw. The pores are 1.5 to 12 voxels across, and their radii vary by a tenth of a voxel."""
    side = cells.shape[0]
    squares = (np.arange(side, dtype=np.float32) - (side - 1) / 2) ** 2
    solid = np.array([squares[:, None] + squares + each < (0.45 * side) ** 2 for each in squares], np.uint8)
    corners = rng.integers(0.25 * side, 0.75 * side - 28, (_PORES, 3))
    distances = np.linalg.norm(np.indices((28,) * 3) - 13.5, axis=0)
    for _ in range(_DRAWS):
        labels = solid.copy()
        for corner, radius in zip(corners, rng.normal(np.geomspace(1.5, 12, _PORES), 0.2), strict=True):
            labels[*map(slice, corner, corner + 28)] &= distances > radius
        yield labels
