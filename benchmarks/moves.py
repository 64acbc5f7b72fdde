"""Which moves of the cells earn their time, by effective draws a second.

A plain sampler of its own tries each beside moves of single cells, on one slice of the rock with two classes. The
readings are linear, and the grains' level is the only continuous site.
"""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np

from benchmarks import scenes
from gmp_model import GaussMarkovPotts, Physics
from gmp_model.phantoms import block_means
from inference.results.diagnostics import ess_bulk

_SIZE, _SIDE, _VIEWS, _SWEEPS, _BORDER = 48, 3, 48, 12_000, 9


class Move(NamedTuple):
    """It gives the other label to a block of cells, if they are all alike; or, as an exchange, to two that differ."""

    block: tuple[int, int]
    is_exchange: bool = False


_SINGLE = Move((1, 1))
# Each variant's further moves, which take turns, and the relaxation of the level.
_VARIANTS = {
    "single cells": ((), 1.0),
    "level overrelaxed": ((), 1.8),
    "pairs exchanged": ((Move((1, 2), True), Move((2, 1), True)), 1.8),
    "pairs flipped": ((Move((1, 2)), Move((2, 1))), 1.8),
    "stretches of edge": (tuple(Move(block) for size in (4, 8) for block in ((1, size), (size, 1))), 1.8),
    "coarse cells": ((Move((2, 2)), Move((3, 3))), 1.8),
}


def table(data: Path) -> Iterator[dict[str, Any]]:
    """The slice is simulated on a grid that is twice as fine as its voxels."""
    operator = scenes.geometry("parallel 2D", _SIZE, _VIEWS)
    truth = scenes.rock(data).volume[200, 80:, 80:][: 2 * _SIZE, : 2 * _SIZE]
    lattice = GaussMarkovPotts(operator, 2, physics=Physics(cells=_SIDE)).lattice
    matrix = operator.replace(shape=lattice.shape, voxel_size=1 / _SIDE).to_sparse().tocsc()
    first = block_means(truth.repeat(_SIDE, 0).repeat(_SIDE, 1), 2) > 0.5
    for snr_db in (30, 40):
        readings = scenes.measure(operator, truth, snr_db).ravel()
        noise_std = float(np.sqrt(np.mean(readings**2))) / 10 ** (snr_db / 20)
        for name, (moves, relaxation) in _VARIANTS.items():
            given = matrix / noise_std, readings / noise_std, first, 0.8 * lattice.default_granularity
            shares, seconds = _chain(*given, moves, relaxation)
            on_edges = np.abs(shares.mean(axis=0) - 0.5) < 0.4
            yield {
                "SNR (dB)": snr_db,
                "moves": name,
                "ms a draw": f"{1000 * seconds / len(shares):.2f}",
                "porosity, ESS/s": f"{ess_bulk(shares.mean(axis=1)[None]) / seconds:.1f}",
                "median edge voxel, ESS/s": f"{np.median(ess_bulk(shares[None, :, on_edges][..., ::5])) / seconds:.0f}",
            }


def _chain(
    matrix: Any, readings: np.ndarray, first: np.ndarray, granularity: float, moves: tuple[Move, ...], relaxation: float
) -> tuple[np.ndarray, float]:
    """The voxels' shares in each draw after the warm-up, and the CPU time of those draws."""
    rng, labels = np.random.default_rng(0), np.pad(first.astype(np.int8), _BORDER, constant_values=2)
    cells, level, paths = labels[_BORDER:-_BORDER, _BORDER:-_BORDER], 1.0, matrix @ first.ravel().astype(float)
    shadows, draws, seconds = (matrix.indptr, matrix.indices, matrix.data), [], 0.0
    for number in range(-_SWEEPS // 10, _SWEEPS):
        began = time.thread_time()
        for move in (_SINGLE, *moves[number % max(len(moves), 1) :][:1]):
            _sweep(labels, paths, readings, level, shadows, granularity, *move.block, move.is_exchange, rng)
        precision = paths @ paths
        spread = math.sqrt(relaxation * (2 - relaxation) / precision)
        level += relaxation * (paths @ readings / precision - level) + spread * rng.standard_normal()
        if number >= 0:
            seconds += time.thread_time() - began
            draws.append(block_means(cells, _SIDE, np.float32).ravel())
    return np.array(draws), seconds


@numba.njit
def _sweep(
    labels: np.ndarray, paths: np.ndarray, readings: np.ndarray, level: float, shadows: tuple, granularity: float,
    height: int, width: int, is_exchange: bool, rng: np.random.Generator,
) -> None:  # fmt: skip
    """The move at each place in turn. It must pass the prior before the data are read."""
    size = len(labels) - 2 * _BORDER
    for y in range(_BORDER, _BORDER + size - height + 1):
        for x in range(_BORDER, _BORDER + size - width + 1):
            if (labels[y, x] != labels[y + height - 1, x + width - 1]) != is_exchange:
                continue
            gain = granularity * _pairs_gained(labels, y, x, height, width, is_exchange)
            if gain < -12 or gain < -rng.standard_exponential():
                continue
            if _flip(labels, paths, readings, level, shadows, y, x, height, width) < -rng.standard_exponential():
                _flip(labels, paths, readings, level, shadows, y, x, height, width)


@numba.njit(inline="always")
def _pairs_gained(labels: np.ndarray, top: int, left: int, height: int, width: int, is_exchange: bool) -> float:
    total = 0.0
    for y in range(top, top + height):
        for x in range(left, left + width):
            if not is_exchange and labels[y, x] != labels[top, left]:
                return -np.inf
            for row in range(y - 1, y + 2):
                for column in range(x - 1, x + 2):
                    if not (top <= row < top + height and left <= column < left + width):
                        weight, other = 1.0 if row == y or column == x else 0.5**0.5, labels[row, column]
                        total += weight * ((other == 1 - labels[y, x]) - (other == labels[y, x]))
    return total


@numba.njit
def _flip(
    labels: np.ndarray, paths: np.ndarray, readings: np.ndarray, level: float, shadows: tuple, top: int, left: int,
    height: int, width: int,
) -> float:  # fmt: skip
    """Returns what the log likelihood gains."""
    (starts, pixels, lengths), gain = shadows, 0.0
    for y in range(top, top + height):
        for x in range(left, left + width):
            sign, cell = 1 - 2 * labels[y, x], (y - _BORDER) * (len(labels) - 2 * _BORDER) + x - _BORDER
            labels[y, x] += sign
            for entry in range(starts[cell], starts[cell + 1]):
                pixel, change = pixels[entry], sign * lengths[entry]
                gain += level * change * (readings[pixel] - level * (paths[pixel] + change / 2))
                paths[pixel] += change
    return gain
