"""The table of features and the meshes against a known truth, and what reading a large result costs."""

import itertools
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray

from benchmarks import isolated
from gmp_model import ConeBeam, Physics
from gmp_model.lazy import slabs
from inference import Posterior
from inference.results import in_parts
from inference.results.writing import to_tree
from inference.scan_fit import fit_scan
from validation.pore_scans import KnownScan, dimmed_lab_scan, matched, speckled_scan, sphere_scan, surface_error

# Nothing was tuned on seeds from here on.
_FIRST_SEED = 50
_PHOTONS = (300, 2000, 20_000)


def features(_: Path | None = None) -> Iterator[dict[str, Any]]:
    """Of the features with a probability over 0.9: how many are real, and how many 95% intervals hold the volume."""
    seeds = itertools.count(_FIRST_SEED)

    def flat() -> list[KnownScan]:
        return [speckled_scan(128, photons, seed=next(seeds)) for photons in _PHOTONS for _ in range(4)]

    def cones() -> list[KnownScan]:
        return [speckled_scan(48, photons, cone=True, seed=next(seeds)) for photons in _PHOTONS for _ in range(2)]

    def faulty(size: int, cone: bool, repeats: int) -> list[KnownScan]:
        return [dimmed_lab_scan("all", size, each, cone=cone, seed=next(seeds)) for each in _PHOTONS[1:] * repeats]

    specks, faults, default = flat(), faulty(128, False, 3), {"physics": Physics()}
    yield _scores("specks, 128^2", specks, **default)
    yield _scores("all faults, 128^2", faults, **default)
    yield _scores("specks, 128^2, granularity 0.2", specks, granularity=0.2, **default)
    yield _scores("specks, cone 48^3", cones(), **default)
    yield _scores("all faults, cone 48^3", faulty(48, True, 2), **default)


def _scores(name: str, scans: list[KnownScan], **options: Any) -> dict[str, Any]:
    table = pd.concat([matched(_fit(each, **options).features(), each.parts) for each in scans], ignore_index=True)
    table["is_real"] = table["true_volume"].notna()
    table["is_held"] = table["true_volume"].between(table["volume_lower"], table["volume_upper"])
    sure, unsure = table[table["probability"] > 0.9], table[table["probability"] <= 0.9]
    row: dict[str, Any] = {"scans": name, "parts": sum(len(each.parts) for each in scans)}
    for kind, rows in (("pores", sure[sure["material"] == 0]), ("inclusions", sure[sure["material"] != 0])):
        row[f"{kind}: sure, real, held"] = f"{len(rows)}, {rows['is_real'].sum()}, {rows['is_held'].sum()}"
    row["median half-width"] = ((sure["volume_upper"] - sure["volume_lower"]) / 2 / sure["volume"]).median()
    row["unsure, real, expected"] = f"{len(unsure)}, {unsure['is_real'].sum()}, {unsure['probability'].sum():.0f}"
    return row


def sphere(_: Path | None = None) -> Iterator[dict[str, Any]]:
    """In voxels, for a ball of radius 20.6 in a cone beam."""
    for seed, photons in enumerate(_PHOTONS, _FIRST_SEED):
        known = sphere_scan(48, photons, seed=seed)
        errors = surface_error(_fit(known, physics=Physics()).surface(1), known.parts[0])
        yield {"photons": photons, "rms": np.sqrt(np.mean(errors**2)), "mean": errors.mean()}


def _fit(known: KnownScan, **options: Any) -> Posterior:
    with warnings.catch_warnings(action="ignore"):
        return fit_scan(known.scan, known.num_classes, **options)


def large(_: Path | None = None, shape: tuple[int, int, int] = (512, 512, 512)) -> Iterator[dict[str, Any]]:
    """Whole processes, on a small default fit that is repeated to fill `shape`."""
    jobs = {
        "load": "",
        "summary and figure": "result.summary(); result.plot().savefig('r.png')",
        "TIFF stacks": "from inference.scan_fit import export_tiffs; export_tiffs(result, '.')",
        "page": "from gmp_cli.report_page import render_report; open('r.html', 'w').write(render_report(result, ''))",
        "features": "result.features()",
    }
    with tempfile.TemporaryDirectory() as folder:
        write_repeated(_fit(speckled_scan(48, 2000, cone=True), physics=Physics()), shape, Path(folder) / "r.nc")
        for name, code in jobs.items():
            before = set(Path(folder).iterdir())
            program = (
                f"import inference; result = inference.load('r.nc', lazy=True)\n{code}\n"
                "import time; from benchmarks import isolated; isolated.report({'CPU seconds': time.process_time()})"
            )
            process = subprocess.Popen([sys.executable, "-c", program], cwd=folder, stdout=subprocess.PIPE, text=True)
            figures = isolated.finish(process)
            written = sum(path.stat().st_size for path in set(Path(folder).iterdir()) - before)
            yield {"job": name, **figures, "MB written": written / 1e6}


def write_repeated(small: Posterior, shape: tuple[int, int, int], path: Path) -> None:
    sizes = dict(zip("zyx", shape, strict=True)) | {"view": shape[2] // 2, "row": shape[0], "column": shape[2]}
    operator = ConeBeam(
        shape,
        angles_deg=np.linspace(0, 360, sizes["view"], endpoint=False),
        num_rows=shape[0],
        num_columns=shape[2],
        source_origin=3 * shape[2],
        source_detector=6 * shape[2],
        pixel_size=2,
    )
    tree = to_tree(small)
    large = small.replace(model=small.model.replace(operator=operator, noise_weights=None))
    tree["operator"] = to_tree(large)["operator"]

    def repeated(planes: slice) -> xarray.DataTree:
        places = {dim: np.arange(size)[planes if dim in ("z", "row") else ...] for dim, size in sizes.items()}
        return tree.map_over_datasets(
            lambda group: group.isel({dim: at % group.sizes[dim] for dim, at in places.items() if dim in group.dims})
        )

    first, scratch = repeated(slice(1)), path.with_suffix(".partial")
    in_parts.reserve(scratch, first, operator)
    for planes in slabs(shape):
        in_parts.write_part(scratch, repeated(planes), planes, planes)
    in_parts.finish(scratch, first, path)
