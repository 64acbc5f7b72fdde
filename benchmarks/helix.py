"""A helix and free poses beside a circular cone scan with as many readings, in CPU time and in one process."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import scenes
from benchmarks.speed import Rows
from gmp_model import GaussMarkovPotts, LinearOperator, Physics, VectorBeam
from gmp_model.phantoms import ellipses
from inference.scan_fit import Solver

# The helix has this many times the views of the circle, and so many times fewer rows.
_NARROWER = 4
_FINER, _REPEATS = 3, 7
# All that a fit of a helix infers.
_PARTS = Physics.only("shares", "shading")


def operators(size: int) -> dict[str, Any]:
    """The circle; a helix of pitch one along the whole grid; and the circle with its rays 30 degrees off the level."""
    circle: Any = scenes.geometry("cone", size, 64)
    views, rows, columns = circle.data_shape

    def posed(turns: float, views: int, rows: int, rise: float, lean: float) -> VectorBeam:
        share = np.arange(views)[:, None] / views
        cos, sin, z = np.cos(2 * np.pi * turns * share), np.sin(2 * np.pi * turns * share), np.array([0, 0, 1])
        across, level = np.hstack([cos, -sin, 0 * cos]), np.hstack([-sin, -cos, 0 * cos])
        ahead, up = np.cos(lean) * level + np.sin(lean) * z, np.cos(lean) * z - np.sin(lean) * level
        source = rise * (share - share.mean()) * z - circle.source_origin * ahead
        steps = circle.pixel_size * np.hstack([across, up])
        vectors = np.hstack([source, source + circle.source_detector * ahead, steps])
        return VectorBeam(circle.shape, vectors=vectors, num_rows=rows, num_columns=columns)

    return {
        "circle": circle,
        "helix": posed(size / (rows // _NARROWER), views * _NARROWER, rows // _NARROWER, size, 0),
        "laminography": posed(1, views, rows, 0, np.pi / 6),
    }


def measured(operator: LinearOperator) -> tuple[np.ndarray, np.ndarray]:
    """Noisy data of the phantom on a finer grid, and each voxel's mean."""
    fine = ellipses(tuple(_FINER * size for size in operator.shape))
    finer = operator.arguments() | {"shape": fine.volume.shape, "voxel_size": 1 / _FINER}  # type: ignore[attr-defined]
    clean = np.asarray(type(operator)(**finer).forward(fine.volume))
    return scenes.ATTENUATION * scenes.with_noise(clean), fine.coarsened(_FINER).volume


def cpu_seconds(function: Callable[..., Any], *arguments: Any, repeats: int = 1) -> tuple[float, Any]:
    """The median over all threads, after a first call that compiles; and the result."""
    seconds = []
    for _ in range(1 + repeats):
        began = time.process_time()
        result = jax.block_until_ready(function(*arguments))
        seconds.append(time.process_time() - began)
    return statistics.median(seconds[1:]), result


def projections(_: Path, size: int = 128) -> Rows:
    circles: dict[str, float] = {}
    for name, operator in operators(size).items():
        row, volume = {"scan": name}, jax.numpy.ones(operator.shape)
        for way, given in (("forward", volume), ("adjoint", operator.forward(volume))):
            seconds = cpu_seconds(jax.jit(getattr(type(operator), way)), operator, given, repeats=_REPEATS)[0]
            row |= {
                f"{way} (ms)": f"{1e3 * seconds:.0f}",
                f"{way} / circle": f"{seconds / circles.setdefault(way, seconds):.2f}",
            }
        yield row


def fits(_: Path, size: int = 64) -> Rows:
    """The circle is also fitted with only the parts that a helix has, which is the stricter comparison."""
    scans = operators(size)
    readings = {name: measured(scans[name]) for name in ("circle", "helix")}

    def fitted(name: str, physics: Physics | None) -> tuple[float, float]:
        data, truth = readings[name]
        seconds, mean = cpu_seconds(_mean, GaussMarkovPotts(scans[name], 3, physics=physics), data)
        return seconds, scenes.rmse(mean / scenes.ATTENUATION, truth)

    def row(fit: str, helix: tuple[float, float], circle: tuple[float, float]) -> dict[str, str]:
        return {
            "fit": fit,
            "helix / circle (s)": f"{helix[0]:.1f} / {circle[0]:.1f}",
            "ratio": f"{helix[0] / circle[0]:.2f}",
            "RMSE": f"{helix[1]:.4f} / {circle[1]:.4f}",
        }

    yield row("quick", fitted("helix", None), fitted("circle", None))
    default = fitted("helix", _PARTS)
    yield row("default, with the same parts", default, fitted("circle", _PARTS))
    yield row("default", default, fitted("circle", Physics()))


def _mean(model: GaussMarkovPotts, data: np.ndarray) -> np.ndarray:
    return Solver().fit(model, data).mean
