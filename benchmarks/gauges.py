"""Diameters, walls, features and decisions against known parts, beside back-projection with an ISO-50 threshold."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from gmp_model import GaussMarkovPotts, InputError, ParallelBeam, Physics
from inference import Posterior, load
from inference.limits.judging import FAIL, PASS, UNDECIDED, decide
from inference.results import cell_draws
from inference.results.measuring.measurement import Measurement
from inference.scan_fit import fit_scan
from inference.scan_fit.back_projection import back_projection
from validation.gauge_scans import Gauge, Hole, Wall, gauge_scan, porous_scan
from validation.pore_scans import Part, matched

# Nothing was set on these. Even seeds have the more photons.
_SEEDS = {"gauge": range(200, 204), "porous": range(200, 208)}
_PHOTONS, _SCANS = (20_000, 5000), {"gauge": gauge_scan, "porous": porous_scan}
# Back-projection is interpolated so many times as finely before its threshold.
_FINER = 8
# In voxels: a limit lies up to this far from the true size.
_NEAR_LIMIT = 0.3


@cache
def _fits(kind: str) -> list[tuple[Gauge, Posterior]]:
    """They are kept in the folder that GMP_GAUGES names, if it does."""
    found, folder = [], os.environ.get("GMP_GAUGES")
    for seed in _SEEDS[kind]:
        gauge, path = _SCANS[kind](_PHOTONS[seed % 2], seed), Path(folder or "", f"{kind}-{seed}.nc")  # type: ignore[operator]
        if folder and path.exists():
            found.append((gauge, load(path)))
            continue
        with warnings.catch_warnings(action="ignore"):
            found.append((gauge, fit_scan(gauge.scan, 2, physics=Physics())))
        if folder:
            found[-1][1].save(path)
    return found


class _Iso50:
    """The air of a back-projection: what lies below the middle of the levels of air and solid."""

    def __init__(self, fit: Posterior) -> None:
        image = back_projection(fit, [range(size) for size in fit.shape])
        level = image.mean()
        for _ in range(10):
            level = (np.median(image[image < level]) + np.median(image[image >= level])) / 2
        self.is_air = ndimage.zoom(image, _FINER, order=3, mode="nearest", grid_mode=True) < level
        self.numbers = ndimage.label(self.is_air)[0]
        self.areas = np.bincount(self.numbers.ravel()) / _FINER**2
        axis = (np.arange(len(self.is_air)) + 0.5) / _FINER - fit.shape[0] / 2
        self.places = np.stack(np.meshgrid(axis, axis), axis=-1)

    def diameter(self, hole: Hole) -> float:
        near = self.numbers[self.is_air & (np.linalg.norm(self.places - hole.centre, axis=-1) < 1)]
        return float(2 * np.sqrt(self.areas[near].max() / np.pi)) if near.size else np.nan

    def thickness(self, wall: Wall) -> float:
        across, along = ((self.places - wall.centre) @ each for each in (wall.normal, wall.normal[::-1] * [1, -1]))
        is_solid = ~self.is_air & (np.abs(across) < wall.thickness / 2 + 2) & (np.abs(along) < 3)
        return float(is_solid.sum() / _FINER**2 / 6) or np.nan

    @property
    def porosity(self) -> float:
        outside = self.areas[self.numbers[0, 0]]
        return float((self.areas[1:].sum() - outside) / (self.areas.sum() - outside))


def _tried(measure: Callable[..., Measurement], *arguments: Any) -> Measurement:
    try:
        return measure(*arguments)
    except InputError:
        return Measurement(np.nan, np.empty(0))


def _diameter(fit: Posterior, hole: Hole) -> Measurement:
    return fit.fit_shape("circle", hole.centre).diameter


def _thickness(fit: Posterior, wall: Wall, name: str) -> Measurement:
    halves = np.abs(wall.normal) * wall.thickness / 2 + 2.5
    return getattr(fit.wall_thickness(region=np.stack([wall.centre - halves, wall.centre + halves], axis=1)), name)


@cache
def _sizes() -> pd.DataFrame:
    rows = []
    for gauge, fit in _fits("gauge"):
        iso = _Iso50(fit)
        rows += [("diameter", each.diameter, _tried(_diameter, fit, each), iso.diameter(each)) for each in gauge.holes]
        for name in ("mean", "minimum"):
            rows += [
                (f"wall, {name}", each.thickness, _tried(_thickness, fit, each, name), iso.thickness(each))
                for each in gauge.walls
            ]
    return pd.DataFrame(rows, columns=["kind", "truth", "found", "iso"])


def sizes(_: Path | None = None) -> Iterator[dict[str, Any]]:
    """In voxels. What is not found counts as a miss, and is left out of the errors."""
    table = _sizes()
    for (kind, span), rows in table.groupby(["kind", pd.cut(table["truth"], [0.5, 2, 4, 16])], observed=True):
        lower, upper = np.transpose([each.interval() for each in rows["found"]])
        errors, of_iso = [each.value for each in rows["found"]] - rows["truth"], rows["iso"] - rows["truth"]
        yield {
            "measurement": kind,
            "size": str(span),
            "parts": len(rows),
            "found": errors.count(),
            "within 0.1": (errors.abs() < 0.1).sum(),
            "interval holds": rows["truth"].between(lower, upper).sum(),
            "mean error": errors.mean(),
            "ISO-50: found": of_iso.count(),
            "ISO-50: within 0.1": (of_iso.abs() < 0.1).sum(),
            "ISO-50: mean error": of_iso.mean(),
        }


def decisions(_: Path | None = None) -> Iterator[dict[str, Any]]:
    """Each hole and each wall is a part, with an upper or a lower limit near its true size."""
    table, rng = _sizes().query("kind != 'wall, mean'"), np.random.default_rng(0)
    rows = []
    for truth, found, iso in table[["truth", "found", "iso"]].itertuples(index=False):
        limit = truth + rng.uniform(-_NEAR_LIMIT, _NEAR_LIMIT)
        least, most = (limit, np.inf) if rng.random() < 0.5 else (-np.inf, limit)
        right, of_iso = (PASS if least <= each <= most else FAIL for each in (truth, iso))
        rows.append((right, decide(found.draws, least, most, 0.95), UNDECIDED if np.isnan(iso) else of_iso))
    rights, *by_method = np.transpose(rows)
    for method, made in zip(("draws", "ISO-50"), by_method, strict=True):
        undecided, right = np.sum(made == UNDECIDED), np.sum(made == rights)
        yield {
            "method": method,
            "parts": len(made),
            "right": right,
            "wrong": len(made) - right - undecided,
            "undecided": undecided,
        }


def _features(gauge: Gauge, fit: Posterior) -> pd.DataFrame:
    parts = [Part(0, each.centre, each.diameter / 2, np.pi / 4 * each.diameter**2) for each in gauge.holes]
    return matched(fit.features(), parts)


def probabilities(_: Path | None = None) -> Iterator[dict[str, Any]]:
    table = pd.concat([_features(*each) for each in _fits("porous")], ignore_index=True)
    for span, rows in table.groupby(pd.cut(table["probability"], [0, 0.3, 0.5, 0.7, 0.9, 1]), observed=True):
        yield {
            "probability": str(span),
            "features": len(rows),
            "expected to be real": rows["probability"].sum(),
            "real": rows["true_volume"].count(),
            "volume's interval holds": rows["true_volume"].between(rows["volume_lower"], rows["volume_upper"]).sum(),
        }


def detection(_: Path | None = None) -> Iterator[dict[str, Any]]:
    """By the pore's diameter over its scan's detection limit."""
    rows = []
    for gauge, fit in _fits("porous"):
        found, iso = _features(gauge, fit).query("probability >= 0.5")["true_volume"].to_numpy(), _Iso50(fit)
        for hole in gauge.holes:
            is_found = np.pi / 4 * hole.diameter**2 in found
            rows.append((hole.diameter / fit.detection_limit(), is_found, np.isfinite(iso.diameter(hole))))
    table = pd.DataFrame(rows, columns=["ratio", "found", "iso"])
    for span, own in table.groupby(pd.cut(table["ratio"], [0, 0.7, 0.9, 1.1, 1.3, np.inf]), observed=True):
        yield {"size": str(span), "pores": len(own), "found": own["found"].sum(), "ISO-50: found": own["iso"].sum()}


def porosity(_: Path | None = None) -> Iterator[dict[str, Any]]:
    """In per cent."""
    for kind in _SEEDS:
        for seed, (gauge, fit) in zip(_SEEDS[kind], _fits(kind), strict=True):
            iso = _Iso50(fit)
            seen = sum(np.isfinite(iso.diameter(each)) for each in gauge.holes) + 2 * len(gauge.walls)
            yield {
                "scan": f"{kind}, {_PHOTONS[seed % 2]} photons",
                "truth": 100 * gauge.porosity,
                **(100 * fit.porosity().loc["total"]).to_dict(),
                "detection limit": fit.detection_limit(),
                "ISO-50": 100 * iso.porosity,
                "ISO-50: false pores": max(len(iso.areas) - 2 - seen, 0),
            }


def cost(_: Path | None = None, size: int = 256, num_draws: int = 20) -> Iterator[dict[str, Any]]:
    """On a drawn ball with a thousand pores. Each draw has the same surfaces and its own specks."""
    rng, axis = np.random.default_rng(0), np.arange(2 * size, dtype=np.float32) - size + 0.5
    labels = (axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2 < (0.9 * size) ** 2).view(np.uint8)
    squares = np.sum((np.indices((17,) * 3) - 8) ** 2, axis=0)
    for corner in rng.integers(size // 2, 3 * size // 2 - 17, (1000, 3)):
        labels[*map(slice, corner, corner + 17)] &= squares > rng.uniform(2, 8) ** 2
    small = _fits("porous")[0][1]
    model = GaussMarkovPotts(
        ParallelBeam((size,) * 3, angles_deg=np.arange(90) * 2.0, num_columns=size), 2, physics=Physics(cells=2)
    )
    shares, bits = model.cells.shares(labels, 2), np.repeat(cell_draws.packed(labels, 2)[None, None], num_draws, axis=1)
    bits.flat[rng.integers(bits.size, size=bits.size // 100)] ^= 1
    draws = {cell_draws.GROUP: cell_draws.cell_draws(bits, np.arange(num_draws))}
    result = small.replace(model=model, label_probabilities=shares, mixed_shares=shares, groups=draws, attrs={})
    for job in ("features", "porosity"):
        start = time.process_time()
        getattr(result, job)()
        yield {"job": job, "CPU seconds": time.process_time() - start}
