"""What one isolated process measures."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import scenes
from benchmarks.tools import PROJECTORS, fitter
from gmp_model import GaussMarkovPotts, Physics
from gmp_model.operators.separable import mirror_filtered
from gmp_model.phantoms import ellipses
from inference import VBA, fit_in_slabs, refine
from inference.core.neighbours import VolumeLattice
from inference.core.spectrum import filtered
from inference.scan_fit import Solver

_REPEATS = 9


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - began, result


def throughput(name: str, geometry: str, size: int, num_views: int) -> dict[str, float]:
    """Billions of voxel-views a second."""
    operator = scenes.geometry(geometry, size, num_views)
    tool = PROJECTORS[name](operator)
    volume = tool.native(np.random.default_rng(0).random(operator.shape, np.float32))
    data = tool.forward(volume)
    tool.back(data)
    return {
        way: volume.size * num_views / statistics.median(timed(function, given)[0] for _ in range(_REPEATS)) / 1e9
        for way, function, given in (("forward", tool.forward, volume), ("back", tool.back, data))
    }


def whole_fits(name: str, geometry: str, path: str, repeats: int) -> dict[str, Any]:
    """The first call, the median of the warm ones, the RMSE, and how many cut voxels lie within 1.96 sds."""
    fit, scene = fitter(name, scenes.geometry(geometry, 128, 64)), np.load(path)
    runs = [timed(fit, scenes.ATTENUATION * scene["data"], int(scene["classes"])) for _ in range(1 + repeats)]
    (mean, std), truth = runs[-1][1], scene["truth"]
    is_cut, errors = (truth > 0.05) & (truth < 0.95), np.abs(mean - scenes.ATTENUATION * truth)
    return {
        "first": runs[0][0],
        "warm": statistics.median(run[0] for run in runs[1:]),
        "rmse": scenes.rmse(mean / scenes.ATTENUATION, truth),
        "held": None if std is None else f"{np.mean((errors < 1.96 * std)[is_cut]):.0%}",
    }


def compile_kernels() -> dict[str, Any]:
    """Have Numba compile and check each kernel, as it does once after installing."""
    for geometry in ("parallel 2D", "fan 2D", "parallel", "cone"):
        for operator in (usual := scenes.geometry(geometry, 48, 4), usual.replace(voxel_size=2)):
            volume = operator.adjoint(operator.forward(np.ones(operator.shape)))
    VolumeLattice(volume.shape).neighbour_sum(volume)
    mirror_filtered(filtered(volume, jax.numpy.ones(())), [np.ones(3)]).block_until_ready()
    for geometry in ("parallel 2D", "parallel", "cone"):
        operator = scenes.geometry(geometry, 16, 8)
        data = scenes.ATTENUATION * scenes.measure(operator, ellipses(operator.shape, num_inclusions=0).volume)
        Solver(draws=1).run(GaussMarkovPotts(operator, 2, physics=Physics(cells=2)), data)
    return {}


def refinements(geometry: str, folder: str) -> dict[str, Any]:
    """For each object in `folder`, the seconds and the RMSE of a warm fit and of refining it."""
    figures = {}
    for path in sorted(Path(folder).glob("*.npz")):
        scene = np.load(path)
        engine = VBA(GaussMarkovPotts(scenes.geometry(geometry, 128, 64), int(scene["classes"])))
        for _ in ("compiling", "warm"):
            fitting, fit = timed(engine.fit, scene["data"])
            refining, refined = timed(partial(refine, partial_volume=bool(scene["finer"])), fit)
        errors = [scenes.rmse(each.mean, scene["truth"]) for each in (fit, refined)]
        figures[str(scene["name"])] = {"seconds": [fitting, refining], "rmse": errors}
    return {"objects": figures}


def sweeps(geometry: str, size: int, num_views: int, path: str) -> dict[str, Any]:
    """One default fit with three classes."""
    marks: list[float] = []
    engine = VBA(GaussMarkovPotts(scenes.geometry(geometry, size, num_views), 3))
    seconds, posterior = timed(lambda: engine.fit(np.load(path), callback=lambda _: marks.append(time.perf_counter())))
    figures = {
        "means": posterior.class_means.round(3).tolist(),
        "sd": float(np.median(posterior.std[size // 2])),
    }
    return figures | {"seconds": seconds, "sweeps": len(marks), "sweep": statistics.median(np.diff(marks))}


def in_slabs(geometry: str, size: int, num_views: int, path: str) -> dict[str, Any]:
    engine = VBA(GaussMarkovPotts(scenes.geometry(geometry, size, num_views), 3), max_sweeps=2)
    own = fit_in_slabs(engine, np.load(path, mmap_mode="r"), Path(path).with_suffix(".nc"))
    return {"free_energy": own.free_energy[-1]}
